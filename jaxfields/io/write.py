"""Writing a field as .npy, float TIFF, 16-bit PNG or an ESRI ASCII grid."""

import math
import pathlib
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxfields.domains import Grid
from jaxfields.io.atomic import Path, atomic_file

_WHITE = 65535


def _npy(file: BinaryIO, values: np.ndarray, grid: Grid) -> dict[str, Any]:
    np.save(file, values)
    return {}


def _tiff(file: BinaryIO, values: np.ndarray, grid: Grid) -> dict[str, Any]:
    import tifffile

    # A resolution is a ratio of 32-bit integers, so an extreme spacing stays in the record beside the file only.
    resolution = (
        [1 / step for step in grid.spacing[:-3:-1]] if 1e-6 < min(grid.spacing) <= max(grid.spacing) < 1e6 else None
    )
    tifffile.imwrite(file, values, photometric="minisblack", resolution=resolution, resolutionunit="NONE")  # type: ignore
    return {}


def _png(file: BinaryIO, values: np.ndarray, grid: Grid) -> dict[str, Any]:
    from PIL import Image

    black, white = float(values.min()), float(values.max())
    levels = np.round((values.astype(np.float64) - black) * (_WHITE / (white - black or 1)))
    Image.fromarray(levels.astype(np.uint16)).save(file, "PNG")
    return {"black": black, "white": white}


def _esri(file: BinaryIO, values: np.ndarray, grid: Grid) -> dict[str, Any]:
    header = f"ncols {grid.shape[1]}\nnrows {grid.shape[0]}\nxllcorner 0\nyllcorner 0\ncellsize {grid.spacing[0]!r}"
    np.savetxt(file, values, "%.9g" if values.dtype == np.float32 else "%.17g", header=header, comments="")
    return {}


class _Format(NamedTuple):
    write: Callable[[BinaryIO, np.ndarray, Grid], dict[str, Any]]
    ndims: tuple[int, ...]
    square_cells: bool = False


_FORMATS = {
    ".npy": _Format(_npy, (1, 2, 3)),
    ".tif": _Format(_tiff, (2, 3)),
    ".tiff": _Format(_tiff, (2, 3)),
    ".png": _Format(_png, (2,)),
    ".asc": _Format(_esri, (2,), square_cells=True),
}


def check_format(path: Path, grid: Grid) -> _Format:
    suffix = pathlib.Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"{path}: the name must end in one of {', '.join(_FORMATS)}")
    chosen = _FORMATS[suffix]
    if grid.ndim not in chosen.ndims:
        raise ValueError(f"{path}: a {suffix} file cannot hold a {grid.ndim}-D field; use .npy")
    if chosen.square_cells and not math.isclose(*grid.spacing):
        raise ValueError(f"{path}: an ESRI grid has square cells, but the spacing is {grid.spacing}; use .tif")
    return chosen


def write_field(path: Path, values: np.ndarray, grid: Grid, overwrite: bool) -> dict[str, Any]:
    """Write the field, and return what else is needed to recover its values: a PNG's black and white."""
    chosen = check_format(path, grid)
    with atomic_file(path, overwrite) as file:
        return chosen.write(file, values, grid)
