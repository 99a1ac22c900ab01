"""Pinning a field with stationary increments to 0 at the coordinate origin.

Grid samplers draw a field up to a constant. If the origin is a grid point, its value is subtracted. If not,
that value is drawn from its law given the field at up to 256 anchors: all the points of a small grid,
otherwise rings of points that thin out away from the origin. Increments are untouched either way.
"""

import abc
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.base import VariogramModel
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import matmul, to_device
from jaxfields.numerics.decompositions import solve
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Plan

_MAX_ANCHORS = 256


class Anchors(NamedTuple):
    indices: jax.Array  # into the flattened grid
    lags: jax.Array  # the distinct lags among the origin, the nearest grid point and the anchors
    lag_of_pair: jax.Array


class Pin(eqx.Module):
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
            tables = indices, lags * grid.spacing, lag_of_pair.reshape(len(sites), -1)
            self.anchors = Anchors(*map(to_device, tables))

    def regression(self, model: VariogramModel) -> tuple[jax.Array, jax.Array] | None:
        """Weights on the anchors, and the residual standard deviation, of the value at the origin."""
        if self.anchors is None:
            return None
        variogram = model.variogram_at(self.anchors.lags)[self.anchors.lag_of_pair]
        deviation = jnp.sqrt(2 * variogram[0, 1:])
        covariance = variogram[:1, 1:] + variogram[1:, :1] - variogram[1:, 1:]
        correlation = covariance / deviation[:, None] / deviation[None, :]
        jitter = 100 * jnp.finfo(correlation.dtype).eps * jnp.eye(len(correlation) - 1)
        weights = solve(correlation[1:, 1:] + jitter, correlation[0, 1:])
        residual = safe.sqrt(1 - matmul(weights, correlation[0, 1:]))
        return weights * deviation[0] / deviation[1:], residual * deviation[0]

    def apply(self, field: jax.Array, regression: Any, normal: jax.Array) -> jax.Array:
        field = field - field[self.nearest]
        if self.anchors is None:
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
