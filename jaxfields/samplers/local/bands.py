"""Turning bands with a weight for each pixel (Polisano and others, Algorithm 4.1).

``X(x) = gain(x) Σ_i √cell_i · amplitude(x, θ_i) · B_i(x·u_i)``: every pixel's tangent field, from the same paths.
The bands cover the half turn whatever the angles are, so that they can move freely under one plan.
"""

import math
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.local.anisotropic import LAFBF, Directional
from jaxfields.models.local.harmonisable import Harmonisable, Sites
from jaxfields.models.local.windows import Direction
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul, nan_unless
from jaxfields.numerics.cache import cached
from jaxfields.numerics.programs.batching import accumulate
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.bands.fan import cusp_factor
from jaxfields.samplers.bands.lattice import GridBands
from jaxfields.samplers.base import Limits, Request, held
from jaxfields.samplers.error_estimate import refined
from jaxfields.samplers.family import Family
from jaxfields.samplers.local import level_correlation
from jaxfields.samplers.local.levels import Layers, LevelsPlan, extremes_over, level_count, refuse_strict_tolerance
from jaxfields.samplers.local.origin import BandOrigin, Regression, distance_to_origin

_DEFAULT_PRECISION = math.pi / 350  # a half-width of 0.15 then meets the default tolerance from H = 0.3 up
_GAPS_IN_HALF_WIDTH = 3  # at least, by default; a plan refuses fewer than 1
_BELL_ERROR = 1.55  # the most by which a bell's error was found to pass that of an even cone with the same half-width
_MOST_FINER = 6.0  # than the default, for the tolerance. The paths grow as the square of it
_LEVEL_ERROR = 4e-3  # for H from 0.05 to 0.95; each level costs half a draw
Level: TypeAlias = tuple[jax.Array, jax.Array, Regression]  # H, the deviation of each path's step, and the origin


class DirectionalPlan(LevelsPlan[Level]):
    method: ClassVar[str] = "bands"
    _levels_share_work: ClassVar[bool] = True  # the noise, and each band's weights
    lattice: GridBands
    origin: BandOrigin

    @property
    def level_pairs(self) -> int:
        return self.lattice.paths.pairs + pair_count(len(self.lattice.p))

    @property
    def slope_count(self) -> int:
        return len(self.lattice.p)

    def check(self, family: Family[Directional]) -> None:
        narrowest = _least_half_width(family, self.domain)
        precision = self.lattice.fan.precision
        if narrowest < precision:
            raise ValueError(
                f"half_width must be at least the gap between this plan's bands, {precision:.3g}; "
                f"got {narrowest:.3g}. Plan with a finer precision"
            )

    def sensitive(self, model: Directional) -> Limits:
        if self.tolerance is None:
            return {}
        limits = held(model, "half_width")
        if "half_width" in limits:  # a number or a map, which the plan serves from its least value up
            limits["half_width"] = np.min(limits["half_width"][0]), np.array(np.inf)
        return limits

    def remedy(self) -> str:
        return f"give jaxfields.plan a precision finer than {self.lattice.fan.precision:.2g}, {super().remedy()}"

    def _directions(self) -> Direction:
        fan = self.lattice.fan
        cells = fan.angles + (fan.after - fan.before) / 2, (fan.after + fan.before) / 2
        return Direction(fan.angles, fan.units[0], fan.units[1], *cells)

    def prepare_at(self, model: Harmonisable, choose: Callable[[jax.Array, jax.Array], jax.Array]) -> Layers:
        assert isinstance(model, Directional)
        prepared = super().prepare_at(model, choose)
        resolved = prepared.sites.get("half_width", np.asarray(math.pi)).min() >= self.lattice.fan.precision * (
            1 - 1e-6
        )
        return prepared._replace(
            gain=nan_unless(resolved, prepared.gain), needed=model.uses(prepared.sites, self._directions())
        )

    def prepare_level(self, hurst: jax.Array) -> Level:
        fan = self.lattice.fan
        deviations = jnp.sqrt(fan.before + fan.after) * safe.power(self.lattice.step_lengths, hurst)
        return hurst, deviations, self.origin.regression(hurst)

    def draw_unit(self, level: Level, prepared: Layers, noise: Noise) -> jax.Array:
        (hurst, deviations, regression), model, directions = level, prepared.model, self._directions()
        assert isinstance(model, Directional)

        def amplitude(band: jax.Array) -> jax.Array:
            return model.amplitude_at(prepared.sites, Direction(*(table[band] for table in directions)))

        def weigh(image: jax.Array, band: jax.Array) -> jax.Array:
            return amplitude(band) * self.origin.centred(jnp.broadcast_to(image, self.domain.shape), band, regression)

        field = self.lattice.sum(hurst[None], deviations, noise, weigh, prepared.needed)
        if regression is not None:
            rest = deviations * regression[1] * noise.normals(self.lattice.paths.pairs, deviations.shape)
            add = jax.checkpoint(lambda total, band: total + amplitude(band) * rest[band])
            # Summed apart, so that a large level rounds the field once.
            field = field + accumulate(add, jnp.zeros_like(field), jnp.arange(len(rest)))
        return field

    def drawn_covariance(self, model: Harmonisable, a: Sites, b: Sites, exact: jax.Array) -> jax.Array:
        assert isinstance(model, Directional)
        lattice, grid, directions = self.lattice, self.domain, self._directions()
        products = jax.vmap(lambda one: model.amplitude_at(a, one) * model.amplitude_at(b, one), out_axes=1)(directions)
        strides, hursts = as_float(jnp.stack([lattice.q, lattice.p])), (a["hurst"][:, None], b["hurst"][:, None])
        # In whole steps, a lag across a band projects to exactly 0, up to the rounding of the grid's origin.
        x, y = (matmul(site["pixels"] + as_float(np.divide(grid.origin, grid.spacing)), strides) for site in (a, b))
        x, y, lag = (
            safe.power(jnp.where(jnp.abs(steps) < 1e-5, 0, steps) * lattice.step_lengths, hursts[0] + hursts[1])
            for steps in (x, y, matmul(a["pixels"] - b["pixels"], strides))
        )
        distances = matmul(as_float(distance_to_origin(grid)), lattice.fan.units)
        excess = jnp.where(x * y == 0, 0, level_correlation.excess(*hursts, 1, lattice.step_lengths, distances))
        return matmul(
            products * (level_correlation.correlation(*hursts, 1) * (x + y - lag) / 2 + excess), 2 * directions.half
        )

    def details(self) -> str:
        bands = f"{len(self.lattice.p)} bands at most {self.lattice.fan.precision:.3g} apart"
        return f"{bands}, and {self.count} levels if H varies"


