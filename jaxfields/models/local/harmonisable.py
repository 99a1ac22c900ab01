"""Fields ``X(x) = ∫ (e^{ix·ξ} − 1) C(x, ξ) ‖ξ‖^(−h(x) − d/2) dW(ξ)``: at each x, the value of its tangent field.

Each is ``gain(x) · U(x, h(x))``, where the unit fields U(·, H) come from one noise. Samplers draw U at a few
levels of H.
"""

import abc
import functools
import math
from collections.abc import Mapping
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid
from jaxfields.models.local import maps
from jaxfields.models.local.base import LocalModel
from jaxfields.models.local.maps import Map, Where
from jaxfields.numerics.arrays import Array, Numbers, nan_unless
from jaxfields.numerics.checks import Bounds
from jaxfields.numerics.functions import UserFunction
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_given
from jaxfields.numerics.trees import replace

# The parameters' values at some points, by name, and the "points" themselves. Leading axes index the points.
Sites: TypeAlias = dict[str, jax.Array]


class Harmonisable(LocalModel):
    """Subclasses declare their local parameters, ``hurst`` among them, in ``_ranges``."""

    hurst: eqx.AbstractVar[Map]
    grid: eqx.AbstractVar[Grid | None]
    _ranges: ClassVar[Mapping[str, Bounds]]
    _pairs_at_once: ClassVar[int] = 2**8  # whose quadrature nodes stay in cache

    def __check_init__(self) -> None:
        shapes = {name: np.shape(getattr(self, name)) for name in self._arrays()}
        ndim = self.ndim or len(next(iter(shapes.values()), ()))
        if self.grid is not None and self.grid.ndim != ndim:
            raise ValueError(f"grid must be {ndim}-D; got {self.grid!r}")
        for name, shape in shapes.items():
            if not ndim <= len(shape) <= min(3, ndim + self._carried(name)):
                raise ValueError(f"{name} must have one axis for each of the grid's; got shape {shape}")
            grid = self.grid or Grid(next(iter(shapes.values()))[:ndim])
            maps.check_shape(name, getattr(self, name), grid, self._carried(name))

    def _arrays(self) -> list[str]:
        return [name for name in self._ranges if maps.is_array(getattr(self, name))]

    def _carried(self, name: str) -> int:
        """How many axes an array may have beyond the grid's."""
        return 0

    def placed_on(self, where: Where | Domain) -> Self:
        if self.grid is not None or not self._arrays() or not isinstance(where, Grid):
            return self
        for name in self._arrays():
            maps.check_shape(name, getattr(self, name), where, self._carried(name))
        placed = replace(self, grid=where)
        placed.__check_init__()
        return placed

    def check(self) -> None:
        for name, bounds in self._ranges.items():
            if not callable(getattr(self, name)):
                bounds.check(name, getattr(self, name))

    def transformed(self, to_real: bool) -> Self:
        ranges = {name: bounds for name, bounds in self._ranges.items() if not callable(getattr(self, name))}
        fields = {
            name: (bounds.to_real if to_real else bounds.from_real)(getattr(self, name))
            for name, bounds in ranges.items()
        }
        return replace(self, **fields)

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        name = list(self._ranges)[-1]  # the scale or the amplitude
        size = getattr(self, name)
        return self if callable(size) else replace(self, **{name: size * jnp.exp(log_gain)})

    @hook
    def has_callable(self) -> bool:
        return any(callable(getattr(self, name)) for name in self._ranges)

    @hook
    def pairs_at_once(self) -> int:
        """How many pairs of sites `unit_covariance` should be vectorised over."""
        return self._pairs_at_once

    def check_at(self, where: Where) -> None:
        for name in self._ranges:
            self.extremes(name, where)

    @hook
    def extremes(self, name: str, where: Where) -> Array | None:
        """A parameter's least and greatest value, checked; ``None`` if they are traced."""
        parameter = getattr(self, name)
        if callable(parameter):
            extremes: Array | None = maps.known(functools.partial(_extremes, name), parameter, where)
        else:
            if maps.is_array(parameter):
                maps.check_covers(name, maps.require_grid(name, self.grid), where)
            values = np.asarray(parameter) if is_given(parameter) else None
            extremes = None if values is None else np.array([values.min(), values.max()])
        if extremes is not None:
            self._ranges[name].check(name, extremes)
        return extremes

    def _local(self, name: str, where: Where) -> jax.Array:
        values = maps.evaluate(name, getattr(self, name), self.grid, where, angular=name == "angle")
        return nan_unless(self._ranges[name].contains(values), values)

    @hook
    def sites_at(self, where: Where) -> Sites:
        """The parameters at each point; NaN if they are out of range."""
        return {"points": maps.points_of(where)} | {name: self._local(name, where) for name in self._ranges}

    @hook
    @abc.abstractmethod
    def gain_at(self, sites: Sites) -> jax.Array:
        """The factor from the unit field to the model."""

    @hook
    @abc.abstractmethod
    def unit_covariance(self, a: Sites, b: Sites) -> jax.Array:
        """Of U at one site and U at another, each with its own Hurst index."""

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        sites = [self.sites_at(points.reshape(-1, points.shape[-1])) for points in (x, y)]
        gains = [self.gain_at(part) for part in sites]

        def pairs(indices: jax.Array) -> jax.Array:
            i, j = indices.T
            return gains[0][i] * gains[1][j] * jax.vmap(self.unit_covariance)(take(sites[0], i), take(sites[1], j))

        indices = jnp.broadcast_arrays(*(jnp.arange(math.prod(p.shape[:-1])).reshape(p.shape[:-1]) for p in (x, y)))
        return map_rows(pairs, jnp.stack(indices, -1).reshape(-1, 2), self._pairs_at_once).reshape(indices[0].shape)


def take(sites: Sites, index: Array) -> Sites:
    return {name: values[index] for name, values in sites.items()}


def flatten(sites: Sites) -> Sites:
    """The sites with one leading axis."""
    return {name: values.reshape(-1, *values.shape[sites["hurst"].ndim :]) for name, values in sites.items()}


@functools.partial(jit, static_argnums=0)
def _extremes(name: str, function: UserFunction, where: Where) -> jax.Array:
    values = maps.call(name, function, maps.points_of(where))
    return jnp.where(jnp.isnan(values).any(), jnp.nan, jnp.stack([values.min(), values.max()]))
