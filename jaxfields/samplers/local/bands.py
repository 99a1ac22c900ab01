"""Turning bands with a weight for each pixel (Polisano and others, Algorithm 4.1).

``X(x) = gain(x) Σ_i √cell_i · amplitude(x, θ_i) · B_i(x·u_i)``: every pixel's tangent field, from the same paths.
The bands cover the half turn whatever the angles are, so that they can move freely under one plan.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.local.anisotropic import Directional
from jaxfields.models.local.harmonisable import Harmonisable, Sites
from jaxfields.models.local.windows import Direction
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import nan_unless
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.bands.lattice import GridBands
from jaxfields.samplers.base import Request, cached_plan
from jaxfields.samplers.local.levels import LevelsPlan, level_count, refuse_strict_tolerance
from jaxfields.samplers.local.origin import BandOrigin

_DEFAULT_PRECISION = math.pi / 350
_GAPS_IN_HALF_WIDTH = 3  # at least, by default; a plan refuses fewer than 1


class DirectionalPlan(LevelsPlan):
    method: ClassVar[str] = "bands"
    lattice: GridBands
    origin: BandOrigin

    @property
    def noise_pairs(self) -> int:
        return self.lattice.paths.pairs + pair_count(len(self.lattice.p))

    def check(self, model: Harmonisable) -> None:
        super().check(model)
        assert isinstance(model, Directional)
        narrowest, precision = model.placed_on(self.domain)._least_half_width(self.domain), self.lattice.fan.precision
        if narrowest is not None and narrowest < precision:
            raise ValueError(
                f"half_width must be at least the gap between this plan's bands, {precision:.3g}; "
                f"got {narrowest:.3g}. Plan with a finer precision"
            )

    def prepare_level(self, hurst: jax.Array) -> Any:
        fan = self.lattice.fan
        deviations = jnp.sqrt(fan.before + fan.after) * safe.power(self.lattice.step_lengths, hurst)
        return hurst, deviations, self.origin.regression(hurst)

    def draw_level(self, level: Any, model: Directional, sites: Sites, noise: Noise) -> jax.Array:
        hurst, deviations, regression = level
        fan = self.lattice.fan
        cells = fan.angles + (fan.after - fan.before) / 2, (fan.after + fan.before) / 2
        directions = Direction(fan.angles, fan.units[0], fan.units[1], *cells)

        def amplitude(band: jax.Array) -> jax.Array:
            return model._amplitude(sites, Direction(*(table[band] for table in directions)))

        def weigh(image: jax.Array, band: jax.Array) -> jax.Array:
            return amplitude(band) * self.origin.centred(jnp.broadcast_to(image, self.domain.shape), band, regression)

        field = self.lattice.sum(hurst[None], deviations, noise, weigh)
        if regression is not None:
            rest = deviations * regression[1] * noise.normals(self.lattice.paths.pairs, deviations.shape)
            add = jax.checkpoint(lambda field, band: (field + amplitude(band) * rest[band], None))
            field = jax.lax.scan(add, field, jnp.arange(len(rest)))[0]
        resolved = sites.get("half_width", np.asarray(math.pi)).min() >= fan.precision * (1 - 1e-6)
        return nan_unless(resolved, field)

    def details(self) -> str:
        bands = f"{len(self.lattice.p)} bands at most {self.lattice.fan.precision:.3g} apart"
        return f"{bands}, and {self.count} levels if H varies"


def build(model: Directional, grid: Grid, request: Request) -> DirectionalPlan:
    model = model.placed_on(grid)
    model._check_at(grid)
    refuse_strict_tolerance(request)
    precision = request.precision
    if precision is None:
        precision, narrowest = _DEFAULT_PRECISION, model._least_half_width(grid) or math.pi
        precision /= 2 ** max(0, math.ceil(math.log2(_GAPS_IN_HALF_WIDTH * precision / narrowest)))
    plan = _plan(grid, precision, request.rule)
    plan.check(model)
    return plan


@cached_plan
def _plan(grid: Grid, precision: float, rule: str) -> DirectionalPlan:
    lattice = GridBands(grid, None, precision, rule)
    return DirectionalPlan(grid, level_count(grid, 4e-3), lattice, BandOrigin(grid, lattice))
