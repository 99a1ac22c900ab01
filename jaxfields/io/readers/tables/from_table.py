"""Build a measurement from a table, once the role of each column is known."""

from dataclasses import replace

import numpy as np

from jaxfields.numerics.ellipsoids import metres_per_degree

from ..maps.ground import could_be_degrees, degrees_notice
from ..measurement import Floats, Measurement, Scale, at_points, on_grid
from ..request import Unreadable
from ..units import length_ratio, length_unit
from .coordinates import FEWEST_FOR_PATTERN, Placement, find_lattice, is_even
from .dates import Times
from .table import Table


def as_matrix(table: Table, may_have_labels: bool) -> Measurement:
    """All the numbers as one image, less any row and column that only label the others."""
    values, spacing = table.numbers, None
    if table.header.shape and min(values.shape) == 1 and values.size == np.prod(table.header.shape):
        values = values.reshape(table.header.shape)
    elif may_have_labels and min(values.shape) > 3 and values.shape != table.header.shape:
        top, side = values[0], values[:, 0]
        if (np.isnan(top[0]) or top[0] == 0) and _is_ruler(top[1:], values[1, 1:]) and is_even(side[1:]):
            values, spacing = values[1:, 1:], [abs(ruler[-1] - ruler[1]) / (len(ruler) - 2) for ruler in (side, top)]
            table = table.noting("layout", "The first row and the first column were taken as coordinates.")
        elif top[0] in (0, 1) and (np.diff(top) == 1).all() and _is_ruler(top, values[1]):
            values = values[1:]
            table = table.noting("left-out", "The first row only numbers the columns, and was left out.")
        elif len(side) >= FEWEST_FOR_PATTERN and _is_ruler(side, values[:, 1]):
            raise Unreadable(
                "ambiguous-file",
                f"column 0 looks like a coordinate; pick one of columns 1 to {len(top) - 1} with select, "
                "or read them all with layout 'matrix', or numbered points with layout 'xyz'",
            )
    table.header.check_shape(values.shape)
    scale = table.header.scale(values.shape)
    if spacing:
        scale = scale._replace(spacing=spacing, unit=table.header.lateral_unit)
    return on_grid(table.header.applied(values), scale, notices=_undated(table).notices)


def _undated(table: Table) -> Table:
    return table.noting("left-out", "The dates were ignored, and give no spacing.") if table.times else table


def _is_ruler(line: Floats, neighbour: Floats) -> bool:
    """An even line is a scale only beside an uneven one; otherwise the image is a ramp."""
    return is_even(line) and not is_even(neighbour)


def as_series(table: Table, position: int | None, value: int) -> Measurement:
    """One column, placed by the column of positions if there is one."""
    if position is None:
        values = table.header.applied(table.numbers[:, value])
        if table.header.shape and np.prod(table.header.shape) == len(values):  # an image, one column for each channel
            values = values.reshape(table.header.shape)
        scale = table.header.scale(values.shape)
        return on_grid(values, scale, value_unit=table.columns[value].unit, notices=table.notices)

    if not any(table.names) or len(table.columns) > 2:
        text = f"The values are {table.label(value)}, at the positions in {table.label(position)}."
        table = table.noting("layout", text)
    stated = table.columns[position].unit
    if stated and not length_unit(stated):
        table = table.noting("position-unit", f"The positions are in {stated}, which is not a length.")
    unit = length_unit(stated) if stated else table.header.lateral_unit
    return _along(_undated(table), table.numbers[:, position], value, unit, exact=False)


def as_dated(table: Table, times: Times, value: int) -> Measurement:
    """One column, oldest first, with a missing value for each date that has no row."""
    table = table.noting("position-unit", f"The rows were placed by their dates, in {times.unit}s from the first.")
    return _along(replace(table, notices=(*table.notices, *times.notices)), times.positions, value, None, exact=True)


def _along(table: Table, positions: Floats, value: int, unit: str | None, exact: bool) -> Measurement:
    value_unit = table.columns[value].unit or table.header.value_unit
    table, points, values = _located(table, positions[:, None], value)
    if lattice := find_lattice(points, exact):
        if (np.diff(points[:, 0]) < 0).any():
            table = table.noting("layout", "The values were put in order of increasing position.")
        return _gridded(table, lattice, values, unit, value_unit)
    fault = "repeat" if len(np.unique(points)) < len(points) else "are not evenly spaced"
    table = table.noting("layout", f"The positions {fault}, so the data are read as scattered.")
    if exact:
        order = np.argsort(points[:, 0], kind="stable")
        points, values = points[order], values[order]
    return at_points(values, points, unit=unit, value_unit=value_unit, notices=table.notices)


