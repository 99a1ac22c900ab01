"""STL meshes, as the heights of their distinct vertices."""

import re

import numpy as np

from ..measurement import Floats, Measurement, as_floats, at_points
from ..request import Request, Unreadable, check_bytes, check_size, choose
from .coordinates import find_lattice
from .from_table import as_surface
from .table import Column, Table

_HEADER_BYTES = 84  # 80 of free text, then the number of triangles
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("vertices", "<f4", (3, 3)), ("attributes", "<u2")])
_VERTEX = re.compile(rb"^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)", re.IGNORECASE | re.MULTILINE)


def read_stl(request: Request) -> Measurement:
    choose("mesh", [""], request.select)
    vertices = _vertices(request)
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


def _vertices(request: Request) -> Floats:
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
            raise Unreadable(f"it is too short for its {count:,} triangles: it is truncated, or not an STL file")
        raise Unreadable("no STL triangles were found in it")
    if b"endsolid" not in content[content.lower().rfind(b"vertex ") :].lower():
        raise Unreadable("the STL file is truncated: it has no endsolid")
    return np.array(corners, np.float64)
