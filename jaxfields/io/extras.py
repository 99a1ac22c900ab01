"""The optional libraries, by the extra that installs them."""

import importlib
from typing import Literal

from jaxfields.numerics.notices import ignoring

Extra = Literal["files", "maps", "instruments"]

_EXTRA_OF: dict[str, Extra] = {
    **dict.fromkeys(("h5py", "imagecodecs", "nibabel", "pydicom", "python_calamine", "xarray"), "files"),
    **dict.fromkeys(("pyproj", "rasterio"), "maps"),
    **dict.fromkeys(("SurfaceTopography", "olefile", "zstandard"), "instruments"),
}
MAPS = ("rasterio", "pyproj")


def install_command(module: str) -> str:
    return f'run `pip install ".[{_EXTRA_OF[module]}]"` in your clone of jaxfields'


def require(purpose: str, *modules: str) -> None:
    """Import optional libraries, or raise an ImportError that says what needs them and how to install them."""
    for module in modules:
        try:
            # SurfaceTopography warns that it has no MPI, which reading a file does not need.
            with ignoring(ImportWarning):
                importlib.import_module(module)
        except ImportError as error:
            raise ImportError(f"{purpose} needs {module}: {install_command(module)}", name=module) from error


def installed(*modules: str) -> bool:
    try:
        require("", *modules)
    except ImportError:
        return False
    return True
