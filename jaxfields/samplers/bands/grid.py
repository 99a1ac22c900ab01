"""Turning bands for anisotropic fractional Brownian fields on a 2-D grid."""

import math
from typing import Any, ClassVar

import jax

from jaxfields.domains import Grid
from jaxfields.models.polar import support
from jaxfields.numerics import safe
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import Arcs, default_precision
from jaxfields.samplers.bands.lattice import Lattice
from jaxfields.samplers.base import Declined, Request, cached_plan
from jaxfields.samplers.pinning import Pin, PinnedPlan
from jaxfields.samplers.probing import largest_error

_ERROR_AT_DEFAULT = 3e-3
_MOST_REFINEMENT = 32


class BandsPlan(PinnedPlan):
    """``X(x) = Σ_i √weight_i · B_i(x·u_i)``, with independent exact fractional Brownian motions B_i."""

    method: ClassVar[str] = "bands"
    lattice: Lattice

    @property
    def unpinned_pairs(self) -> int:
        return self.lattice.lines.pairs

    def check(self, model: Any) -> None:
        self.lattice.fan.check(model.as_afbf())

    def prepare_unpinned(self, model: Any) -> tuple[jax.Array, jax.Array]:
        field = model.as_afbf()
        hurst, weights = self.lattice.fan.weights(field)
        deviations = safe.sqrt(weights) * safe.power(self.lattice.step_lengths, hurst)
        return hurst[:1] if field.hurst.is_constant else hurst, deviations

    def draw_unpinned(self, prepared: tuple[jax.Array, jax.Array], noise: Noise) -> jax.Array:
        return self.lattice.sum(*prepared, noise)

    def variogram(self, model: Any, lags: jax.Array) -> jax.Array:
        return self.lattice.fan.variogram(model.as_afbf(), lags)

    def details(self) -> str:
        return f"{len(self.lattice.p)} bands at most {self.lattice.fan.precision:.3g} apart"


def build(model: Any, grid: Grid, request: Request) -> BandsPlan:
    """The plan at the precision asked for, or at the default one, refined until it meets the tolerance."""
    arcs = support(model.as_afbf().topothesy)
    tolerance = request.tolerance
    if tolerance is None:
        return _plan(grid, arcs, request.precision or default_precision(arcs), request.rule)
    # A lag that runs across a band loses that band's whole weight, so the error is about one cell's share.
    precision = request.precision or default_precision(arcs) * min(1, tolerance / _ERROR_AT_DEFAULT)
    if request.precision is None and tolerance < _ERROR_AT_DEFAULT / _MOST_REFINEMENT:
        raise Declined(f"no practical number of bands reaches a tolerance of {tolerance:g}")
    while True:
        plan = _plan(grid, arcs, precision, request.rule)
        error = largest_error(model, plan)
        if error is None or error <= tolerance:
            return plan
        precision /= 2 ** math.ceil(math.log2(error / tolerance) / 2)
        if request.precision is not None or precision < default_precision(arcs) / _MOST_REFINEMENT:
            raise Declined(f"its variogram error is {error:.2g} with {plan.details()}, above the tolerance")


@cached_plan
def _plan(grid: Grid, arcs: Arcs | None, precision: float, rule: str) -> BandsPlan:
    return BandsPlan(grid, Pin(grid), Lattice(grid, arcs, precision, rule))
