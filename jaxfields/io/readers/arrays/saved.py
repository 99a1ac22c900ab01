"""Arrays saved by NumPy and MATLAB. Shapes and types come from the headers, and nothing is unpickled."""

import inspect
import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from jaxfields.io.extras import require

from ..measurement import Measurement, Scale, as_floats, on_grid
from ..request import ReadRequest, Unreadable, check_size, choose
from ..tables import clouds
from ..tables.layouts import interpret
from ..tables.table import Table
from .containers import open_hdf5

Shape = tuple[int, ...]

_SETTING = re.compile(r"d[xyz]$|.*(spacing|step|size|scale|res|length|width|nodata|missing|fill)", re.IGNORECASE)
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_npy(request: ReadRequest) -> Measurement:
    with request.path.open("rb") as file:
        shape, dtype = _npy_header(file)
        if dtype.hasobject:
            raise Unreadable(
                "unsupported-file", "it holds pickled Python objects, which are never loaded; save a numeric array"
            )
        if file.tell() + math.prod(shape) * dtype.itemsize > request.path.stat().st_size:
            check_size(shape)
            raise Unreadable("damaged-file", f"the file is truncated: it is too short for its shape, {shape}")
    if request.select is not None and len(shape) > 2:
        page = choose("page", [""] * shape[0], request.select)
        check_size(shape[1:])
        return on_grid(np.array(np.load(request.path, mmap_mode="r", allow_pickle=False)[page]))
    check_size(shape)
    return _measurement(np.load(request.path, allow_pickle=False), request, {})


def read_npz(request: ReadRequest) -> Measurement:
    with zipfile.ZipFile(request.path) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                if dtype.kind in "buifc":
                    shapes[member.removesuffix(".npy")] = shape
        name = _choose_array(shapes, request.select)
        with archive.open(f"{name}.npy") as file:
            values = npy.read_array(file, allow_pickle=False)
    return _measurement(values, replace(request, select=None), shapes)


def read_mat(request: ReadRequest) -> Measurement:
    from scipy.io import matlab
    from scipy.sparse import issparse

    path = str(request.path)
    if matlab.matfile_version(path)[0] == 2:
        values, shapes = _read_hdf5_mat(request)
    else:
        shapes = {name: shape for name, shape, kind in matlab.whosmat(path) if kind in _MATLAB_NUMBERS}
        name = _choose_array(shapes, request.select)
        # Newer SciPy warns unless it is told which sparse type to give, and older SciPy has no such option.
        sparse = {"spmatrix": False} if "spmatrix" in inspect.signature(matlab.loadmat).parameters else {}
        values = matlab.loadmat(path, variable_names=[name], **sparse)[name]
        values = values.toarray() if issparse(values) else values  # A sparse mask is listed as "logical".
    return _measurement(values, replace(request, select=None), shapes)


def _read_hdf5_mat(request: ReadRequest) -> tuple[NDArray, dict[str, Shape]]:
    """Version 7.3 is HDF5, with the axes in reverse order."""
    require("A MATLAB 7.3 file", "h5py")
    import h5py

    with open_hdf5(request.path) as variables:
        shapes = {
            name: variable.shape[::-1]
            for name, variable in variables.items()
            if isinstance(variable, h5py.Dataset)
            and "MATLAB_empty" not in variable.attrs
            and np.bytes_(variable.attrs.get("MATLAB_class", b"")).decode() in _MATLAB_NUMBERS
        }
        return variables[_choose_array(shapes, request.select)][()].T, shapes


def _npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return shape, dtype


def _choose_array(shapes: Mapping[str, Shape], select: str | None) -> str:
    """The name of the array to load, once its size is checked. Scalars are settings, and never meant."""
    names = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    if not names:
        raise Unreadable("no-values", "it holds no numeric array (structs, cells and pickled objects are never loaded)")
    name = names[choose("array", names, select)]
    check_size(shapes[name])
    return name


def _could_be_points(values: NDArray) -> bool:
    return values.shape[1] in (2, 3) or clouds.is_narrow(values) or clouds.has_unlike_columns(values)


def _measurement(values: NDArray, request: ReadRequest, others: Mapping[str, Shape]) -> Measurement:
    if values.ndim == 2 and (request.wants_columns or request.select is not None):
        return interpret(Table.unnamed(as_floats(values)), request)
    if values.ndim > 2 and request.wants_columns:
        raise Unreadable(
            "wrong-option", f"layout {request.layout!r} is for tables, and this array has shape {values.shape}"
        )
    choose("array", [""], request.select)
    scale = Scale()
    if request.layout is None and values.ndim == 2 and len(values) > 3 and _could_be_points(values):
        scale = scale.noting("layout", "The narrow array was read as an image; if it holds points, give a layout.")
    if values.ndim == 3 and values.shape[2] in (3, 4):
        scale = scale.noting("layout", "The array was read as a volume, though its last axis could hold colours.")
    if settings := [name for name, shape in others.items() if math.prod(shape) <= 3 and _SETTING.match(name)]:
        scale = scale.noting("unused-header", f"The file's {', '.join(map(repr, settings))} was not applied.")
    return on_grid(values, scale)
