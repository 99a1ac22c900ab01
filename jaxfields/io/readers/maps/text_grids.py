"""ESRI, GRASS and Surfer grids of text. GDAL refuses them once a spreadsheet or an editor has saved them again."""

import re

import numpy as np

from ..measurement import Floats, Measurement, Scale, is_nodata, on_grid
from ..request import ReadRequest, choose
from ..text.cells import is_number
from ..text.runs import read_run, stated_number, stated_shape
from . import ground

_ESRI_KEYS = "ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|dx|dy|nodata(?:_value)?"
_GRASS_KEYS = "north|south|east|west|rows|cols|null|type|multiplier"
_ENTRY = re.compile(rf"""[\s",;]*({_ESRI_KEYS}|{_GRASS_KEYS})[\s",;:=|]+([^\s";|]*[^\s",;|])""", re.IGNORECASE)
_ANGLE = re.compile(r"(\d+(?:\.\d*)?)(?::(\d+))?(?::(\d+(?:\.\d*)?))?([NSEW])", re.IGNORECASE)  # 45:30:15N
_EDGES = ("north", "south", "east", "west")
_SURFER_KEYS = ("columns", "rows", "west", "east", "south", "north", "lowest", "highest")
_SURFER_BLANK = 1.70141e38
_HEADER_LINES = 40  # At most 9 are entries; the rest is room for titles and blank lines.


def is_esri(lines: list[str]) -> bool:
    return {"ncols", "nrows"} <= _read_header(lines)[0].keys()


def is_grass(lines: list[str]) -> bool:
    return {"rows", "cols", *_EDGES} <= _read_header(lines)[0].keys()


def read_esri(lines: list[str], request: ReadRequest) -> Measurement:
    header, start = _read_header(lines)
    shape = stated_shape(header, "nrows", "ncols")
    values = _read_cells(lines, start, shape, header.get("nodata_value", header.get("nodata")), request)
    if "cellsize" not in header and not {"dx", "dy"} <= header.keys():
        return on_grid(values, Scale().noting("assumed-spacing", "The header has no cellsize."))
    dy, dx = (stated_number(header, key if key in header else "cellsize") for key in ("dy", "dx"))
    west, south = (_corner(header, axis, step) for axis, step in (("xll", dx), ("yll", dy)))
    if min(dx, dy) <= 0:
        return on_grid(values, Scale((dy, dx)))
    transform = (dx, 0.0, west, 0.0, -dy, south + dy * shape[0])
    return on_grid(values, ground.from_wkt(transform, shape, ground.projection_beside(request)))


def _corner(header: dict[str, str], axis: str, step: float) -> float:
    key = next((key for key in header if key.startswith(axis)), "")
    return stated_number(header, key, 0.0) - (step / 2 if "cent" in key else 0)


def read_grass(lines: list[str], request: ReadRequest) -> Measurement:
    header, start = _read_header(lines)
    shape = stated_shape(header, "rows", "cols")
    values = _read_cells(lines, start, shape, header.get("null"), request) * stated_number(header, "multiplier", 1)
    north, south, east, west = (_edge(header, key) for key in _EDGES)
    if _ANGLE.fullmatch(header["north"]):
        width = (east - west) % 360 or 360  # The region may cross the date line.
        transform = (width / shape[1], 0.0, west, 0.0, (south - north) / shape[0], north)
        return on_grid(values, ground.in_degrees(transform, shape))
    transform = ((east - west) / shape[1], 0.0, west, 0.0, (south - north) / shape[0], north)
    return on_grid(values, ground.from_wkt(transform, shape, ground.projection_beside(request)))


def is_surfer(lines: list[str]) -> bool:
    return lines[0].strip(' \t,;"') == "DSAA"


def read_surfer(lines: list[str], request: ReadRequest) -> Measurement:
    """Four pairs of numbers, of which two give the outermost nodes; then the rows from the south."""
    pairs = [index for index, line in enumerate(lines[:_HEADER_LINES]) if line.strip()][1:5]
    words = (word for index in pairs for word in re.findall(r'[^\s;"]+', lines[index]))
    header = dict(zip(_SURFER_KEYS, words, strict=False))
    shape = stated_shape(header, "rows", "columns")
    north, south, east, west = (stated_number(header, key) for key in _EDGES)
    values = _read_cells(lines, pairs[-1] + 1, shape, str(_SURFER_BLANK), request)[::-1]
    dx, dy = (east - west) / max(shape[1] - 1, 1), (north - south) / max(shape[0] - 1, 1)
    transform = (dx, 0.0, west - dx / 2, 0.0, -dy, north + dy / 2)
    return on_grid(values, ground.from_wkt(transform, shape, ground.projection_beside(request)))


def _edge(header: dict[str, str], key: str) -> float:
    if not (angle := _ANGLE.fullmatch(header[key])):
        return stated_number(header, key)
    degrees = sum(float(part or 0) / 60**place for place, part in enumerate(angle.groups()[:3]))
    return -degrees if angle[4].upper() in "SW" else degrees


def _read_header(lines: list[str]) -> tuple[dict[str, str], int]:
    """The entries by lower-case key, and the index of the line after the last."""
    matches = {index: match for index, line in enumerate(lines[:_HEADER_LINES]) if (match := _ENTRY.match(line))}
    return {match[1].lower(): match[2] for match in matches.values()}, max(matches, default=-1) + 1


def _read_cells(
    lines: list[str], start: int, shape: tuple[int, int], marker: str | None, request: ReadRequest
) -> Floats:
    choose("grid", [""], request.select)
    if marker and not is_number(marker):  # GRASS lets any word stand for a hole.
        word = re.compile(rf"(?<!\S){re.escape(marker)}(?!\S)")
        lines, marker = [word.sub("NA", line) for line in lines], None
    values = read_run(lines, range(start, len(lines)), shape, request.decimal)
    if marker:
        values[is_nodata(values, stated_number({"nodata": marker}, "nodata"))] = np.nan
    return values
