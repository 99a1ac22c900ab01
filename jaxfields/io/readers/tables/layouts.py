"""Decide what a table of numbers holds: a matrix, a series, or x-y-z columns."""

from dataclasses import replace

import numpy as np

from ..measurement import Measurement, holes
from ..request import Layout, ReadRequest, Unreadable, choose, listing
from . import clouds, dates
from .coordinates import FEWEST_FOR_PATTERN, find_lattice, is_even, is_monotonic
from .from_table import as_dated, as_matrix, as_series, as_surface
from .table import Table

_EASTINGS = ("x", "easting", "east", "rechtswert", "longitude")
_NORTHINGS = ("y", "northing", "north", "hochwert", "latitude")
_SHORT_PLANES = (("e", "n"), ("col", "row"), ("column", "row"))  # Each of these names counts only with its partner.
_CALENDAR = (
    ("year", "jahr", "année", "annee", "año", "ano", "anno", "год", "年"),
    ("month", "monat", "mois", "mes", "mês", "mese", "месяц", "月"),
    ("day", "tag", "jour", "día", "dia", "giorno", "день", "日"),
    ("hour", "stunde", "heure", "hora", "ora", "час"),
    ("minute",),
)
_POSITIONS = ("x", "t", "time", "year", "distance", "position", "lateral")
_COUNTERS = ("id", "index", "no", "row")


def interpret(table: Table, request: ReadRequest) -> Measurement:
    """The measurement in a table. Where it could be several things, the error lists the columns."""
    table = _without_invalid(table, request.select)
    layout = request.layout or _detect_layout(table, request)
    if layout == "matrix":
        if request.select is not None:
            raise Unreadable(
                "wrong-option", "select picks a column, and layout 'matrix' reads all of them; give only one"
            )
        if request.layout is None and clouds.is_narrow(table.numbers):
            table = table.noting("layout", "The narrow table was read as an image; for points, give layout 'xyz'.")
        return as_matrix(table, may_have_labels=request.layout is None)
    if layout == "series":
        return _series(table, request.select)

    if len(table.columns) < 3:
        raise Unreadable("wrong-option", f"layout 'xyz' needs three columns, and the table has {len(table.columns)}")
    x, y = _named_plane(table) or ((1, 2) if _starts_with_numbering(table) else (0, 1))
    height = _cloud_height(table, x, y) if request.select is None else None
    value = _value_column(table, request.select, {x, y}) if height is None else height
    if value in (x, y):
        raise Unreadable(
            "wrong-option", f"{table.label(value)} is a coordinate; to read it alone, give layout 'series'"
        )
    in_degrees = (table.columns[x].quantity, table.columns[y].quantity) == ("longitude", "latitude")
    return as_surface(table, x, y, value, in_degrees)


def _starts_with_numbering(table: Table) -> bool:
    """Surveyors put the number of each point before its x, y and z."""
    rows, width = table.numbers.shape
    return width > 3 and rows >= FEWEST_FOR_PATTERN and bool((np.diff(table.numbers[:, 0]) == 1).all())


def _cloud_height(table: Table, x: int, y: int) -> int | None:
    """The column of z, if the others are only what a scanner adds. Beside a temperature, z may be a coordinate."""
    if not any(table.names):
        return y + 1
    z = table.find("z")
    others = (column.quantity for index, column in enumerate(table.columns) if index not in (x, y, z))
    return z if all(map(clouds.SCANNER_COLUMN.fullmatch, others)) else None


def _without_invalid(table: Table, select: str | None) -> Table:
    """Apply a column of 1 and 0 named "valid", as profilometers write it. The positions of its rows are kept."""
    flag = table.find("valid")
    if flag is None or len(table.columns) < 3 or not np.isin(table.numbers[:, flag], (0, 1)).all():
        return table
    if select is not None and choose("column", _selectable_names(table, select), select) == flag:
        return table
    plane = _named_plane(table) if len(table.columns) > 3 else None
    measured = [index for index in range(len(table.columns)) if index not in (plane or [_position_column(table)])]
    numbers, invalid = table.numbers.copy(), table.numbers[:, flag] == 0
    numbers[np.ix_(invalid, measured)] = numbers[:, flag] = np.nan
    notices = [holes("Rows marked as not valid", invalid)] if invalid.any() else []
    return replace(table, numbers=numbers, notices=(*table.notices, *notices))


