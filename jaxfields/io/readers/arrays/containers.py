"""Opening an HDF5 file so that nothing outside it is read."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..request import Unreadable

if TYPE_CHECKING:
    import h5py


def open_hdf5(path: Path) -> "h5py.File":
    """The open file. One with a link, a virtual dataset or storage that leads to another file is refused."""
    import h5py

    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise Unreadable(f"the HDF5 file is truncated or damaged ({' '.join(str(error).split())[:160]})") from error
    link = file.visititems_links(lambda name, link: name if isinstance(link, h5py.ExternalLink) else None)
    outside = link or next((name for name, data in datasets_in(file).items() if data.is_virtual or data.external), None)
    if outside:
        file.close()
        raise Unreadable(f"{outside!r} links to another file, and links are never followed; read that file itself")
    return file


def datasets_in(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    import h5py

    found: dict[str, h5py.Dataset] = {}
    file.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    return {name: dataset for name, dataset in found.items() if dataset.shape is not None}
