"""Decide what a table of numbers holds: a matrix, a series, or x-y-z columns."""

import numpy as np

from .coordinates import find_lattice, is_even, is_monotonic
from .from_table import as_matrix, as_series, as_surface
from .measurement import Measurement
from .request import Layout, Request, Unreadable, choose, listing
from .table import Table

_LONGITUDES, _LATITUDES = ("lon", "long", "longitude"), ("lat", "latitude")
_EASTINGS, _NORTHINGS = ("x", "easting", *_LONGITUDES), ("y", "northing", *_LATITUDES)
_POSITIONS = ("x", "t", "time", "year", "distance", "position", "lateral")
_COUNTERS = ("id", "index", "no", "row")
_ROWS_TO_RULE_OUT_CHANCE = 8


def interpret(table: Table, request: Request) -> Measurement:
    """The measurement in a table. Where it could be several things, the error lists the columns."""
    layout = request.layout or _detect_layout(table, request)
    if layout == "matrix":
        if request.select is not None:
            raise Unreadable("select picks a column, and layout 'matrix' reads all of them; give only one")
        return as_matrix(table, may_have_labels=request.layout is None)
    if layout == "series":
        position = _position_column(table)
        value = _value_column(table, request.select, {position})
        return as_series(table, None if position == value else position, value)

    if len(table.columns) < 3:
        raise Unreadable(f"layout 'xyz' needs three columns, and the table has {len(table.columns)}")
    x, y = _named_plane(table) or (0, 1)
    value = _value_column(table, request.select, {x, y})
    if value in (x, y):
        raise Unreadable(f"{table.label(value)} is a coordinate; to read it alone, give layout 'series'")
    in_degrees = table.columns[x].quantity in _LONGITUDES and table.columns[y].quantity in _LATITUDES
    return as_surface(table, x, y, value, in_degrees)


def _detect_layout(table: Table, request: Request) -> Layout:
    rows, width = table.numbers.shape
    is_named = any(table.names)
    if rows == 1 and not is_named and request.select is None:
        return "matrix"
    if width <= 2:
        return "series"
    if plane := _named_plane(table):
        # Beside an x that never repeats, y is more likely a value, as in "x, y, error".
        return "series" if is_even(table.numbers[:, plane[0]]) and table.find("z") is None else "xyz"
    if request.path.suffix.lower() == ".xyz":
        return "xyz"
    could_be_chance = width > 3 and not is_named and rows < _ROWS_TO_RULE_OUT_CHANCE
    if _starts_with_grid(table) and not could_be_chance:
        return "xyz"
    if is_named or request.select is not None:
        return "series"
    if width == 3:
        if is_even(table.numbers[:, 0]) or rows < _ROWS_TO_RULE_OUT_CHANCE:
            raise Unreadable(
                "its three columns could be several things; give layout 'xyz' or 'matrix', "
                "or pick column 0, 1 or 2 with select"
            )
        return "xyz"
    return "matrix"


def _named_plane(table: Table) -> tuple[int, int] | None:
    x, y = table.find(*_EASTINGS), table.find(*_NORTHINGS)
    return None if x is None or y is None else (x, y)


def _starts_with_grid(table: Table) -> bool:
    points = table.numbers[:, :2]
    points = points[np.isfinite(points).all(axis=1)]
    lattice = find_lattice(points)
    # Coordinates of a grid repeat; those of two ramps, or of a few small integers, barely do.
    return lattice is not None and len(points) >= max(2 * max(lattice.shape) - 1, np.prod(lattice.shape) / 2)


def _position_column(table: Table) -> int | None:
    """The column that says where, or when, each value of a series was measured."""
    width = len(table.columns)
    if width == 1:
        return None
    if (named := table.find(*_POSITIONS)) is not None:
        return named
    first, second = table.numbers.T[:2]
    if is_even(first):
        return 0
    if width == 2 and is_even(second) and not is_monotonic(first):
        return 1
    return 0 if is_monotonic(first) else None


def _value_column(table: Table, select: str | None, coordinates: set[int | None]) -> int:
    if select is not None:
        return choose("column", _selectable_names(table, select), select)
    others = [index for index in range(len(table.columns)) if index not in coordinates]
    candidates = [index for index in others if table.columns[index].quantity not in _COUNTERS] or others
    candidates = [index for index in candidates if not np.isnan(table.numbers[:, index]).all()] or candidates[:1]
    if len(candidates) > 1:
        raise Unreadable(
            f"several columns could hold the values ({listing(table.names)}); "
            "pick one with select, or read them all with layout 'matrix'"
        )
    return candidates[0]


def _selectable_names(table: Table, select: str) -> list[str]:
    """Let "height" select "Height (nm)", unless a column has just that name."""
    wanted = select.strip().casefold()
    if any(name.casefold() == wanted for name in table.names):
        return table.names
    return [select.strip() if column.quantity == wanted else column.name for column in table.columns]
