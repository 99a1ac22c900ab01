"""HDF5 and NetCDF-4 files, through h5py."""

import math
import posixpath
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxfields.numerics.notices import Notice

from ..instruments.library import read_embedded
from ..measurement import Measurement
from ..request import ReadRequest, Unreadable
from .containers import datasets_in, open_hdf5
from .variables import Variable, header_lines, measure

if TYPE_CHECKING:
    import h5py

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_BOOKKEEPING = ("DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "NAME")
_AXES = {1: "x", 2: "yx", 3: "zyx"}


def read_hdf5(request: ReadRequest) -> Measurement:
    with open_hdf5(request.path) as file:
        if "MetaData" in file and "Measurement" in file:
            return read_embedded(request, "Zygo DATX", "datx")
        datasets = datasets_in(file)
        is_netcdf = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in each.attrs for each in datasets.values())
        variables = [
            Variable(
                name,
                _dimensions(name, datasets),
                dataset.shape,
                _attributes(dataset) if is_netcdf else _own_fill(dataset) | _attributes(dataset),
                partial(_load, dataset),
                _unwritten(dataset),
                is_netcdf,
            )
            for name, dataset in datasets.items()
            if (dataset.dtype.kind in "buif" or "grid_mapping_name" in dataset.attrs)
            and _BARE_DIMENSION not in str(dataset.attrs.get("NAME"))
        ]

        def inherited(name: str) -> list[str]:
            """The attributes of each group above a dataset."""
            above = [file[parent.as_posix()] for parent in Path("/", name).parents]
            return [line for group in above for line in header_lines(_attributes(group))]

        return measure(variables, inherited, request)


def _load(dataset: "h5py.Dataset", index: tuple[int, ...]) -> NDArray:
    from h5py import h5z

    try:
        return dataset[index]
    except OSError as error:
        stored = dataset.id.get_create_plist()
        for code, *_ in map(stored.get_filter, range(stored.get_nfilters())):
            if not h5z.filter_avail(code):
                cause = f"its HDF5 compression, number {code}, needs a plug-in; import hdf5plugin first, or use gzip"
                raise Unreadable("unsupported-file", cause) from error
        raise


def _own_fill(dataset: "h5py.Dataset") -> dict[str, object]:
    """HDF5's own mark for what was never written. Its default, 0, is too common a value to be a hole."""
    return {"_FillValue": dataset.fillvalue} if dataset.dtype.kind in "uif" and dataset.fillvalue else {}


def _unwritten(dataset: "h5py.Dataset") -> tuple[Notice, ...]:
    """Chunks that were never written read as 0. A scan may have stopped early, or a writer skipped true zeros."""
    if dataset.chunks is None or dataset.dtype.kind not in "buif" or dataset.fillvalue or "_FillValue" in dataset.attrs:
        return ()
    count = math.prod(math.ceil(size / chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    text = "Part of the array was never written, and reads as 0; if that is a hole, give 0 as nodata."
    return (Notice("possible-nodata", text),) if dataset.id.get_num_chunks() < count else ()


def _dimensions(name: str, datasets: Mapping[str, "h5py.Dataset"]) -> tuple[str, ...]:
    """The scale attached to each axis; or else the dataset beside it that is named x, y or z, if it fits."""
    dataset = datasets[name]
    if dataset.is_scale and dataset.ndim == 1:
        return (name,)
    if "DIMENSION_LIST" in dataset.attrs:
        return tuple(dim[0].name.lstrip("/") if len(dim) else "" for dim in dataset.dims)
    usual = [posixpath.join(posixpath.dirname(name), axis) for axis in _AXES.get(dataset.ndim, "")]
    lengths = [datasets[axis].shape if axis in datasets else None for axis in usual]
    for turn in (1, -1):
        if lengths[::turn] == [(size,) for size in dataset.shape]:
            return tuple(usual[::turn])
    return ("",) * dataset.ndim


def _attributes(item: "h5py.HLObject") -> dict[str, object]:
    """With text as str, and NetCDF's lists of one number as that number."""
    attributes: dict[str, object] = {}
    for key in item.attrs:
        if key not in _BOOKKEEPING:
            value = item.attrs[key]
            value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size == 1 else value
            attributes[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attributes
