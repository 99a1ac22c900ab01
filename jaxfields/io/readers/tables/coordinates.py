"""Recognise evenly spaced coordinates, even if they were rounded for printing or have gaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..measurement import Floats

FEWEST_FOR_PATTERN = 8  # rows; fewer may be whole, even or on a grid by chance
# How far a coordinate may be from its node, in steps. It covers printing, and is far below any real scatter.
_TOLERANCE = 0.05
# With fewer of its nodes filled than this, a grid is a coincidence: any rounded coordinates lie on a fine one.
_LEAST_FILLED_AXIS = 0.5
_LEAST_FILLED_GRID = 0.25
# With a step nearer than this to the last printed digit, a double step is a gap and not rounding.
_LEAST_DIGITS_PER_STEP = 1.25
_LEVELS_TO_SHOW_LAST_DIGIT = 8  # so many numbers all end in 0 by chance once in 10⁸


class Placement(NamedTuple):
    """A regular grid, and the node of each point as one index array for each axis."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    nodes: tuple[NDArray[np.intp], ...]
    rounded: bool

    def fill(self, values: Floats) -> Floats:
        """The (n,) values at their nodes, with NaN at the others."""
        grid = np.full(self.shape, np.nan)
        grid[self.nodes] = values
        return grid


def find_lattice(points: Floats, exact: bool = False) -> Placement | None:
    """The regular grid that holds each of the finite (n, d) points at a node of its own, if there is one.

    With `exact`, no unevenness is put down to rounding.
    """
    axes = [axis for column in points.T if (axis := _find_axis(column, exact))]
    if len(axes) < points.shape[1]:
        return None
    shape, nodes = tuple(axis.shape[0] for axis in axes), tuple(axis.nodes[0] for axis in axes)
    if len(points) < _LEAST_FILLED_GRID * np.prod(shape, dtype=float):
        return None
    if len(np.unique(np.ravel_multi_index(nodes, shape))) < len(points):
        return None
    return Placement(shape, tuple(axis.spacing[0] for axis in axes), nodes, any(axis.rounded for axis in axes))


def is_monotonic(column: Floats) -> bool:
    """Whether the finite entries only rise or only fall."""
    steps = np.diff(column[np.isfinite(column)])
    return steps.size > 0 and bool((steps > 0).all() or (steps < 0).all())


def is_even(column: Floats) -> bool:
    """Whether the entries rise or fall in equal steps, with no gap."""
    lattice = find_lattice(column[:, None]) if np.isfinite(column).all() and is_monotonic(column) else None
    return lattice is not None and lattice.shape == column.shape


def _find_axis(column: Floats, exact: bool) -> Placement | None:
    levels, level_of_point = np.unique(column, return_inverse=True)
    if len(levels) < 2 or not -1e150 < levels[0] < levels[-1] < 1e150:
        return None
    # Coordinates that were computed row by row differ in their last bits.
    is_new = np.diff(levels, prepend=-np.inf) > 1e-9 * (levels[-1] - levels[0])
    levels, level_of_point = levels[is_new], (np.cumsum(is_new) - 1)[level_of_point]

    steps, nodes = np.diff(levels), np.arange(len(levels))
    step, error = _fit(nodes, levels)
    rounded = error > _TOLERANCE * step
    if rounded and (exact or not _is_rounding(levels, step, error)):
        usual_step = np.quantile(steps, 0.25, method="lower")
        nodes = np.concatenate([[0], np.cumsum(np.maximum(1, np.rint(steps / usual_step)))]).astype(np.intp)
        step, error = _fit(nodes, levels)
        rounded = False
        if error > _TOLERANCE * step or len(levels) < _LEAST_FILLED_AXIS * (nodes[-1] + 1):
            return None
    return Placement((int(nodes[-1]) + 1,), (float(f"{step:.12g}"),), (nodes[level_of_point],), rounded)


def _fit(nodes: NDArray[np.intp], levels: Floats) -> tuple[float, float]:
    """The least-squares step, and the largest distance of a level from its node."""
    index, position = nodes - nodes.mean(), levels - levels.mean()
    step = float(index @ position / (index @ index))
    return step, float(np.abs(position - step * index).max())


def _is_rounding(levels: Floats, step: float, error: float) -> bool:
    """Whether rounding to the last printed digit explains how uneven the levels are."""
    # Printed to so many significant digits, the largest numbers have the fewest decimals.
    sizes = np.abs(levels)
    largest = sizes[sizes >= 10 ** np.floor(np.log10(sizes.max()))]
    coarsest = largest if len(largest) >= _LEVELS_TO_SHOW_LAST_DIGIT else sizes
    for digit in 10.0 ** -np.arange(16):
        if digit < step and np.allclose(coarsest / digit, np.rint(coarsest / digit), rtol=0, atol=1e-4):
            stays_close = np.abs(np.diff(levels) - step).max() < digit and error <= 0.75 * digit
            return bool(stays_close and step >= _LEAST_DIGITS_PER_STEP * digit)
    return False
