"""A Hurst index that varies in space, by interpolation between fields drawn from one noise at a few levels of H.

At each frequency the field is ``‖ξ‖^−H`` times the same noise, which is analytic in H. So a polynomial through
Chebyshev levels converges geometrically, and its error is relative at every scale: it adds no roughness.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.local.harmonisable import Harmonisable, Sites
from jaxfields.models.local.maps import is_constant
from jaxfields.numerics.arrays import as_float, nan_unless
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Plan, Request

_WIDEST = 0.45  # half the range of H that the number of levels allows for
_LEAST_TOLERANCE = 5e-3  # the default of "auto"


class Prepared(NamedTuple):
    model: Harmonisable
    sites: Sites
    gain: jax.Array
    hursts: jax.Array  # (levels,)
    levels: Any  # what `prepare_level` gives for each


def _lengths(grid: Grid) -> tuple[float, float]:
    """The shortest and the longest length that matter to the field on this grid."""
    farthest = math.hypot(*(abs(axis[[0, -1]]).max() for axis in grid.axes()))
    diagonal = math.hypot(*np.multiply(grid.shape, grid.spacing))
    return min(grid.spacing) / math.pi, max(farthest, diagonal)


def level_count(grid: Grid, error: float) -> int:
    """How many levels interpolate ``length^H`` to this error, for every length on the grid."""
    shortest, longest = _lengths(grid)
    rate = _WIDEST * math.log(longest / shortest) / 4
    return next(count for count in range(5, 99) if 2 * rate**count / math.factorial(count) < error)


def refuse_strict_tolerance(request: Request) -> None:
    if request.tolerance is not None and request.tolerance < _LEAST_TOLERANCE:
        raise Declined("a local model has no variogram to hold it to a tolerance by")


def _position(hurst: jax.Array) -> jax.Array:
    """The variable of interpolation. A unit field goes as ``√(H (1 − H))``, which is smooth in it."""
    return jnp.arcsin(jnp.sqrt(hurst))


class LevelsPlan(Plan):
    """Subclasses draw the model's unit field at one Hurst index."""

    domain: Grid
    count: int = eqx.field(static=True)

    @abc.abstractmethod
    def prepare_level(self, hurst: jax.Array) -> Any: ...

    @abc.abstractmethod
    def draw_level(self, level: Any, model: Any, sites: Sites, noise: Noise) -> jax.Array: ...

    def check(self, model: Harmonisable) -> None:
        model.placed_on(self.domain)._check_at(self.domain)

    def prepare(self, model: Harmonisable) -> Prepared:
        return self.prepare_at(model, self._chebyshev_levels)

    def prepare_at(self, model: Harmonisable, choose: Callable[[jax.Array, jax.Array], jax.Array]) -> Prepared:
        """``choose(low, high)`` gives the levels for a Hurst index that varies between these."""
        model = model.placed_on(self.domain)
        sites = model._sites(self.domain)
        if is_constant(model.hurst):
            hursts = sites["hurst"].ravel()[:1]
        else:
            # The result hardly depends on where the levels lie, so they need no gradient.
            fixed = jax.lax.stop_gradient(sites["hurst"])
            hursts = choose(fixed.min(), fixed.max())
        gain = nan_unless(~jnp.isnan(sites["hurst"]).any(), model._gain(sites))
        return Prepared(model, sites, gain, hursts, jax.lax.map(self.prepare_level, hursts))

    def _chebyshev_levels(self, low: jax.Array, high: jax.Array) -> jax.Array:
        # A little wider, so that a flat map still has distinct levels and a gradient.
        start, end = 0.97 * _position(low), math.pi / 2 - 0.97 * (math.pi / 2 - _position(high))
        fractions = (1 + np.polynomial.chebyshev.chebpts1(self.count)) / 2
        return jnp.sin(start + (end - start) * as_float(fractions)) ** 2

    def draw(self, prepared: Prepared, noise: Noise) -> jax.Array:
        model, sites, gain, hursts, levels = prepared
        if len(hursts) == 1:
            return gain * self.draw_level(jax.tree.map(lambda part: part[0], levels), model, sites, noise)
        position, nodes = _position(sites["hurst"]), _position(hursts)
        # Dividing each level by middle^H halves the range of lengths that the polynomial must follow.
        log_middle = math.log(math.prod(_lengths(self.domain))) / 2

        @jax.checkpoint
        def share(index: jax.Array) -> jax.Array:
            others = jnp.roll(nodes, -index)
            lagrange = math.prod((position - others[k]) / (others[0] - others[k]) for k in range(1, len(nodes)))
            return lagrange * jnp.exp((sites["hurst"] - hursts[index]) * log_middle)

        def add(field: jax.Array, level: tuple[jax.Array, Any]) -> tuple[jax.Array, None]:
            return field + share(level[0]) * self.draw_level(level[1], model, sites, noise), None

        return gain * jax.lax.scan(add, jnp.zeros(self.domain.shape), (jnp.arange(len(nodes)), levels))[0]
