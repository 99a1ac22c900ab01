"""Build a measurement from a table, once the role of each column is known."""

import numpy as np

from . import header
from .coordinates import Lattice, find_lattice, is_even
from .measurement import Floats, Measurement, Scale, at_points, on_grid
from .request import Unreadable
from .table import Table
from .units import degrees_notice, length_ratio, length_unit, metres_per_degree

_LENGTH_TO_RULE_OUT_CHANCE = 8


def as_matrix(table: Table, may_have_labels: bool) -> Measurement:
    """All the numbers as one image, less any row and column that only label the others."""
    values, scale = table.numbers, header.scale(table.header, table.numbers.shape)
    if may_have_labels and min(values.shape) > 3:
        top, side = values[0], values[:, 0]
        if (np.isnan(top[0]) or top[0] == 0) and _is_ruler(top[1:], values[1, 1:]) and is_even(side[1:]):
            spacing = [abs(ruler[-1] - ruler[1]) / (len(ruler) - 2) for ruler in (side, top)]
            values, scale = values[1:, 1:], Scale(spacing)
            table = table.noting("The first row and the first column were taken as coordinates.")
        elif top[0] in (0, 1) and (np.diff(top) == 1).all() and _is_ruler(top, values[1]):
            values, scale = values[1:], header.scale(table.header, values[1:].shape)
            table = table.noting("The first row only numbers the columns, and was left out.")
        elif len(side) >= _LENGTH_TO_RULE_OUT_CHANCE and _is_ruler(side, values[:, 1]):
            raise Unreadable(
                f"column 0 looks like a coordinate; pick one of columns 1 to {len(top) - 1} with select, "
                "or read them all with layout 'matrix'"
            )
    header.check_shape(table.header, values.shape)
    notices = (*table.notices, *header.remarks(table.header))
    return on_grid(values, scale, value_unit=header.value_unit(table.header), notices=notices)


def _is_ruler(line: Floats, neighbour: Floats) -> bool:
    """An even line is a scale only beside an uneven one; otherwise the image is a ramp."""
    return is_even(line) and not is_even(neighbour)


def as_series(table: Table, position: int | None, value: int) -> Measurement:
    """One column, placed by the column of positions if there is one."""
    value_unit = table.columns[value].unit or header.value_unit(table.header)
    if position is None:
        values = table.numbers[:, value]
        scale = header.scale(table.header, values.shape)
        return on_grid(values, scale, value_unit=value_unit, notices=table.notices)

    if not any(table.names) or len(table.columns) > 2:
        table = table.noting(f"The values are {table.label(value)}, at the positions in {table.label(position)}.")
    table, points, values = _located(table, [position], value)
    unit = length_unit(table.columns[position].unit)
    if lattice := find_lattice(points):
        if points[0, 0] > points[-1, 0]:
            table = table.noting("The values were put in order of increasing position.")
        return _gridded(table, lattice, values, unit, value_unit)
    table = table.noting("The positions are not evenly spaced, so the data are read as scattered.")
    return at_points(values, points, unit=unit, value_unit=value_unit, notices=table.notices)


def as_surface(table: Table, x: int, y: int, value: int, in_degrees: bool) -> Measurement:
    """Values at (x, y): an image whose rows follow y if the points form a grid, or else scattered."""
    value_unit = table.columns[value].unit or header.value_unit(table.header)
    table = table.noting(f"x is {table.label(x)}, y is {table.label(y)} and the values are {table.label(value)}.")
    table, points, values = _located(table, [x, y], value)
    if in_degrees:
        latitude = float(points[:, 1].min() + points[:, 1].max()) / 2
        if np.abs(points[:, 1]).max() > 90:
            raise Unreadable(f"{table.label(y)} goes past 90°, so it cannot be a latitude")
        unit: str | None = "m"
        stretch = np.array(metres_per_degree(latitude)[::-1])
        table = table.noting(degrees_notice(latitude))
    else:
        unit = length_unit(table.columns[x].unit)
        stretch = np.array([1.0, length_ratio(length_unit(table.columns[y].unit), unit)])

    # Maps are written from the north down, and should come out that way up.
    y_falls = _runs_from_top(*points.T)
    lattice = find_lattice(points[:, ::-1] * (-1 if y_falls else 1, 1))
    if lattice is None:
        return at_points(values, points * stretch, unit=unit, value_unit=value_unit, notices=table.notices)
    lattice = lattice._replace(spacing=tuple(stretch[::-1] * lattice.spacing))
    direction = "decreases" if y_falls else "increases"
    table = table.noting(f"The points form a grid: x increases to the right and y {direction} downward.")
    return _gridded(table, lattice, values, unit, value_unit)


def _runs_from_top(x: Floats, y: Floats) -> bool:
    """Whether y falls through the file, either row by row or within each column."""
    dx, dy = np.diff(x), np.diff(y)
    return bool((dy <= 0).all() or (np.mean(dx == 0) >= 0.5 and (dy[dx == 0] < 0).all()))


def _located(table: Table, coordinates: list[int], value: int) -> tuple[Table, Floats, Floats]:
    """The (n, d) points and (n,) values of the rows whose coordinates are all known."""
    points = table.numbers[:, coordinates]
    known = np.isfinite(points).all(axis=1)
    if np.count_nonzero(known) < 2:
        raise Unreadable("fewer than two rows have coordinates")
    if not known.all():
        table = table.noting(f"Rows with a missing coordinate ({np.count_nonzero(~known)}) were left out.")
    return table, points[known], table.numbers[known, value]


def _gridded(table: Table, lattice: Lattice, values: Floats, unit: str | None, value_unit: str | None) -> Measurement:
    grid = lattice.fill(values)
    if lattice.rounded:
        table = table.noting("The coordinates are evenly spaced but for rounding, so their mean step is used.")
    if grid.size > len(values):
        table = table.noting(f"Positions that have no row ({grid.size - len(values)}) are treated as missing.")
    return on_grid(grid, Scale(lattice.spacing, unit), value_unit=value_unit, notices=table.notices)
