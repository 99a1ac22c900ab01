"""Where a window lies on the lattice of an unbounded field."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid, per_axis
from jaxfields.numerics.arrays import ArrayLike, as_float, to_device
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import is_concrete

MAX_INDEX = 2**28  # steps from the origin, along each axis
_ON_LATTICE = 1e-3  # of a step


@serialisable
class WindowOrigin(NamedTuple):
    start: jax.Array  # (d,): the lattice index of its first point
    valid: jax.Array  # false if a traced origin is off the lattice or out of range
    relative: jax.Array

    @classmethod
    def at(cls, grid: Grid, origin: ArrayLike, relative: bool = False) -> Self:
        if is_concrete(origin):
            start = first_index(grid, per_axis("origin", np.asarray(origin, np.float64), grid.ndim))
            return cls(to_device(start), to_device(True), to_device(bool(relative)))
        given = jnp.asarray(origin)
        if given.shape not in ((), (grid.ndim,)):
            raise ValueError(f"origin must be a number, or one for each of {grid.ndim} axes; got shape {given.shape}")
        given = jax.lax.stop_gradient(jnp.broadcast_to(given, grid.ndim))
        steps = as_float(given) / as_float(grid.spacing)
        valid = (steps >= -MAX_INDEX) & (steps <= MAX_INDEX - np.array(grid.shape))
        if jnp.issubdtype(given.dtype, np.integer) and all(step % 1 == 0 and step < MAX_INDEX for step in grid.spacing):
            index, rest = jnp.divmod(given, np.array(grid.spacing, np.int32))
            return cls(index.astype(np.int32), (valid & (rest == 0)).all(), jnp.asarray(relative))
        # A float that can no longer tell neighbouring points apart names none of them.
        slack = _ON_LATTICE + 2 * jnp.finfo(steps.dtype).eps * jnp.abs(steps)
        valid &= (jnp.abs(steps - jnp.round(steps)) <= slack) & (slack < 0.5)
        return cls(jnp.round(steps).astype(np.int32), valid.all(), jnp.asarray(relative))


def first_index(grid: Grid, origin: tuple[float, ...]) -> np.ndarray:
    """The lattice index of a grid of this shape and spacing at ``origin``, if all of it is on the lattice."""
    steps = np.divide(origin, grid.spacing)
    if (steps < -MAX_INDEX).any() or (steps + grid.shape > MAX_INDEX).any():
        raise ValueError(
            f"an unbounded field reaches {MAX_INDEX:,} steps from 0, and a window at {origin} goes beyond that"
        )
    if (np.abs(steps - steps.round()) > _ON_LATTICE + 1e-7 * np.abs(steps).clip(max=1e6)).any():
        raise ValueError(
            f"the origin {origin} is off the lattice: it must be a whole multiple of the spacing {grid.spacing}"
        )
    return steps.round().astype(np.int32)