def _series(table: Table, select: str | None) -> Measurement:
    position = _position_column(table)
    times, calendar = _times(table, position)
    if times is None:
        value = _value_column(table, select, {position})
        return as_series(table, None if position == value else position, value)
    # Beside dates, a column that only counts is no measurement, unless it is all there is.
    counters = {position} if position is not None and is_even(table.numbers[:, position]) else set()
    return as_dated(table, times, _value_column(table, select, {*calendar, *counters}))


def _times(table: Table, position: int | None) -> tuple[dates.Times | None, list[int]]:
    """The dates that place the rows, if any do, and the columns of numbers that are parts of dates."""
    found = [table.find(*names) for names in _CALENDAR]
    calendar = [index for index in found if index is not None]
    known = [*found, None].index(None)  # An hour places nothing without its day.
    if known > 1 and len(calendar) < len(table.columns):
        return table.times or dates.from_calendar(table.numbers[:, calendar[:known]]), calendar
    if table.times:
        is_placed = position is not None and table.find(*_POSITIONS) == position
        return (None, []) if is_placed and is_monotonic(table.numbers[:, position]) else (table.times, calendar)
    dated = table.find("date", "datum") or position or 0
    return (dates.from_digits(table.numbers[:, dated]), [dated]) if len(table.columns) > 1 else (None, [])


def _detect_layout(table: Table, request: ReadRequest) -> Layout:
    rows, width = table.numbers.shape
    is_named = any(table.names)
    if not is_named and request.select is None:
        shape = table.header.shape
        is_stated = (shape and shape[0] * shape[1] == rows * width) or (table.header.is_of_image and width > 3)
        if rows == 1 or is_stated:
            return "matrix"
    if width <= 2:
        return "series"
    if plane := _named_plane(table):
        # Beside an x that never repeats, y is more likely a value, as in "x, y, error".
        is_profile = is_even(table.numbers[:, plane[0]]) or (width == 3 and table.find("valid") is not None)
        return "series" if is_profile and table.find("z") is None else "xyz"
    if request.path.suffix.lower() in (".xyz", ".pts"):
        return "xyz"
    could_be_chance = width > 3 and not is_named and rows < FEWEST_FOR_PATTERN
    if _starts_with_grid(table) and not could_be_chance:
        return "xyz"
    if not is_named and not table.times and request.select not in ("0", "1") and clouds.is_cloud(table.numbers):
        return "xyz"
    if is_named or request.select is not None:
        return "series"
    if width == 3 and not table.header.is_of_image:
        if is_even(table.numbers[:, 0]) or rows < FEWEST_FOR_PATTERN:
            raise Unreadable(
                "ambiguous-file",
                "its three columns could be several things; give layout 'xyz' or 'matrix', "
                "or pick column 0, 1 or 2 with select",
            )
        return "xyz"
    if clouds.has_unlike_columns(table.numbers) and not is_even(table.numbers[:, 0]):
        raise Unreadable(
            "ambiguous-file",
            f"its {width} columns are too unlike to be an image; give layout 'xyz' for points, "
            "select for one column as a series, or layout 'matrix'",
        )
    return "matrix"


def _named_plane(table: Table) -> tuple[int, int] | None:
    found = [(table.find(*_EASTINGS), table.find(*_NORTHINGS))]
    if len(table.columns) == 3:  # Among more columns, these letters may well mean something else.
        found += [(table.find(x), table.find(y)) for x, y in _SHORT_PLANES]
    return next(((x, y) for x, y in found if x is not None and y is not None), None)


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
    others = [index for index in range(len(table.columns)) if index not in coordinates] or [0]
    candidates = [index for index in others if table.columns[index].quantity not in _COUNTERS] or others
    candidates = [index for index in candidates if not np.isnan(table.numbers[:, index]).all()] or candidates[:1]
    if len(candidates) > 1:
        raise Unreadable(
            "ambiguous-file",
            f"several columns could hold the values ({listing(table.names)}); "
            "pick one with select, or read them all with layout 'matrix'",
        )
    return candidates[0]


def _selectable_names(table: Table, select: str) -> list[str]:
    """Let "height" select "Height (nm)", unless a column has just that name."""
    wanted = select.strip().casefold()
    if any(name.casefold() == wanted for name in table.names):
        return table.names
    return [select.strip() if column.quantity == wanted else column.name for column in table.columns]
