"""Choosing the spectral sampler's sizes for a model, and judging whether it meets a tolerance.

The sizes follow the model's structure, not its values, so that one key gives the same field with and
without ``jit``, and as the parameters move. Values can only rule a choice out.
"""

import math
from typing import Any

import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.afbf import AFBF, known_values
from jaxfields.models.angles.base import Constant
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import Cone
from jaxfields.models.polar import support
from jaxfields.numerics.trees import replace
from jaxfields.samplers.base import Declined, Remark, Request
from jaxfields.samplers.probing import largest_error
from jaxfields.samplers.spectral.plan import MAX_TORUS, SpectralPlan, Tuning, tuned_plan

LIGHT, DETAILED, FINEST = Tuning(0.25, 30, 1, 20), Tuning(0.35, 72, 2, 32), Tuning(0.8, 120, 3, 48)
# The largest errors to expect of each, on the models that it is first choice for; see docs/methods/spectral.md.
_EXPECTED_ERRORS = {LIGHT: 2e-3, DETAILED: 3e-3, FINEST: 1e-3}
_NARROWEST_SUPPORT = 1.0
# Turning bands draw about this many numbers for each row and column, so they beat a larger torus.
_BANDS_COST = 30_000


def build(model: Any, grid: Grid, request: Request) -> SpectralPlan:
    field = model.as_afbf()
    functions = field.hurst, field.topothesy
    series = all(isinstance(function, Constant | Fourier) for function in functions)
    harmonics = max(function.harmonics() for function in functions) if series else math.inf
    # In pixels the topothesy is c·spacing^2h, which is sharply peaked if h varies and the spacing is far from 1.
    log_spacing = 0.0 if field.hurst.is_constant else math.log(min(grid.spacing))
    tunings = [LIGHT, DETAILED, FINEST] if harmonics == 1 and -7 < log_spacing < 1 else [DETAILED, FINEST]
    hurst = known_values(field.hurst) if harmonics <= 2 else None
    # Otherwise a short series cannot be peaked while it stays in range, so it needs no measuring.
    gentle = hurst is not None and np.ptp(hurst) * max(2 * log_spacing, -log_spacing) < 4
    jumps = any(len(function.jumps()) for function in functions)
    tolerance = request.tolerance
    if tolerance is None:
        return tuned_plan(grid, tunings[0], jumps)

    _check_support(field)
    for tuning in tunings:
        plan = tuned_plan(grid, tuning, jumps, min(MAX_TORUS, _BANDS_COST * (sum(grid.shape) + 100)))
        expected = _EXPECTED_ERRORS[tuning] <= tolerance
        if expected and gentle:
            return plan
        error = largest_error(model, plan)
        if error is None and expected:
            return replace(plan, remark=Remark("judged by structure, as the parameters are traced"))
        if error is not None and error <= tolerance:
            return replace(plan, remark=Remark(f"largest error measured {error:.1g}"))
    if error is None:
        raise Declined("the parameters are traced, so its error cannot be measured")
    raise Declined(f"its variogram error is {error:.2g}, above the tolerance")


def _check_support(field: AFBF) -> None:
    if isinstance(field.topothesy, Cone) and field.topothesy.with_known_support() is None:
        raise Declined("the cone's edges are traced, so it may be narrow")
    arcs = support(field.topothesy)
    if arcs is not None and sum(end - start for start, end in arcs) < _NARROWEST_SUPPORT:
        raise Declined("the cone is narrow")