def _least_half_width(family: Family[Directional], grid: Grid) -> float:
    """The finest feature in angle; π if none is known."""
    extremes = extremes_over(family, "half_width", grid) if isinstance(family.model, LAFBF) else None
    return math.pi if extremes is None else extremes[0]


def _precision_for(family: Family[Directional], grid: Grid, tolerance: float | None) -> float:
    """The gap at which a step along the roughest and narrowest stripes is right, in eighths of an octave."""
    hursts = extremes_over(family, "hurst", grid)
    if tolerance is None or hursts is None:
        return _DEFAULT_PRECISION
    share = (tolerance / (_BELL_ERROR * cusp_factor(hursts[0]))) ** (1 / (1 + 2 * hursts[0]))
    share = min(share, tolerance ** (1 / 3.6))  # at a high H the uneven gaps matter more than the cusp
    finer = np.clip(_DEFAULT_PRECISION / (share * _least_half_width(family, grid)), 1, _MOST_FINER)
    return _DEFAULT_PRECISION / 2 ** (math.ceil(8 * math.log2(finer)) / 8)


def build(family: Family[Directional], grid: Grid, request: Request) -> DirectionalPlan:
    refuse_strict_tolerance(request)
    needed = _GAPS_IN_HALF_WIDTH * _DEFAULT_PRECISION / _least_half_width(family, grid)
    precision = _DEFAULT_PRECISION / 2 ** max(0, math.ceil(math.log2(needed)))
    precision = request.precision or min(precision, _precision_for(family, grid, request.tolerance))
    plan = _plan(grid, precision, request.rule)
    plan.check(family)
    if not family.varies or request.precision:
        return plan
    return refined(plan, lambda factor: _plan(grid, precision / factor, request.rule), family, request.tolerance)


@cached(most=6)
def _plan(grid: Grid, precision: float, rule: str) -> DirectionalPlan:
    lattice = GridBands(grid, None, precision, rule)
    return DirectionalPlan(grid, level_count(grid, _LEVEL_ERROR), lattice, BandOrigin(grid, lattice))
