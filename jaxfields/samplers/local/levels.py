"""A Hurst index that varies in space, by interpolation between fields drawn from one noise at a few levels of H.

At each frequency the field is ``‖ξ‖^−H`` times the same noise, which is analytic in H. So a polynomial through
Chebyshev levels converges geometrically, and its error is relative at every scale: it adds no roughness.
"""

import abc
import functools
import math
import operator
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfields.domains import Grid, corners, typical_step
from jaxfields.models.base import Model
from jaxfields.models.local.harmonisable import Harmonisable, Sites, take
from jaxfields.models.local.maps import is_constant
from jaxfields.numerics.arrays import as_float, float_dtype, nan_unless, to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.double import in_float64
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import JittedFunction
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Request
from jaxfields.samplers.error_estimate import ApproximatePlan, probe_pixels
from jaxfields.samplers.family import Family
from jaxfields.samplers.local import level_correlation

_WIDEST = 0.45  # half the range of H that the number of levels allows for
_LEAST_TOLERANCE = 5e-3  # the default of "auto"
# With a level this many times a step's standard deviation, float32's rounding shows in the steps along stripes.
_LARGEST_LEVEL = 2e4
_COARSEST_ROUNDING = 0.01  # of a step: what float32 may do to the points that a callable is given
Level = TypeVar("Level")


class Layers(NamedTuple):
    model: Harmonisable
    sites: Sites
    gain: jax.Array
    hursts: jax.Array  # (levels,)
    levels: PyTree  # what `prepare_level` gives for each
    needed: jax.Array | None = None  # for turning bands, the bands that matter at some pixel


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
        raise Declined("a local model has no variogram to hold it to a tolerance below the default")


def _position(hurst: jax.Array) -> jax.Array:
    """The variable of interpolation. A unit field goes as ``√(H (1 − H))``, which is smooth in it."""
    return jnp.arcsin(jnp.sqrt(hurst))


class LevelsPlan(ApproximatePlan, Generic[Level]):
    """Subclasses draw the model's unit field at one Hurst index."""

    domain: Grid
    count: int = eqx.field(static=True)
    _levels_share_work: ClassVar[bool] = False  # so much that they are faster drawn together, out of cache

    @property
    @abc.abstractmethod
    def level_pairs(self) -> int:
        """How many pairs of normals `draw_unit` reads."""

    @property
    @abc.abstractmethod
    def slope_count(self) -> int:
        """How many random slopes it has."""

    @abc.abstractmethod
    def prepare_level(self, hurst: jax.Array) -> Level: ...

    @abc.abstractmethod
    def draw_unit(self, level: Level, prepared: Layers, noise: Noise) -> jax.Array: ...

    @abc.abstractmethod
    def drawn_covariance(self, model: Harmonisable, a: Sites, b: Sites, exact: jax.Array) -> jax.Array:
        """The unit field's covariance in samples, where the model's is ``exact``. Sites here hold their "pixels"."""

    @property
    def noise_pairs(self) -> int:
        return self.level_pairs + level_correlation.extra_pairs(self.slope_count)

    def draw_level(self, hurst: jax.Array, level: Level, prepared: Layers, noise: Noise) -> jax.Array:
        return self.draw_unit(
            level, prepared, level_correlation.LevelNoise(noise, self.level_pairs, self.slope_count, hurst)
        )

    def error(self, model: Model, tolerance: float) -> float:
        return self.measured(_measure, model.placed_on(self.domain))

    def accuracy_warnings(self, family: Family[Harmonisable]) -> list[Notice]:
        return _lost_digits(family, self.domain) + super().accuracy_warnings(family)

    def remedy(self) -> str:
        return (
            'let H change more slowly and keep the origin on the grid, or use method="cholesky" on up to 5,000 points. '
            "To accept the error, give jaxfields.plan a larger tolerance"
        )

    def prepare(self, model: Harmonisable) -> Layers:
        return self.prepare_at(model, self._chebyshev_levels)

    def prepare_at(self, model: Harmonisable, choose: Callable[[jax.Array, jax.Array], jax.Array]) -> Layers:
        """``choose(low, high)`` gives the levels for a Hurst index that varies between these."""
        model = model.placed_on(self.domain)
        sites = model.sites_at(self.domain)
        if is_constant(model.hurst):
            hursts = sites["hurst"].ravel()[:1]
        else:
            hursts = choose(sites["hurst"].min(), sites["hurst"].max())
        gain = nan_unless(~jnp.isnan(sites["hurst"]).any(), model.gain_at(sites))
        return Layers(model, sites, gain, hursts, jax.lax.map(self.prepare_level, hursts))

    def _chebyshev_levels(self, low: jax.Array, high: jax.Array) -> jax.Array:
        # The interpolant hardly depends on where these levels lie, so they need no gradient.
        low, high = jax.lax.stop_gradient((low, high))
        # A little wider, so that a flat map still has distinct levels and a gradient.
        start, end = 0.97 * _position(low), math.pi / 2 - 0.97 * (math.pi / 2 - _position(high))
        fractions = (1 + np.polynomial.chebyshev.chebpts1(self.count)) / 2
        return jnp.sin(start + (end - start) * as_float(fractions)) ** 2

    def draw(self, prepared: Layers, noise: Noise) -> jax.Array:
        _, sites, gain, hursts, levels, _ = prepared
        if len(hursts) == 1:
            return gain * self.draw_level(hursts[0], jax.tree.map(lambda part: part[0], levels), prepared, noise)
        position, nodes = _position(sites["hurst"]), _position(hursts)
        # Dividing each level by middle^H halves the range of lengths that the polynomial must follow.
        log_middle = math.log(math.prod(_lengths(self.domain))) / 2

        @jax.checkpoint
        def share(index: jax.Array) -> jax.Array:
            others = jnp.roll(nodes, -index)
            lagrange = math.prod((position - others[k]) / (others[0] - others[k]) for k in range(1, len(nodes)))
            return lagrange * jnp.exp((sites["hurst"] - hursts[index]) * log_middle)

        def part(index: jax.Array, level: Level) -> jax.Array:
            return share(index) * self.draw_level(hursts[index], level, prepared, noise)

        items = jnp.arange(len(nodes)), levels
        if self._levels_share_work:
            return gain * jax.vmap(part)(*items).sum(0)
        return (
            gain * control.scan(lambda field, item: (field + part(*item), None), jnp.zeros(self.domain.shape), items)[0]
        )


