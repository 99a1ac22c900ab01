"""Fields whose anisotropy and Hurst index both vary in space."""

import abc
import math
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.afbf import HALF_WIDTH, unchecked_afbf
from jaxfields.models.angles.base import Constant, Custom
from jaxfields.models.base import IntrinsicModel
from jaxfields.models.local import maps
from jaxfields.models.local.base import Moments
from jaxfields.models.local.harmonisable import Harmonisable, Sites, flatten, take
from jaxfields.models.local.maps import Map, MapLike, Where, as_grid, as_map
from jaxfields.models.local.windows import WINDOWS, Direction
from jaxfields.models.polar import integrate_variogram
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, as_float, matmul
from jaxfields.numerics.checks import POSITIVE, REAL, UNIT, Bounds, check_choice
from jaxfields.numerics.functions import UserFunction
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.special import gamma_factor, wrap_angle
from jaxfields.numerics.trees import Pytree

_DIRECTIONS = 1024  # of the sums over a `GAFBF`'s amplitude: three to each gap between the default bands
_BINS = 512  # of angle; each is narrower than a gap between the default bands


class Directional(Harmonisable):
    """The unit field is ``∫ amplitude(x, θ) B_θ(x·u(θ)) √dθ``, for independent standard fBm B_θ."""

    @property
    def ndim(self) -> int:
        return 2

    @hook
    @abc.abstractmethod
    def amplitude_at(self, sites: Sites, direction: Direction) -> jax.Array:
        """The unit field's amplitude at each site, for one direction."""

    @hook
    def uses(self, sites: Sites, directions: Direction) -> jax.Array | None:
        """For each of many directions, whether its amplitude may matter at some site; ``None`` if all may."""
        return None


def _lags(a: Sites, b: Sites) -> jax.Array:
    return jnp.stack([a["points"], b["points"], a["points"] - b["points"]])


def _unit(a: Sites, b: Sites, variograms: jax.Array) -> jax.Array:
    """The unit field's covariance, from a variogram at `_lags` with the mean Hurst index."""
    total = variograms[0] + variograms[1] - variograms[2]
    return total / jnp.sqrt(gamma_factor(a["hurst"]) * gamma_factor(b["hurst"]))


