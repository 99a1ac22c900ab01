"""Local parameters: a number, an array on a grid, or a callable of points ``(..., d)``."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from typing_extensions import TypeAliasType

from jaxfields.domains import Grid
from jaxfields.numerics.arrays import Array, ArrayLike, as_float
from jaxfields.numerics.checks import Bounds, as_parameter
from jaxfields.numerics.functions import VECTORS, Signature, UserFunction
from jaxfields.numerics.special import wrap_angle
from jaxfields.numerics.tracing import eagerly, is_given

Map: TypeAlias = Array | UserFunction
MapLike = TypeAliasType("MapLike", ArrayLike | Callable[..., ArrayLike])
Result = TypeVar("Result")
Where: TypeAlias = Grid | Array  # or points (..., d)
IN_THE_PLANE = VECTORS[1:2]
ONE_POINT: tuple[Signature, ...] = (((2,),),)  # as a warp is called
_ROUNDING = 1e-3  # of a pixel: how far outside its grid an array still holds


def as_map(name: str, value: MapLike, bounds: Bounds, signatures: Sequence[Signature] = VECTORS) -> Map:
    if callable(value):
        return UserFunction.of(value, signatures)
    array = as_parameter(name, value, ndim=None)
    if array.size == 0:
        raise ValueError(f"{name} must not be empty; got shape {array.shape}")
    bounds.check(name, array)
    return array


def as_grid(grid: object) -> Grid | None:
    if grid is not None and not isinstance(grid, Grid):
        raise TypeError(f"grid must be the Grid that array parameters lie on; got {grid!r}")
    return grid


def is_array(parameter: Map) -> TypeGuard[Array]:
    return not callable(parameter) and np.ndim(parameter) > 0


def is_constant(parameter: Map) -> bool:
    return not callable(parameter) and np.ndim(parameter) == 0


def points_of(where: Where) -> jax.Array:
    if isinstance(where, Grid):
        # Without the barrier XLA would evaluate every callable while compiling, which takes seconds.
        axes = jax.lax.optimization_barrier([as_float(axis) for axis in where.axes()])
        return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)
    return as_float(where)


def call(name: str, function: Callable[..., ArrayLike], points: jax.Array, *args: Array) -> jax.Array:
    """A user's function at ``points``, with one value for each."""
    values, shape = as_float(function(points, *args)), points.shape[:-1]
    if values.shape not in ((), shape) and not (values.shape == points.shape and points.shape[-1] == 1):
        raise ValueError(f"{name} must map points of shape {points.shape} to shape {shape}; got {values.shape}")
    return values.reshape(shape) if values.shape else _spread(values, shape)


def _spread(value: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    # XLA would move a plain broadcast through a long formula one step at a time, and complain of the passes.
    return jax.lax.optimization_barrier(jnp.broadcast_to(value, shape))


def evaluate(name: str, parameter: Map, grid: Grid | None, where: Where, angular: bool = False) -> jax.Array:
    """The parameter at each point. An ``angular`` one is interpolated modulo π."""
    if is_array(parameter) and isinstance(where, Grid) and where == grid:
        return as_float(parameter)
    points = points_of(where)
    if callable(parameter):
        return call(name, parameter, points)
    if is_constant(parameter):
        return _spread(as_float(parameter), points.shape[:-1])
    grid = require_grid(name, grid)
    if isinstance(where, Grid):  # float32 cannot hold map coordinates, so the origins are subtracted on the host
        offsets = points_of(Grid(where.shape, where.spacing, np.subtract(where.origin, grid.origin).tolist()))
    else:
        offsets = points - as_float(grid.origin)
    return _interpolate(as_float(parameter), grid, offsets, angular)


def require_grid(name: str, grid: Grid | None) -> Grid:
    if grid is None:
        raise ValueError(f"{name} is an array, so to use it at points give its grid, as in grid=Grid(shape, spacing)")
    return grid


def _interpolate(array: jax.Array, grid: Grid, offsets: jax.Array, angular: bool) -> jax.Array:
    """Linear along each axis, and NaN outside the grid. Further axes of the array are carried along."""
    carried = (..., *[None] * (array.ndim - grid.ndim))
    pixels = [offsets[..., axis] / grid.spacing[axis] for axis in range(grid.ndim)]
    inside = math.prod(_within(pixel, size) for pixel, size in zip(pixels, grid.shape, strict=True))
    pixels = [jnp.clip(pixel, 0, size - 1) for pixel, size in zip(pixels, grid.shape, strict=True)]
    nearest = array[tuple(jnp.round(pixel).astype(int) for pixel in pixels)]
    total = nearest
    for corner in itertools.product((0, 1), repeat=grid.ndim):
        indices = [jnp.floor(pixel) + step for pixel, step in zip(pixels, corner, strict=True)]
        share = jnp.asarray(math.prod(1 - abs(pixel - index) for pixel, index in zip(pixels, indices, strict=True)))
        change = array.at[tuple(index.astype(int) for index in indices)].get(mode="clip") - nearest
        total = total + share[carried] * (wrap_angle(change) if angular else change)
    return jnp.where(jnp.asarray(inside, bool)[carried], total, jnp.nan)


def _within(pixel: Array, size: int) -> Array:
    slack = _ROUNDING + 1e-6 * size
    return (pixel >= -slack) & (pixel <= size - 1 + slack)


def check_shape(name: str, parameter: Map, grid: Grid, carried: int = 0) -> None:
    """An array must have the grid's shape, and then at most ``carried`` more axes."""
    if is_array(parameter) and (parameter.shape[: grid.ndim] != grid.shape or parameter.ndim > grid.ndim + carried):
        raise ValueError(
            f"{name} must be a number, a callable or an array of the grid's shape {grid.shape}; "
            f"got shape {parameter.shape}"
        )


def check_covers(name: str, grid: Grid, where: Where) -> None:
    if not is_given(where):
        return
    axes = (
        [axis[[0, -1]] for axis in where.axes()] if isinstance(where, Grid) else np.moveaxis(np.asarray(where), -1, 0)
    )
    for axis, (values, own) in enumerate(zip(axes, grid.axes(), strict=True)):
        if not _within((np.asarray(values) - own[0]) / grid.spacing[axis], len(own)).all():
            raise ValueError(
                f"{name} is an array that covers [{own[0]:g}, {own[-1]:g}] along axis {axis}; "
                f"got points in [{np.min(values):g}, {np.max(values):g}]"
            )


def known(function: Callable[..., Result], *args: object) -> Result | None:
    """``function(*args)`` on the host, now, even under a caller's jit; ``None`` if it depends on a traced value."""
    if not is_given(args):
        return None
    with eagerly():
        return jax.tree.map(np.asarray, function(*args))
