"""Choosing the spectral sampler's sizes for a model, and judging whether it meets a tolerance.

The sizes follow the model's structure, not its values, so that one key gives the same field with and
without ``jit``, and as the parameters move. Values can only rule a choice out.
"""

import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.afbf import AngularModel, unchecked_afbf
from jaxfields.models.angles.base import Constant
from jaxfields.models.angles.piecewise import Cone
from jaxfields.numerics.trees import replace
from jaxfields.samplers.bands import grid as bands
from jaxfields.samplers.bands.fan import Support, may_be_peaked
from jaxfields.samplers.base import Declined, Request
from jaxfields.samplers.error_estimate import noting_measured
from jaxfields.samplers.family import Family
from jaxfields.samplers.spectral.blended import BANDS_ALONE, BlendedPlan
from jaxfields.samplers.spectral.plan import DETAILED, SpectralPlan, tuned_plan, tunings_for
from jaxfields.samplers.torus import MAX_TORUS

# Turning bands draw about this many numbers for each row and column, so they beat a larger torus.
_BANDS_COST = 30_000


def build(family: Family[AngularModel], grid: Grid, request: Request) -> SpectralPlan:
    field = family.model.as_afbf()
    tolerance = request.tolerance
    tunings = tunings_for(field, grid)
    jumps = any(len(part.jumps()) for part in (field.hurst, field.topothesy))
    if tolerance is None:
        return tuned_plan(grid, tunings[0], jumps)
    largest = min(MAX_TORUS, _BANDS_COST * (sum(grid.shape) + 100))
    support = Support.of(family)
    is_cone = isinstance(field.topothesy, Cone)
    traced_cone = is_cone and not support.known
    radians = round(support.narrowest, 9)  # a half-width of 0.5 is not narrow, however it was rounded
    if traced_cone or radians < bands.NARROW:
        if not is_cone or support.moves or radians <= BANDS_ALONE or DETAILED.error > tolerance:
            raise Declined("the cone's edges are traced, so it may be narrow" if traced_cone else "the cone is narrow")
        both = BlendedPlan.of(tuned_plan(grid, DETAILED, jumps, largest), bands.build(family, grid, request))
        if both.error_over(family, tolerance) > tolerance:
            raise Declined("the cone is narrow")
        return replace(both, reason="the cone's edges are traced" if traced_cone else "the cone is nearly wide")
    if not family.known and may_be_peaked(field.topothesy) and not is_cone:
        # It is the topothesy's peaks that rule a plan out, so a traced Hurst index need not stop the measurement.
        family = family.map(lambda member: unchecked_afbf(Constant(np.array(0.5)), member.as_afbf().topothesy))
    for tuning in tunings:
        plan = tuned_plan(grid, tuning, jumps, largest)
        error = plan.error_over(family, tolerance)
        if family.known and error <= tolerance:
            return noting_measured(plan, error)
        if not family.known and tuning.error <= tolerance:
            return replace(plan, reason="judged by structure, as it is traced")
    if not family.known:
        raise Declined("the parameters are traced, so its error cannot be measured")
    raise Declined(f"its variogram error is {error:.2g}, above the tolerance")
