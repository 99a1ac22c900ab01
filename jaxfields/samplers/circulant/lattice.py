"""The lattice on which a grid's points fall, in the coordinates ``x·θ_k``."""

import math
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np

from jaxfields.domains import Grid
from jaxfields.numerics.cache import cached
from jaxfields.numerics.serialisation import serialisable
from jaxfields.samplers.base import Declined

_MAX_DENOMINATOR = 8  # the lattice's side is then already up to 15 times the grid's


@serialisable
class Coordinate(NamedTuple):
    """``x·θ = unit · (strides · index) + constant``, for eigenvector ``number``. It spans ``steps`` units."""

    number: int
    unit: float
    strides: tuple[int, ...]
    steps: int


@cached(most=32)
def coordinates(grid: Grid, eigenvectors: tuple[tuple[float, ...], ...] | None) -> tuple[Coordinate, ...]:
    """The coordinates that vary over the grid, or one that does not if it is a single point."""
    basis = np.eye(grid.ndim) if eigenvectors is None else np.array(eigenvectors)
    reach = np.array(grid.shape) - 1
    found = []
    for number, row in enumerate(basis * grid.spacing * (reach > 0)):
        if not row.any():
            continue
        largest = np.abs(row).max()
        fractions = [Fraction(ratio).limit_denominator(_MAX_DENOMINATOR) for ratio in row / largest]
        if not np.allclose(np.array(fractions, float), row / largest, rtol=2e-7, atol=0):
            raise Declined(
                f"eigenvectors times the spacing must be in ratios of integers up to {_MAX_DENOMINATOR}, such as "
                f"(2, 1); got {row.tolist()}"
            )
        common = math.lcm(*(fraction.denominator for fraction in fractions))
        strides = tuple(int(fraction * common) for fraction in fractions)
        found.append(Coordinate(number, float(largest / common), strides, int(np.abs(strides) @ reach)))
    return tuple(found) or (Coordinate(0, 1.0, (0,) * grid.ndim, 1),)


def on_grid(field: jax.Array, lattice: tuple[Coordinate, ...], shape: tuple[int, ...]) -> jax.Array:
    """The values at a grid's points of a field on its lattice."""
    if np.array_equal([coordinate.strides for coordinate in lattice], np.eye(len(shape))):
        return field
    grid = [jax.lax.broadcasted_iota(np.int32, shape, axis) for axis in range(len(shape))]
    indices = (
        sum(stride * (index if stride >= 0 else index - size + 1) for stride, index, size in parts)
        for parts in (zip(coordinate.strides, grid, shape, strict=True) for coordinate in lattice)
    )
    return field[tuple(indices)]
