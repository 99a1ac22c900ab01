"""Where a field is drawn or measured: grids and point sets."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxfields.numerics.arrays import is_concrete
from jaxfields.numerics.checks import POSITIVE, REAL, Bounds, as_count, as_parameter, check_size

MAX_POINTS = 2**27


def per_axis(name: str, value: Any, ndim: int, bounds: Bounds = REAL) -> tuple[float, ...]:
    """One static number for each axis, from one number or ``ndim`` of them."""
    if not is_concrete(value):
        raise TypeError(f"{name} describes the grid, which is static, so it cannot be traced")
    values = np.asarray(as_parameter(name, value, ndim=None), np.float64)
    if values.shape not in ((), (ndim,)):
        raise ValueError(f"{name} must be a number, or one for each of {ndim} axes; got shape {values.shape}")
    bounds.check(name, values)
    return tuple(np.broadcast_to(values, ndim).tolist())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Grid:
    """A regular grid in 1, 2 or 3 dimensions, on which ``field[i, j]`` is at ``origin + (i·dx₀, j·dx₁)``.

    ``spacing`` and ``origin`` are each a number, or one for each axis. A grid is static: it passes through
    ``jax.jit`` as a constant. It holds at most 2²⁷ points.

    >>> Grid((2, 3), spacing=(1.0, 0.5)).points()[1, 2]
    array([1., 1.])
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        origin: float | Sequence[float] = 0.0,
    ) -> None:
        sizes = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
        if not 1 <= len(sizes) <= 3:
            raise ValueError(f"shape must have 1, 2 or 3 sizes; got {shape!r}")
        sizes = tuple(as_count(f"each size in the grid's shape {shape}", size) for size in sizes)
        check_size("the number of grid points", math.prod(sizes), MAX_POINTS)
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", per_axis("spacing", spacing, len(sizes), POSITIVE))
        object.__setattr__(self, "origin", per_axis("origin", origin, len(sizes)))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def axes(self) -> list[np.ndarray]:
        """The coordinates along each axis, in float64."""
        return [o + dx * np.arange(n) for n, dx, o in zip(self.shape, self.spacing, self.origin, strict=True)]

    def points(self) -> np.ndarray:
        """The coordinates of every point, ``(*shape, ndim)``, in float64."""
        return np.stack(np.meshgrid(*self.axes(), indexing="ij", copy=False), axis=-1)


@jax.tree_util.register_static
class Points:
    """A fixed set of points ``(..., d)``, kept in float64 on the host. Equal sets share their plans."""

    def __init__(self, points: Any) -> None:
        if not is_concrete(points):
            raise TypeError(
                "points are static, so they cannot be traced: build jaxfields.plan(model, points) outside "
                "the transformed function, and pass the plan in"
            )
        shape = np.shape(points)
        if len(shape) < 2 or not 1 <= shape[-1] <= 3 or 0 in shape:
            raise ValueError(f"points must have shape (n, d) with n ≥ 1 and d from 1 to 3; got {shape}")
        check_size("the number of points", math.prod(shape[:-1]), MAX_POINTS)
        self._points = np.asarray(as_parameter("points", np.asarray(points), ndim=None))
        REAL.check("points", self._points)
        self.shape: tuple[int, ...] = shape[:-1]
        self.ndim: int = shape[-1]
        self.size: int = math.prod(self.shape)
        self._identity = (shape, hashlib.sha256(np.ascontiguousarray(self._points).data).digest())

    def points(self) -> np.ndarray:
        return self._points

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Points) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"{self.size:,} points in {self.ndim}-D"


Domain: TypeAlias = Grid | Points


def as_domain(where: Any) -> Domain:
    if isinstance(where, Grid | Points):
        return where
    if np.ndim(where) == 0 or (isinstance(where, tuple) and np.ndim(where) == 1):
        raise TypeError(f"where must be a Grid, such as Grid((512, 512)), or points (n, d); got {where!r}")
    return Points(where)
