"""STL, PLY and OBJ meshes, as the heights of their distinct vertices."""

import re
from itertools import islice, takewhile

import numpy as np

from ..measurement import Floats, Measurement, as_floats, at_points
from ..request import ReadRequest, Unreadable, check_bytes, check_count, check_size, choose
from .coordinates import find_lattice
from .from_table import as_surface
from .table import Column, Table

_HEADER_BYTES = 84  # 80 of free text, then the number of triangles
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("vertices", "<f4", (3, 3)), ("attributes", "<u2")])
_VERTEX = re.compile(rb"(?<!\S)vertex\s+(\S+)\s+(\S+)\s+(\S+)", re.IGNORECASE)
_OBJ_VERTEX = re.compile(rb"(?<![^\r\n])v[ \t]+(\S+)[ \t]+(\S+)[ \t]+(\S+)")
_PLY_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}
_PLY_TYPES = dict(char="i1", uchar="u1", short="i2", ushort="u2", int="i4", uint="u4", float="f4", double="f8")


def read_stl(request: ReadRequest) -> Measurement:
    return _heights(_stl_corners(request), request)


def read_obj(request: ReadRequest) -> Measurement:
    check_bytes(request.path.stat().st_size)
    if not (vertices := _OBJ_VERTEX.findall(request.path.read_bytes())):
        raise Unreadable("no-values", "no OBJ vertices were found in it")
    return _heights(np.array(vertices, np.float64), request)


def read_ply(request: ReadRequest) -> Measurement:
    """A header of words, then each element in turn. Every known writer puts the vertices first."""
    with request.path.open("rb") as file:
        lines = (line.decode("latin-1").split() for line in file)
        header = [words for words in takewhile(lambda words: words != ["end_header"], lines) if words]
        storage = next(words[1] for words in header if words[0] == "format")
        (_, element, stated), *rest = (words for words in header if words[0] in ("element", "property"))
        properties = {words[-1]: words[1] for words in takewhile(lambda words: words[0] == "property", rest)}
        if element != "vertex" or not properties.keys() >= {"x", "y", "z"}:
            raise Unreadable("unsupported-file", "its first PLY element is not vertices with x, y and z")
        check_size((count := int(stated), len(properties)))
        if storage == "ascii":
            rows = np.loadtxt(islice(file, count), [(name, "f8") for name in properties], ndmin=1)
        else:
            types = [
                _PLY_ORDERS[storage] + np.dtype(_PLY_TYPES.get(kind, kind)).str[1:] for kind in properties.values()
            ]
            row = np.dtype({"names": list(properties), "formats": types})
            rows = np.fromfile(file, row, count)
    check_count(len(rows), (count,))
    return _heights(as_floats(np.column_stack([rows[axis] for axis in "xyz"])), request)


def _heights(vertices: Floats, request: ReadRequest) -> Measurement:
    choose("mesh", [""], request.select)
    vertices = np.unique(vertices[np.isfinite(vertices).all(axis=1)], axis=0)
    table = Table(vertices, tuple(map(Column.from_heading, "xyz")))
    if len(np.unique(vertices[:, :2], axis=0)) < len(vertices):
        text = "Some vertices lie above others, so the mesh is a solid and not a height map; cut out one face."
        table = table.noting("layout", text)
    # A mesh has no holes to mark, so only one that fills its grid is an image.
    lattice = find_lattice(vertices[:, :2])
    if lattice and np.prod(lattice.shape) == len(vertices):
        return as_surface(table, 0, 1, 2, in_degrees=False)
    return at_points(vertices[:, 2], vertices[:, :2].copy(), unit=None, value_unit=None, notices=table.notices)


def _stl_corners(request: ReadRequest) -> Floats:
    """All the corners, (3·triangles, 3). A binary file may start with "solid" too, so its length decides."""
    size = request.path.stat().st_size
    check_bytes(size)
    with request.path.open("rb") as file:
        count = int.from_bytes(file.read(_HEADER_BYTES)[80:], "little")
        if size == _HEADER_BYTES + count * _TRIANGLE.itemsize:
            check_size((count, 9))
            return as_floats(np.fromfile(file, _TRIANGLE)["vertices"].reshape(-1, 3))
    content = request.path.read_bytes()
    if not (corners := _VERTEX.findall(content)):
        if b"\0" in content[:_HEADER_BYTES] and size < _HEADER_BYTES + count * _TRIANGLE.itemsize:
            raise Unreadable(
                "damaged-file", f"it is too short for its {count:,} triangles: it is truncated, or not an STL file"
            )
        raise Unreadable("no-values", "no STL triangles were found in it")
    if b"endsolid" not in content[content.lower().rfind(b"vertex ") :].lower():
        raise Unreadable("damaged-file", "the STL file is truncated: it has no endsolid")
    return np.array(corners, np.float64)