class LAFBF(Directional):
    """The locally anisotropic fractional Brownian field: near x, its frequencies lie in a cone round ``angle(x)``.

    Its stripes run across ``angle``, and its coherency is ``sin 2δ / 2δ`` for ``half_width`` δ ≤ π/2. Each of the
    first four parameters is a number, a callable of points ``(..., 2)``, or an array. An array lies on ``grid``,
    and is linear between its points; with no ``grid`` it lies on the grid that the model is sampled on.

    Args:
        window: ``"smooth"`` is a bell with the cone's coherency. ``"hard"`` is the cone, which leaves stronger
            grey-level bands where it turns.
        normalisation: with ``"contrast"``, a step of length 1 across narrow stripes has the standard deviation
            ``scale`` everywhere. With ``"variance"``, X(x) has the standard deviation ``scale · ‖x‖^h``, so
            the contrast depends on the direction of x. With ``"none"``, the topothesy is as in `Elementary`.

    The bell's amplitude is ``exp(−κ sin²(θ − angle))``. Either window may wrap past ±π/2.

    >>> model = LAFBF(0.3, angle=lambda x: x[..., 1], half_width=0.15)
    >>> print(f"{model.orientation([0.0, 0.5]):.2f} {model.coherency([0.0, 0.5]):.3f}")
    0.50 0.985
    """

    hurst: Map
    angle: Map
    half_width: Map
    scale: Map
    window: str = eqx.field(static=True)
    normalisation: str = eqx.field(static=True)
    grid: Grid | None
    _ranges: ClassVar[Mapping[str, Bounds]] = {
        "hurst": UNIT,
        "angle": REAL,
        "half_width": HALF_WIDTH,
        "scale": POSITIVE,
    }

    def __init__(
        self,
        hurst: MapLike,
        angle: MapLike,
        half_width: MapLike,
        scale: MapLike = 1.0,
        *,
        window: str = "smooth",
        normalisation: str = "contrast",
        grid: Grid | None = None,
    ) -> None:
        for (name, bounds), value in zip(self._ranges.items(), (hurst, angle, half_width, scale), strict=True):
            setattr(self, name, as_map(name, value, bounds, maps.IN_THE_PLANE))
        check_choice("window", window, WINDOWS)
        check_choice("normalisation", normalisation, ("contrast", "variance", "none"))
        self.window, self.normalisation, self.grid = window, normalisation, as_grid(grid)

    def sites_at(self, where: Where) -> Sites:
        sites = super().sites_at(where)
        return sites | WINDOWS[self.window].describe(sites["angle"], sites["half_width"])

    def amplitude_at(self, sites: Sites, direction: Direction) -> jax.Array:
        return WINDOWS[self.window].amplitude(sites, direction)

    def uses(self, sites: Sites, directions: Direction) -> jax.Array:
        # Testing every direction at every site would cost as much as a draw, so the sites are binned by angle.
        sites, step = jax.lax.stop_gradient(sites), math.pi / _BINS
        bins = jnp.clip(((wrap_angle(sites["angle"]) + math.pi / 2) / step).astype(np.int32), 0, _BINS - 1)
        reach = jnp.full(_BINS, -math.pi).at[bins].max(WINDOWS[self.window].reach(sites))
        away = jnp.abs(wrap_angle(directions.middle[:, None] - as_float(step * (np.arange(_BINS) + 0.5) - math.pi / 2)))
        # Written so that a NaN reach uses every direction, and shows in the sample.
        return ~(away > reach + step / 2 + directions.half[:, None]).all(axis=1) | jnp.isnan(sites["angle"]).any()

    def gain_at(self, sites: Sites) -> jax.Array:
        if self.normalisation == "variance":
            return sites["scale"] / jnp.sqrt(self._variance_on_circle(sites))
        level = 2 * sites["half_width"] * gamma_factor(sites["hurst"]) if self.normalisation == "none" else 1
        return sites["scale"] * jnp.sqrt(level / sites["mass"])

    def _variance_on_circle(self, sites: Sites) -> jax.Array:
        """The unit field's variance over ``‖x‖^2h``. The origin takes the value of axis 0."""
        flat = flatten(sites)
        length = safe.norm(flat["points"])[:, None]
        flat["points"] = jnp.where(length > 0, flat["points"] / jnp.where(length > 0, length, 1), np.eye(1, 2))

        def variances(rows: jax.Array) -> jax.Array:
            return jax.vmap(self.unit_covariance)(take(flat, rows), take(flat, rows))

        return map_rows(variances, jnp.arange(len(length)), self._pairs_at_once).reshape(sites["hurst"].shape)

    def unit_covariance(self, a: Sites, b: Sites) -> jax.Array:
        hurst = Constant((a["hurst"] + b["hurst"]) / 2)
        return _unit(a, b, integrate_variogram(hurst, *WINDOWS[self.window].overlap(a, b), _lags(a, b)))

    def _peak(self, sites: Sites) -> jax.Array:
        return self.gain_at(sites) / jnp.sqrt(gamma_factor(sites["hurst"]))

    def _tangent(self, point: jax.Array) -> IntrinsicModel:
        site = self.sites_at(point)
        return WINDOWS[self.window].field(site, self._peak(site))

    def _moments(self, where: Where) -> Moments:
        sites = self.sites_at(where)
        mass = self._peak(sites) ** 2 * sites["mass"]
        oriented = mass * jnp.sinc(2 * sites["half_width"] / math.pi)
        return mass, oriented * jnp.cos(2 * sites["angle"]), oriented * jnp.sin(2 * sites["angle"])


