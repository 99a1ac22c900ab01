"""Choosing the spectral sampler's sizes for a model, and judging whether it meets a tolerance.

The sizes follow the model's structure, not its values, so that one key gives the same field with and
without ``jit``, and as the parameters move. Values can only rule a choice out.
"""

from jaxfields.domains import Grid
from jaxfields.models.afbf import AFBF, AngularModel, unchecked_afbf
from jaxfields.models.angles.base import Constant
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import Cone
from jaxfields.models.polar import support
from jaxfields.numerics.arrays import is_concrete
from jaxfields.samplers.bands import grid as bands
from jaxfields.samplers.bands.fan import width
from jaxfields.samplers.base import Declined, Request
from jaxfields.samplers.spectral.handover import BANDS_ALONE, HandoverPlan
from jaxfields.samplers.spectral.plan import DETAILED, MAX_TORUS, SpectralPlan, tuned_plan, tunings_for

# Turning bands draw about this many numbers for each row and column, so they beat a larger torus.
_BANDS_COST = 30_000


def build(model: AngularModel, grid: Grid, request: Request) -> SpectralPlan:
    field, tolerance = model.as_afbf(), request.tolerance
    tunings, jumps = tunings_for(field, grid), any(len(part.jumps()) for part in (field.hurst, field.topothesy))
    if tolerance is None:
        return tuned_plan(grid, tunings[0], jumps)

    largest = min(MAX_TORUS, _BANDS_COST * (sum(grid.shape) + 100))
    cone, arcs = isinstance(field.topothesy, Cone), support(field.topothesy)
    traced_cone = cone and bands.unknown_support(field) is not None
    radians = round(width(arcs), 9)  # a half-width of 0.5 is not narrow, however it was rounded
    if traced_cone or radians < bands.NARROW:
        if not cone or radians <= BANDS_ALONE or DETAILED.error > tolerance:
            raise Declined("the cone's edges are traced, so it may be narrow" if traced_cone else "the cone is narrow")
        both = HandoverPlan.of(tuned_plan(grid, DETAILED, jumps, largest), bands.build(model, grid, request))
        if (error := both.error(model, tolerance)) is not None and error > tolerance:
            raise Declined("the cone is narrow")
        return both.promising(tolerance, "the cone's edges are traced" if traced_cone else "the cone is nearly wide")

    judged = _stand_in(field) or model
    for tuning in tunings:
        plan = tuned_plan(grid, tuning, jumps, largest)
        error = plan.error(judged, tolerance)
        if error is None and tuning.error <= tolerance:
            return plan.promising(tolerance, "" if is_concrete(model) else "judged by structure, as it is traced")
        if error is not None and error <= tolerance:
            return plan.promising(tolerance, f"largest error measured {error:.1g}")
    if error is None:
        raise Declined("the parameters are traced, so its error cannot be measured")
    raise Declined(f"its variogram error is {error:.2g}, above the tolerance")


def _stand_in(field: AFBF) -> AFBF | None:
    """For a traced Hurst index, a model to measure instead: it is the topothesy's peaks that rule a plan out."""
    plain = isinstance(field.topothesy, Constant | Fourier | Cone)
    if plain or is_concrete(field.hurst) or not is_concrete(field.topothesy):
        return None
    return unchecked_afbf(AFBF(0.5).hurst, field.topothesy)