def as_surface(table: Table, x: int, y: int, value: int, in_degrees: bool) -> Measurement:
    """Values at (x, y): an image whose rows follow y if the points form a grid, or else scattered."""
    value_unit = table.columns[value].unit or table.header.value_unit
    text = f"x is {table.label(x)}, y is {table.label(y)} and the values are {table.label(value)}."
    table, points, values = _located(_undated(table).noting("layout", text), table.numbers[:, [x, y]], value)
    if in_degrees:
        latitude = float(points[:, 1].min() + points[:, 1].max()) / 2
        if np.abs(points[:, 1]).max() > 90:
            raise Unreadable("malformed-file", f"{table.label(y)} goes past 90°, so it cannot be a latitude")
        if np.ptp(wrapped := points[:, 0] % 360) < np.ptp(points[:, 0]) - 180:  # across the date line
            points[:, 0] = wrapped
        elif np.ptp(wrapped := (points[:, 0] + 180) % 360) < np.ptp(points[:, 0]) - 180:  # or across Greenwich
            points[:, 0] = wrapped - 180
        unit: str | None = "m"
        stretch = np.array(metres_per_degree(latitude)[::-1])
        table = replace(table, notices=(*table.notices, degrees_notice(latitude)))
    else:
        unit = length_unit(table.columns[x].unit or table.columns[y].unit) or table.header.lateral_unit
        if stated := next(
            (name for axis in (x, y) if (name := table.columns[axis].unit) and not length_unit(name)), ""
        ):
            unit, table = None, table.noting("position-unit", f"A coordinate is in {stated}, which is not a length.")
        stretch = np.array([1.0, length_ratio(length_unit(table.columns[y].unit), unit)])

    # Maps are written from the north down, and should come out that way up.
    y_falls = _runs_from_top(*points.T)
    lattice = find_lattice(points[:, ::-1] * (-1 if y_falls else 1, 1))
    if lattice is None:
        return at_points(values, points * stretch, unit=unit, value_unit=value_unit, notices=table.notices)
    lattice = lattice._replace(spacing=tuple(stretch[::-1] * lattice.spacing))
    if unit is None and could_be_degrees(lattice.spacing[1], *points[0]):
        text = "x and y may be in degrees, which would distort directions; if so, head them longitude and latitude."
        table = table.noting("map-units", text)
    direction = "decreases" if y_falls else "increases"
    table = table.noting("layout", f"The points form a grid: x increases to the right and y {direction} downward.")
    return _gridded(table, lattice, values, unit, value_unit)


def _runs_from_top(x: Floats, y: Floats) -> bool:
    """Whether y falls through the file, either row by row or within each column."""
    dx, dy = np.diff(x), np.diff(y)
    return bool((dy <= 0).all() or (np.mean(dx == 0) >= 0.5 and (dy[dx == 0] < 0).all()))


def _located(table: Table, points: Floats, value: int) -> tuple[Table, Floats, Floats]:
    """The (n, d) points and (n,) values of the rows whose coordinates are all known."""
    known = np.isfinite(points).all(axis=1)
    if np.count_nonzero(known) < 2:
        raise Unreadable("no-values", "fewer than two rows have coordinates")
    if not known.all():
        table = table.noting("left-out", f"Rows with a missing coordinate ({np.count_nonzero(~known)}) were left out.")
    table = replace(table, notices=(*table.notices, *table.header.unused(sizes=False)))
    return table, points[known], table.header.applied(table.numbers[known, value])


def _gridded(table: Table, lattice: Placement, values: Floats, unit: str | None, value_unit: str | None) -> Measurement:
    grid = lattice.fill(values)
    if lattice.rounded:
        table = table.noting(
            "layout", "The coordinates are evenly spaced but for rounding, so their mean step is used."
        )
    if grid.size > len(values):
        table = table.noting("holes", f"Positions that have no row ({grid.size - len(values)}) are treated as missing.")
    return on_grid(grid, Scale(lattice.spacing, unit), value_unit=value_unit, notices=table.notices)
