"""Where a field is drawn or measured: grids and point sets."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.checks import POSITIVE, REAL, Bounds, as_count, as_parameter, check_size
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import is_concrete
from jaxfields.numerics.trees import replace

MAX_POINTS = 2**27  # a torus of twice the side then still has a 32-bit index
_MOST_STORED = 2**42  # 16 TB of float32


def per_axis(name: str, value: object, ndim: int, bounds: Bounds = REAL) -> tuple[float, ...]:
    """One static number for each axis, from one number or ``ndim`` of them."""
    if not is_concrete(value):
        raise TypeError(f"{name} describes the grid, which is static, so it cannot be traced")
    values = np.asarray(as_parameter(name, value, ndim=None), np.float64)
    if values.shape not in ((), (ndim,)):
        raise ValueError(f"{name} must be a number, or one for each of {ndim} axes; got shape {values.shape}")
    bounds.check(name, values)
    return tuple(np.broadcast_to(values, ndim).tolist())


@serialisable
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Grid:
    """A regular grid in 1, 2 or 3 dimensions, on which ``field[i, j]`` is at ``origin + (i·dx₀, j·dx₁)``.

    ``spacing`` and ``origin`` are each a number, or one for each axis. A grid is static: it passes through
    ``jax.jit`` as a constant. One array holds at most 2²⁷ of its points; `write_field` takes larger grids.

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
        check_size("the number of grid points", math.prod(sizes), _MOST_STORED)
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", per_axis("spacing", spacing, len(sizes), POSITIVE))
        object.__setattr__(self, "origin", per_axis("origin", origin, len(sizes)))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.shape, self.spacing, self.origin)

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
        check_fits_memory(self)
        return np.stack(np.meshgrid(*self.axes(), indexing="ij", copy=False), axis=-1)


@serialisable
@jax.tree_util.register_static
class Points:
    """A fixed set of points ``(..., d)``, kept in float64 on the host. Equal sets share their plans."""

    def __init__(self, points: ArrayLike) -> None:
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
        self.nbytes: int = self._points.nbytes
        self._identity = (shape, hashlib.sha256(np.ascontiguousarray(self._points).data).digest())
        self._check_rounding(np.asarray(points).dtype)

    def _check_rounding(self, dtype: np.dtype) -> None:
        """Warn of map coordinates that came in float32, and so have lost the distances between neighbours."""
        if dtype.kind != "f" or dtype.itemsize >= 8:
            return
        low, high = self.corners
        rounding = float(np.spacing(np.abs(self.corners).max().astype(dtype)))
        # Whole numbers are exact, and near the origin a move would not help.
        far = np.abs(low + high).max() > 20 * (high - low).max() > 0
        if far and rounding > 1e-3 * typical_step(self) and (rounding > 1 or (self._points % 1).any()):
            text = (
                f"the points are in {dtype}, which rounds them to steps of {rounding:.2g} this far from the origin. "
                "Pass a float64 NumPy array, or subtract a corner from them first"
            )
            warn(Notice("precision", text))

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """The least and the greatest coordinate on each axis, ``(2, d)``."""
        # Column by column, since NumPy is slow to reduce an array with so short a last axis.
        return np.array([(axis.min(), axis.max()) for axis in np.moveaxis(self._points, -1, 0)]).T

    def points(self) -> np.ndarray:
        return self._points

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return type(self), (self._points,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Points) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"{self.size:,} points in {self.ndim}-D"


Domain: TypeAlias = Grid | Points


def corners(domain: Domain) -> np.ndarray:
    """The least and the greatest coordinate on each axis, ``(2, d)``."""
    if isinstance(domain, Points):
        return domain.corners
    return np.outer([0, 1], (np.array(domain.shape) - 1) * domain.spacing) + domain.origin


def typical_step(domain: Domain) -> float:
    """A grid's shortest step, or that of a grid with as many points in the same box. It is 0 for one point."""
    if isinstance(domain, Grid):
        return min((step for step, size in zip(domain.spacing, domain.shape, strict=True) if size > 1), default=0.0)
    # A box thinner than the step counts as flat.
    sides = np.sort(np.ptp(domain.corners, axis=0))[::-1]
    return float(((np.cumprod(sides) / domain.size) ** (1 / np.arange(1, domain.ndim + 1))).max())


def points_at(domain: Domain, flat: np.ndarray) -> np.ndarray:
    """The points ``(..., d)`` that have these flat indices."""
    if isinstance(domain, Grid):
        return domain.origin + np.stack(np.unravel_index(flat, domain.shape), axis=-1) * domain.spacing
    return domain.points().reshape(-1, domain.ndim)[flat]


def at_origin(domain: Domain) -> Domain:
    """The domain moved so that its least corner is the origin."""
    if isinstance(domain, Grid):
        return Grid(domain.shape, domain.spacing)
    return Points(domain.points() - domain.corners[0])


def check_fits_memory(domain: Domain) -> None:
    check_size("the number of grid points", domain.size, MAX_POINTS, "write_field draws a larger field tile by tile")


def as_domain(where: Domain | ArrayLike) -> Domain:
    if isinstance(where, Grid | Points):
        check_fits_memory(where)
        return where
    if np.ndim(where) == 0 or (isinstance(where, tuple) and np.ndim(where) == 1):
        raise TypeError(f"where must be a Grid, such as Grid((512, 512)), or points (n, d); got {where!r}")
    return Points(where)


def rounded_up(grid: Grid) -> Grid:
    """A series or an image, lengthened to one of a few sizes in each octave, so that shapes can share a program."""

    def rounded(size: int) -> int:
        octave = 1 << (size - 1).bit_length()
        step = max(octave // (8 if octave <= 1024 else 16), 8)
        return size if size <= 16 or size == octave // 2 + 1 else -(-size // step) * step

    return grid if grid.ndim > 2 else replace(grid, shape=tuple(map(rounded, grid.shape)))


def pseudo_polar_grid(size: int) -> np.ndarray:
    """Points ``(2 · size, 2 · size + 1, 2)`` in the square [−1, 1]², evenly spaced on lines through the origin.

    The lines cross the square's sides at equal steps, in order of angle from −π/4 (Averbuch, Coifman, Donoho, Israeli
    and Shkolnisky, 2008). The coordinates are rational, so turning bands draw a field there with no rounding.

    >>> pseudo_polar_grid(2)[:, -1].tolist()
    [[1.0, -1.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]
    """
    size = as_count("size", size)
    check_size("the number of points", 2 * size * (2 * size + 1), MAX_POINTS)
    return pseudo_polar_ends(size)[:, None] * np.linspace(-1, 1, 2 * size + 1)[:, None]


def pseudo_polar_ends(size: int) -> np.ndarray:
    """``(2 · size, 2)``: where each line of `pseudo_polar_grid` leaves the square."""
    slopes = 2 * np.arange(size) / size - 1
    return np.concatenate([np.column_stack([np.ones(size), slopes]), np.column_stack([0 - slopes, np.ones(size)])])
