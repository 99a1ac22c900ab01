"""Pinning a field with stationary increments to 0 at the coordinate origin.

Grid samplers draw a field up to a constant. If the origin is a grid point, its value is subtracted. If not,
that value is drawn from its law given the field at up to 256 anchors: all the points of a small grid,
otherwise rings of points that thin out away from the origin. Increments are untouched either way.
"""

import abc
import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid, corners, typical_step
from jaxfields.models.base import Model, VariogramModel, has_variogram
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, float_dtype, matmul, to_device
from jaxfields.numerics.decompositions import solve
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Plan

_MAX_ANCHORS = 256  # their equations then cost less than a draw
# From this many steps away, the covariance of the level with a step is lost in float32's rounding of the variogram.
_FAR = 1000
# With a level this many times a step's standard deviation, float32 rounds the steps by a percent.
_LARGEST_LEVEL = 1e5
Regression = tuple[jax.Array, jax.Array]


@serialisable
class Anchors(NamedTuple):
    indices: jax.Array  # into the flattened grid
    lags: jax.Array  # the distinct lags among the origin, the nearest grid point and the anchors
    lag_of_pair: jax.Array
    remainders: jax.Array | None = None  # what rounding took from the lags, if the origin is far

    @classmethod
    def of(cls, indices: np.ndarray, lags: np.ndarray, lag_of_pair: np.ndarray) -> "Anchors":
        sizes = np.abs(lags).max(axis=1)[lag_of_pair[0]]
        far, wide = sizes[1] > _FAR * sizes[2:].min(initial=np.inf), Wide.of(lags)
        return cls(to_device(indices), wide.high, to_device(lag_of_pair), wide.low if far else None)

    def regression(self, model: VariogramModel, precision: np.dtype) -> Regression:
        lags = self.lags if self.remainders is None else self.lags + self.remainders
        variogram = model.variogram_at(lags)[self.lag_of_pair]
        deviation = jnp.sqrt(2 * variogram[0, 1:])
        covariance = variogram[:1, 1:] + variogram[1:, :1] - variogram[1:, 1:]
        correlation = covariance / deviation[:, None] / deviation[None, :]
        jitter = 100 * np.finfo(precision).eps  # above the rounding of the samples that the weights multiply
        weights = solve(correlation[1:, 1:] + jitter * jnp.eye(len(correlation) - 1), correlation[0, 1:])
        explained = matmul(weights, correlation[0, 1:])
        # Whatever the errors of a numerical variogram do to the weights, the level keeps its variance.
        weights = weights / jnp.sqrt(jnp.maximum(explained, 1))
        return weights * deviation[0] / deviation[1:], safe.sqrt(1 - explained) * deviation[0]


class Pin(Pytree):
    """The grid point nearest to the origin, and anchors unless that point is the origin."""

    nearest: tuple[int, ...] = eqx.field(static=True)
    anchors: Anchors | None

    def __init__(self, grid: Grid) -> None:
        origin = -np.array(grid.origin) / grid.spacing
        nearest = np.clip(np.round(origin), 0, np.array(grid.shape) - 1).astype(int)
        self.nearest = tuple(nearest.tolist())
        self.anchors = None
        if np.abs(origin - nearest).max() > 1e-9 * max(1, np.abs(origin).max()):
            anchors = _anchors(grid.shape, nearest)
            sites = np.concatenate([[nearest, origin], anchors])
            lags = (sites[:, None] - sites[None]).reshape(-1, grid.ndim)
            lags *= np.where(lags[:, :1] < 0, -1, 1)
            lags, lag_of_pair = np.unique(lags, axis=0, return_inverse=True)
            indices = np.ravel_multi_index(tuple(anchors.T), grid.shape)
            self.anchors = Anchors.of(indices, lags * grid.spacing, lag_of_pair.reshape(len(sites), -1))

    def regression(self, model: VariogramModel) -> Regression | None:
        """Weights on the anchors, and the residual standard deviation, of the value at the origin."""
        if self.anchors is None:
            return None
        regress = functools.partial(Anchors.regression, precision=float_dtype())
        if self.anchors.remainders is None:
            return regress(self.anchors, model)
        return in_float64(regress, self.anchors, model)

    def apply(self, field: jax.Array, regression: Regression | None, normal: jax.Array) -> jax.Array:
        field = field - field[self.nearest]
        if self.anchors is None or regression is None:
            return field
        weights, residual = regression
        return field - (matmul(weights, field.ravel()[self.anchors.indices]) + residual * normal)


def _anchors(shape: tuple[int, ...], centre: np.ndarray) -> np.ndarray:
    """Grid indices within ``reach`` steps of the centre at each step 1, 2, 4, …, with the largest reach that fits."""
    best = np.zeros((0, len(shape)), int)
    for reach in range(1, min(max(shape), _MAX_ANCHORS) + 1):
        rings = set()
        for step in 2 ** np.arange(max(shape).bit_length() + 1):
            offsets = step * np.arange(-reach, reach + 1)
            axes = [np.unique(np.clip(c + offsets, 0, n - 1)).tolist() for c, n in zip(centre, shape, strict=True)]
            rings |= set(itertools.product(*axes))
        rings.remove(tuple(centre))
        if reach > 1 and len(rings) > _MAX_ANCHORS:
            break
        best = np.array(sorted(rings), int).reshape(-1, len(shape))
    return best


def level_notices(model: Model, domain: Domain) -> list[Notice]:
    """A notice if the domain is so far from the origin that float32 cannot hold a sample's steps on its level."""
    if float_dtype() == np.float64 or not has_variogram(model):
        return []
    nearest, step = np.clip(0, *corners(domain)), typical_step(domain)
    if not 0 < _FAR * step < np.abs(nearest).max():
        return []
    ratio = float(_level_over_step(model, as_float(nearest), as_float(step * np.eye(domain.ndim))))
    if ratio > _LARGEST_LEVEL:
        text = (
            f"this field is 0 at the origin, and so far from it its level is about {ratio:.0e} times the step "
            "between neighbours, which float32 cannot hold. Move the domain to the origin, which changes only the "
            "level, or turn on jax_enable_x64"
        )
        return [Notice("precision", text)]
    return []


@jit
def _level_over_step(model: VariogramModel, point: jax.Array, steps: jax.Array) -> jax.Array:
    return jnp.sqrt(model.covariance_at(point, point) / (2 * model.variogram_at(steps).max()))


class PinnedPlan(Plan):
    """A plan on a grid whose kernel draws the right increments, and leaves the constant to this class."""

    domain: Grid
    pin: Pin

    @property
    @abc.abstractmethod
    def unpinned_pairs(self) -> int: ...

    @abc.abstractmethod
    def prepare_unpinned(self, model: Any) -> Any: ...

    @abc.abstractmethod
    def draw_unpinned(self, prepared: Any, noise: Noise) -> jax.Array: ...

    @property
    def noise_pairs(self) -> int:
        return self.unpinned_pairs + 1

    def prepare(self, model: Any) -> Any:
        return self.prepare_unpinned(model), self.pin.regression(model)

    def draw(self, prepared: Any, noise: Noise) -> jax.Array:
        field = self.draw_unpinned(prepared[0], noise)
        return self.pin.apply(field, prepared[1], noise.pairs(self.unpinned_pairs, ()).real)
