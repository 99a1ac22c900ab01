"""ESRI ASCII grids: a few lines of keys and values, then the cells from the north-west corner."""

import re
from array import array
from pathlib import Path

import numpy as np

from ..measurement import Floats, Measurement, Scale, on_grid
from ..request import DecimalMark, Request, Unreadable, check_size, choose
from ..units import degrees_notice, length_unit, metres_per_degree
from .cells import SPACES, is_comment, is_number, quote, split, to_numbers
from .dialect import find_decimal, find_separator, sample_rows

_KEYS = "ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|dx|dy|nodata(?:_value)?"
_ENTRY = re.compile(rf"""[\s",;]*({_KEYS})[\s",;:=|]+([^\s";|]*[^\s",;|])""", re.IGNORECASE)
_HEADER_LINES = 40
_WKT_UNIT = re.compile(r'UNIT\["(?:US survey )?([a-z]+)', re.IGNORECASE)
_LARGEST_LIKELY_DEGREES = 0.01


def is_esri(lines: list[str]) -> bool:
    keys = {match[1].lower() for match in map(_ENTRY.match, lines[:_HEADER_LINES]) if match}
    return {"ncols", "nrows"} <= keys


def read_esri(lines: list[str], request: Request) -> Measurement:
    choose("grid", [""], request.select)
    if request.wants_columns:
        raise Unreadable(f"layout {request.layout!r} is for tables, and this is an ESRI grid")
    header, start = _read_header(lines)
    if not all(header[key] >= 1 and header[key].is_integer() for key in ("nrows", "ncols")):
        raise Unreadable("nrows and ncols must be whole numbers above zero")
    rows, columns = int(header["nrows"]), int(header["ncols"])
    check_size((rows, columns))

    values = _read_cells(lines, start, columns, request.decimal)
    if values.size != rows * columns:
        hint = "; the file is truncated" if values.size < rows * columns else ""
        raise Unreadable(f"its header states {rows} × {columns} cells, but it holds {values.size}{hint}")
    nodata = header.get("nodata_value", header.get("nodata", np.nan))
    # The extreme float32 is often printed to fewer digits in the header than in the cells.
    values[np.isclose(values, nodata, rtol=1e-5 if abs(nodata) > 1e30 else 0, atol=0)] = np.nan
    return on_grid(values.reshape(rows, columns), _scale(header, request.path))


def _read_header(lines: list[str]) -> tuple[dict[str, float], int]:
    """The entries by lower-case key, and the index of the line after the last."""
    header, end = {}, 0
    for index, line in enumerate(lines[:_HEADER_LINES]):
        if match := _ENTRY.match(line):
            try:
                header[match[1].lower()] = to_numbers([match[2]], "." if "." in match[2] else ",")[0]
            except ValueError:
                raise Unreadable(f"line {index + 1}: {match[1]} is {quote(match[2])}, not a number") from None
            end = index + 1
    return header, end


def _read_cells(lines: list[str], start: int, columns: int, decimal: DecimalMark | None) -> Floats:
    """All the cells in one run, since the format lets a row wrap over several lines."""
    body = lines[start:]
    if not any(map(str.strip, body)):
        return np.empty(0)
    separator = find_separator(body, sample_rows(body), decimal)
    decimal = decimal or _decimal_mark(body, separator)
    values = array("d")
    for number, line in enumerate(body, start + 1):
        cells = split(line, separator)
        if is_comment(line) or not any(map(str.strip, cells)):
            continue
        while len(cells) > columns and not cells[-1].strip():
            cells.pop()
        try:
            values.extend(to_numbers(cells, decimal))
        except ValueError as error:
            raise Unreadable(f"line {number}: {quote(error.args[0])} is not a number") from None
    return np.frombuffer(values)


def _decimal_mark(body: list[str], separator: str) -> DecimalMark:
    """As GIS programs write the format, with spaces, it never groups thousands."""
    if separator != SPACES:
        return find_decimal(body, separator)
    return "," if any("," in line and is_number(line.split()[0]) for line in body) else "."


def _scale(header: dict[str, float], path: Path) -> Scale:
    dy, dx = (header.get(key, header.get("cellsize")) for key in ("dy", "dx"))
    if dy is None or dx is None:
        return Scale(notices=("The header has no cellsize.",))
    west, south = (next((header[key] for key in header if key.startswith(axis)), 0.0) for axis in ("xll", "yll"))
    latitude = south + dy * (header["nrows"] - ("yllcorner" not in header)) / 2
    projection = _projection(path)
    if projection.startswith(("GEOGCS", "GEOGCRS")) and abs(latitude) < 90:
        north, east = metres_per_degree(latitude)
        return Scale((dy * north, dx * east), "m", (degrees_notice(latitude),))
    if units := _WKT_UNIT.findall(projection):
        return Scale((dy, dx), length_unit(units[-1]))
    if dx < _LARGEST_LIKELY_DEGREES and 1 < abs(west) <= 360 and abs(latitude) < 90:
        notice = "The cells may be in degrees, which would distort directions; a .prj file would settle it."
        return Scale((dy, dx), notices=(notice,))
    return Scale((dy, dx))


def _projection(path: Path) -> str:
    """The well-known text of the .prj file beside the grid, if there is one."""
    sidecars = (path.with_suffix(suffix) for suffix in (".prj", ".PRJ"))
    sidecar = next(filter(Path.is_file, sidecars), None)
    return sidecar.read_text("utf-8-sig", errors="replace").strip() if sidecar else ""