class GAFBF(Directional):
    """The generalised field ``X(x) = ∫ (e^{ix·ξ} − 1) C(x, arg ξ) ‖ξ‖^(−h(x) − 1) dW(ξ)``.

    Near x it is ``AFBF(h(x), C(x, ·)²)``. ``hurst`` and ``grid`` are as for `LAFBF`. The ``amplitude`` C is a
    number; a callable ``(points, θ)`` of points ``(..., 2)`` and one angle in [−π/2, π/2]; an array on the grid;
    or an array ``(rows, columns, K)`` of its values at the angles ``−π/2 + kπ/K``, linear between them.
    Its covariance and tensor sum over 1,024 directions, so the amplitude should have no finer features. A plan
    cannot see how narrow the amplitude is: give it a ``precision`` that resolves it.

    >>> model = GAFBF(0.5, amplitude=lambda x, theta: jnp.cos(theta - x[..., 0]) ** 2)
    >>> print(f"{model.orientation([0.4, 0.0]):.2f} {model.coherency([0.4, 0.0]):.3f}")
    0.40 0.667
    """

    hurst: Map
    amplitude: Map
    grid: Grid | None
    _ranges: ClassVar[Mapping[str, Bounds]] = {"hurst": UNIT, "amplitude": REAL}
    _pairs_at_once: ClassVar[int] = 2**7  # each pair holds three rows of directions

    def __init__(self, hurst: MapLike, amplitude: MapLike, *, grid: Grid | None = None) -> None:
        self.hurst = as_map("hurst", hurst, UNIT, maps.IN_THE_PLANE)
        self.amplitude = as_map("amplitude", amplitude, REAL, [((1, 2), ())])
        self.grid = as_grid(grid)

    def _carried(self, name: str) -> int:
        return int(name == "amplitude")

    def extremes(self, name: str, where: Where) -> Array | None:
        if name != "amplitude" or not callable(self.amplitude):
            return super().extremes(name, where)
        total = maps.known(_probe, self.amplitude, where)
        if total is not None:
            REAL.check("amplitude", total)
        return None

    def _local(self, name: str, where: Where) -> jax.Array:
        waits_for_angle = name == "amplitude" and callable(self.amplitude)
        return maps.points_of(where) if waits_for_angle else super()._local(name, where)

    def amplitude_at(self, sites: Sites, direction: Direction) -> jax.Array:
        values = sites["amplitude"]
        if callable(self.amplitude):
            return maps.call("amplitude", self.amplitude, values, wrap_angle(direction.theta))
        if values.ndim == sites["hurst"].ndim:
            return values
        count = values.shape[-1]
        index, fraction = jnp.divmod((direction.theta / math.pi + 0.5) * count, 1)
        below, above = (values[..., (index.astype(int) + step) % count] for step in (0, 1))
        return below + fraction * (above - below)

    def _profile(self, site: Sites, theta: Array) -> jax.Array:
        return jax.vmap(
            lambda angle: self.amplitude_at(site, Direction(angle, jnp.cos(angle), jnp.sin(angle), angle, 0 * angle))
        )(theta)

    def gain_at(self, sites: Sites) -> jax.Array:
        return jnp.sqrt(gamma_factor(sites["hurst"]))

    def unit_covariance(self, a: Sites, b: Sites) -> jax.Array:
        # One rule for all pairs keeps the matrix positive, wherever the amplitude jumps.
        theta, units = _even_directions()
        twice = a["hurst"] + b["hurst"]
        weights = self._profile(a, theta) * self._profile(b, theta) * (math.pi / len(theta))
        powers = safe.power(matmul(_lags(a, b), units), twice)
        return _unit(a, b, gamma_factor(twice / 2) / 2 * matmul(powers, weights))

    def _tangent(self, point: jax.Array) -> IntrinsicModel:
        site = self.sites_at(point)
        return unchecked_afbf(Constant(site["hurst"]), Custom(_Squared(self, site)))

    def _moments(self, where: Where) -> Moments:
        sites = self.sites_at(where)
        flat, (theta, _) = flatten(sites), _even_directions()
        waves = jnp.stack([jnp.ones_like(theta), jnp.cos(2 * theta), jnp.sin(2 * theta)]) * (math.pi / len(theta))

        def moments(rows: jax.Array) -> jax.Array:
            return matmul(waves, self._profile(take(flat, rows), theta) ** 2).T

        totals = map_rows(moments, jnp.arange(len(flat["hurst"])), self._pairs_at_once)
        mass, cos, sin = totals.T.reshape(3, *sites["hurst"].shape)
        return mass, cos, sin


class _Squared(Pytree):
    """The topothesy of a `GAFBF` at one site."""

    model: GAFBF
    site: Sites

    def __call__(self, theta: Array) -> jax.Array:
        return self.model._profile(self.site, theta) ** 2


def _even_directions() -> tuple[jax.Array, jax.Array]:
    theta = math.pi * ((np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS - 0.5)
    return as_float(theta), as_float(np.stack([np.cos(theta), np.sin(theta)]))


@jit
def _probe(amplitude: UserFunction, where: Where) -> jax.Array:
    """Finite if the amplitude is, at a few angles."""
    angles = as_float(np.linspace(-1.5, 1.5, 7))
    return jax.lax.map(lambda theta: maps.call("amplitude", amplitude, maps.points_of(where), theta).mean(), angles)
