"""Turning bands for anisotropic fractional Brownian fields on a 2-D grid."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfields.domains import Grid
from jaxfields.models.afbf import AngularModel, probed_values
from jaxfields.models.angles.piecewise import Cone
from jaxfields.models.base import Model, VariogramModel
from jaxfields.models.polar import support
from jaxfields.numerics import safe
from jaxfields.numerics.cache import cached
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import Arcs, Support, cone_precision, gaps_for_any_cone, width
from jaxfields.samplers.bands.lattice import GridBands
from jaxfields.samplers.bands.selection import MAX_BANDS
from jaxfields.samplers.base import Declined, Limits, Request
from jaxfields.samplers.error_estimate import ApproximatePlan
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin, PinnedPlan

NARROW = 1.0  # radians of support, below which the spectral sampler misses the default tolerance
_ERROR_AT_DEFAULT = 3e-3  # measured on the half turn, with room for a varying h and c
_MOST_REFINEMENT = 32  # 16,000 gaps: a draw takes most of a minute


class BandsPlan(PinnedPlan, ApproximatePlan):
    """``X(x) = Σ_i √weight_i · B_i(x·u_i)``, with independent exact fractional Brownian motions B_i."""

    method: ClassVar[str] = "bands"
    lattice: GridBands
    sparse: bool = eqx.field(static=True)  # whether most of the bands have no weight in any one model

    @property
    def unpinned_pairs(self) -> int:
        return self.lattice.paths.pairs

    def check(self, family: Family[AngularModel]) -> None:
        self.lattice.fan.check(family)

    def prepare_unpinned(self, model: AngularModel) -> tuple[jax.Array, jax.Array]:
        field = model.as_afbf()
        hurst, weights = self.lattice.fan.weights(field)
        deviations = safe.sqrt(weights) * safe.power(self.lattice.step_lengths, hurst)
        return hurst[:1] if field.hurst.is_constant else hurst, deviations

    def draw_unpinned(self, prepared: tuple[jax.Array, jax.Array], noise: Noise) -> jax.Array:
        hurst, deviations = prepared
        return self.lattice.sum(hurst, deviations, noise, needed=deviations != 0 if self.sparse else None)

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, AngularModel)
        return self.lattice.fan.variogram(model.as_afbf(), lags)

    def error(self, model: Model, tolerance: float) -> float:
        assert isinstance(model, AngularModel)
        field = model.as_afbf()
        # `gaps_for` bounds the error of a cone, which spares its first draw the compiling of a measurement.
        if self.is_labelled and isinstance(field.topothesy, Cone) and field.hurst.is_constant:
            needed = cone_precision(width(support(field.topothesy)), tolerance, probed_values(field.hurst).min())
            if self.lattice.fan.precision <= needed:
                return 0.0
        return super().error(model, tolerance)

    def sensitive(self, model: AngularModel) -> Limits:
        return self.lattice.fan.sensitive(model, self.tolerance)

    @property
    def is_labelled(self) -> bool:
        return self.lattice.paths.labels is not None

    def white_noise(self, noise: Noise) -> jax.Array:
        return jnp.append(self.lattice.paths.white_noise(noise), noise.pairs(self.unpinned_pairs, ()))

    def details(self) -> str:
        return f"{len(self.lattice.p)} bands at most {self.lattice.fan.precision:.3g} apart"


def build(family: Family[AngularModel], grid: Grid, request: Request) -> BandsPlan:
    """The plan at the precision asked for, or at one chosen from the tolerance and refined until it meets it."""
    tolerance = request.tolerance
    cover = Support.of(family)
    precision = request.precision or cover.precision(tolerance)
    sparse = cover.narrowest < width(cover.arcs) / 2
    if tolerance is None:
        return _plan(grid, cover.arcs, precision, request.rule, False, sparse)
    is_free = request.precision is None
    if is_free and tolerance < _ERROR_AT_DEFAULT / _MOST_REFINEMENT:
        raise Declined(f"no practical number of bands reaches a tolerance of {tolerance:g}")
    narrow = is_free and request.rule == "trapezoid" and cover.narrowest <= NARROW and not cover.moves
    if narrow:
        precision = cone_precision(cover.narrowest, tolerance, cover.least_hurst)
        # A range of Hurst indices bounds them from below, so the bands need not serve rougher cones.
        if len(family.each(lambda member: member.as_afbf().hurst)) > 1:
            precision = max(precision, cover.narrowest / gaps_for_any_cone(tolerance, cover.least_hurst))
    elif is_free and not cover.moves:
        # A lag that runs across a band loses that band's whole weight, so the error is about one cell's share.
        precision *= min(1, tolerance / _ERROR_AT_DEFAULT)
    while True:
        if cover.moves and width(cover.arcs) / precision > MAX_BANDS:
            raise Declined(f"the narrowest cone needs over {MAX_BANDS:,} bands across the angles that the ranges reach")
        plan = _plan(
            grid, _widened(cover.arcs, precision) if narrow else cover.arcs, precision, request.rule, narrow, sparse
        )
        error = plan.error_over(family, tolerance)
        if error <= tolerance:
            fan = plan.lattice.fan.chosen_for(cover, tolerance)
            return replace(plan, lattice=replace(plan.lattice, fan=fan))
        if not is_free or not math.isfinite(error):
            break
        # Small steps keep most of a narrow plan's bands, and so most of its field.
        excess = error / tolerance
        precision /= 1.1 * excess**0.8 if narrow or cover.moves else 2 ** math.ceil(math.log2(excess) / 2)
        if precision < cover.precision(None) / _MOST_REFINEMENT:
            break
    raise Declined(f"its variogram error is {error:.2g} with {plan.details()}, above the tolerance")


def _widened(arcs: Arcs | None, precision: float) -> Arcs | None:
    """A lone arc with a gap or more added at each end, up to round angles, so that small changes keep their plan.

    With bands beyond the cone's edges, no cell inside it is wider than a gap.
    """
    if arcs is None or len(arcs) > 1:
        return arcs
    unit, (start, end) = 2.0 ** math.ceil(math.log2(precision)), arcs[0]
    return ((unit * math.floor((start - precision) / unit), unit * math.ceil((end + precision) / unit)),)


@cached(most=6)
def _plan(grid: Grid, arcs: Arcs | None, precision: float, rule: str, labelled: bool, sparse: bool) -> BandsPlan:
    return BandsPlan(grid, Pin(grid), GridBands(grid, arcs, precision, rule, labelled, sparse), sparse)
