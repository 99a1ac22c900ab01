"""Turning bands for anisotropic fractional Brownian fields on a 2-D grid."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxfields.domains import Grid
from jaxfields.models.afbf import AFBF, AngularModel
from jaxfields.models.angles.base import Constant
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import Cone
from jaxfields.models.base import Model, VariogramModel
from jaxfields.models.polar import support
from jaxfields.numerics import safe
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import Arcs, cone_precision, default_precision, width
from jaxfields.samplers.bands.lattice import GridBands
from jaxfields.samplers.base import Declined, Request, cached_plan
from jaxfields.samplers.pinning import Pin, PinnedPlan
from jaxfields.samplers.probing import ApproximatePlan

NARROW = 1.0  # radians of support, below which the spectral sampler misses the default tolerance
_ERROR_AT_DEFAULT = 3e-3  # measured on the half turn, with room for a varying h and c
_MOST_REFINEMENT = 32  # 16,000 gaps: a draw takes most of a minute


class BandsPlan(PinnedPlan, ApproximatePlan):
    """``X(x) = Σ_i √weight_i · B_i(x·u_i)``, with independent exact fractional Brownian motions B_i."""

    method: ClassVar[str] = "bands"
    lattice: GridBands

    @property
    def unpinned_pairs(self) -> int:
        return self.lattice.paths.pairs

    def check(self, model: AngularModel) -> None:
        self.lattice.fan.check(model.as_afbf())

    def prepare_unpinned(self, model: AngularModel) -> tuple[jax.Array, jax.Array]:
        field = model.as_afbf()
        hurst, weights = self.lattice.fan.weights(field)
        deviations = safe.sqrt(weights) * safe.power(self.lattice.step_lengths, hurst)
        return hurst[:1] if field.hurst.is_constant else hurst, deviations

    def draw_unpinned(self, prepared: tuple[jax.Array, jax.Array], noise: Noise) -> jax.Array:
        return self.lattice.sum(*prepared, noise)

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, AngularModel)
        return self.lattice.fan.variogram(model.as_afbf(), lags)

    def error(self, model: Model, tolerance: float) -> float | None:
        assert isinstance(model, AngularModel)
        field, fan = model.as_afbf(), self.lattice.fan
        # `gaps_for` bounds the error of a cone, which spares its first draw the compiling of a measurement.
        cone = self.is_labelled and isinstance(field.topothesy, Cone) and field.hurst.is_constant
        if cone and fan.precision <= cone_precision(field, support(field.topothesy), tolerance):
            return None
        return super().error(model, tolerance)

    def guess(self, model: Model) -> str | None:
        assert isinstance(model, AngularModel)
        return unknown_support(model.as_afbf())

    @property
    def is_labelled(self) -> bool:
        """Whether each band has a noise of its own, so that plans for nearby cones give nearby fields."""
        return self.lattice.paths.labels is not None

    def white_noise(self, noise: Noise) -> jax.Array:
        """All the pairs that `draw` reads, in order."""
        return jnp.append(self.lattice.paths.white_noise(noise), noise.pairs(self.unpinned_pairs, ()))

    def details(self) -> str:
        return f"{len(self.lattice.p)} bands at most {self.lattice.fan.precision:.3g} apart"


def unknown_support(field: AFBF) -> str | None:
    """Says so if the topothesy is traced, and of a kind that can be narrow or sharply peaked."""
    if isinstance(field.topothesy, Constant | Fourier) or field.topothesy.with_known_support() is not None:
        return None
    return "the cone's angle or width is traced" if isinstance(field.topothesy, Cone) else "the topothesy is traced"


def build(model: AngularModel, grid: Grid, request: Request) -> BandsPlan:
    """The plan at the precision asked for, or at one chosen from the tolerance and refined until it meets it."""
    field, tolerance = model.as_afbf(), request.tolerance
    arcs = support(field.topothesy)
    if tolerance is None:
        return _plan(grid, arcs, request.precision or default_precision(arcs), request.rule, False)
    if request.precision is None and tolerance < _ERROR_AT_DEFAULT / _MOST_REFINEMENT:
        raise Declined(f"no practical number of bands reaches a tolerance of {tolerance:g}")
    narrow = request.precision is None and request.rule == "trapezoid" and width(arcs) <= NARROW
    # A lag that runs across a band loses that band's whole weight, so the error is about one cell's share.
    precision = request.precision or default_precision(arcs) * min(1, tolerance / _ERROR_AT_DEFAULT)
    if narrow:
        precision = cone_precision(field, arcs, tolerance)
    while True:
        plan = _plan(grid, _widened(arcs, precision) if narrow else arcs, precision, request.rule, narrow)
        error = plan.error(model, tolerance)
        if error is None or error <= tolerance:
            return plan.promising(tolerance)
        # Small steps keep most of a narrow plan's bands, and so most of its field.
        precision /= 1.1 * (error / tolerance) ** 0.8 if narrow else 2 ** math.ceil(math.log2(error / tolerance) / 2)
        if request.precision is not None or precision < default_precision(arcs) / _MOST_REFINEMENT:
            raise Declined(f"its variogram error is {error:.2g} with {plan.details()}, above the tolerance")


def _widened(arcs: Arcs | None, precision: float) -> Arcs | None:
    """A lone arc with a gap or more added at each end, up to round angles, so that small changes keep their plan.

    With bands beyond the cone's edges, no cell inside it is wider than a gap.
    """
    if arcs is None or len(arcs) > 1:
        return arcs
    unit, (start, end) = 2.0 ** math.ceil(math.log2(precision)), arcs[0]
    return ((unit * math.floor((start - precision) / unit), unit * math.ceil((end + precision) / unit)),)


@cached_plan
def _plan(grid: Grid, arcs: Arcs | None, precision: float, rule: str, labelled: bool) -> BandsPlan:
    return BandsPlan(grid, Pin(grid), GridBands(grid, arcs, precision, rule, labelled))
