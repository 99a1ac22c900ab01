"""Opening an HDF5 file so that nothing outside it is read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..request import Unreadable, brief

if TYPE_CHECKING:
    import h5py


@contextmanager
def open_hdf5(path: Path) -> Iterator["h5py.File"]:
    """The open file. One with a link, a virtual dataset or storage that leads to another file is refused."""
    import h5py

    # Given a path, the library refuses a file that the caller has open with other options, or that is locked.
    with path.open("rb") as stream:
        try:
            file = h5py.File(stream, "r")
        except OSError as error:
            cause = f"the HDF5 file is truncated or damaged, or is still being written ({brief(error)})"
            raise Unreadable("damaged-file", cause) from error
        with file:
            link = file.visititems_links(lambda name, link: name if isinstance(link, h5py.ExternalLink) else None)
            stored_outside = (name for name, data in datasets_in(file).items() if data.is_virtual or data.external)
            if outside := link or next(stored_outside, None):
                cause = f"{outside!r} links to another file, and links are never followed; read that file itself"
                raise Unreadable("unsupported-file", cause)
            yield file


def datasets_in(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    import h5py

    found: dict[str, h5py.Dataset] = {}
    file.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    return {name: dataset for name, dataset in found.items() if dataset.shape is not None}