@cached(most=64)
def _measure(model: Harmonisable, plan: LevelsPlan) -> float:
    return float(_largest_error(model, plan, to_device(probe_pixels(plan.domain))))


@functools.partial(JittedFunction, light=True)
def _largest_error(model: Harmonisable, plan: LevelsPlan, pixels: jax.Array) -> jax.Array:
    """The largest relative error in the variance of the difference between pairs of ``pixels`` ``(2, n, d)``."""

    def largest(model: Harmonisable, plan: LevelsPlan, pixels: jax.Array) -> jax.Array:
        grid, count = plan.domain, pixels.shape[1]
        pixels = as_float(pixels.reshape(2 * count, -1))
        sites = model.sites_at(pixels * as_float(grid.spacing) + as_float(grid.origin))
        sites |= {"gain": model.gain_at(sites), "pixels": pixels}
        # Var X(x) + Var X(y) − 2 Cov(X(x), X(y))
        a, b = (take(sites, np.arange(2 * count).reshape(2, -1)[rows].ravel()) for rows in ([0, 1, 0], [0, 1, 1]))
        exact = jax.vmap(model.unit_covariance)(a, b)
        variance, drawn = (
            ((a["gain"] * b["gain"] * part).reshape(3, -1) * np.array([[1], [1], [-2]])).sum(0)
            for part in (exact, plan.drawn_covariance(model, a, b, exact))
        )
        distinct = (pixels[:count] != pixels[count:]).any(axis=1) & (variance > 0)
        return jnp.where(distinct, jnp.abs(drawn / variance - 1), 0).max()

    # A step's variance is lost in float32's rounding of the covariances that it comes from.
    return in_float64(largest, model, plan, pixels)


def extremes_over(family: Family[Harmonisable], name: str, grid: Grid) -> tuple[float, float] | None:
    """The least and the greatest value of a local parameter, over the grid and the family; ``None`` if it is traced."""
    found = [
        replace(family.model, **{name: each}).extremes(name, grid) for each in family.each(operator.attrgetter(name))
    ]
    return (float(np.min(found)), float(np.max(found))) if found else None  # type: ignore[arg-type]


def _lost_digits(family: Family[Harmonisable], grid: Grid) -> list[Notice]:
    """A notice if the grid is too far from the origin for float32."""
    distance, step = np.abs(np.clip(0, *corners(grid))).max(), typical_step(grid)
    if float_dtype() == np.float64 or not 0 < _LARGEST_LEVEL * step < distance:
        return []
    advice = "Move the grid to the origin, or turn on jax_enable_x64"
    rounding = np.spacing(np.float32(distance))
    hursts = extremes_over(family, "hurst", grid)
    if family.model.has_callable() and rounding > _COARSEST_ROUNDING * step:
        cause = f"float32 rounds the points that this model's functions are given to steps of {rounding:.2g}"
    elif hursts is not None and (ratio := (distance / step) ** hursts[1]) > _LARGEST_LEVEL:
        cause = f"this field's level is about {ratio:.0e} times the step between neighbours, which float32 cannot hold"
    else:
        return []
    return [Notice("precision", f"so far from the origin, {cause}. {advice}")]
