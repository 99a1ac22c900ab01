"""The usual route through `analyze`: a `SelfAffine`, chosen from the power spectrum."""

import functools

import numpy as np

from jaxfields.analysis.data import Data
from jaxfields.analysis.defects.finding import defects_that_move
from jaxfields.analysis.roughness.hurst_estimate import HurstEstimate
from jaxfields.numerics.notices import Notice
from jaxfields.workflows.analyzing.directions import hurst_by_direction
from jaxfields.workflows.analyzing.findings import Findings, Fitted
from jaxfields.workflows.model_selection.description import (
    Description,
    Estimate,
    describe,
    refitted_hurst,
    slope_correction,
)
from jaxfields.workflows.model_selection.lags import DIRECTIONS

_WAVELENGTH_PER_LAG = 3.0  # a second difference at lag s responds most to wavelengths from 2s to 4s
_LEAST_SPAN = 3.0  # of wavelengths; over less, any smooth curve looks like a power law
_LEAST_SCALES = 4  # octaves of lags, for a straight line through them to mean something
_UNDETERMINED = 0.15  # with this standard error, a 95% interval covers more than half of the range of H
_NOTABLE_MISFIT, _WORST_MISFIT = 0.15, 0.7  # relative, in each half-octave; at the worst it is off twofold
_NOISY = 0.03  # an H below this has run into its bound


def by_spectrum(
    data: Data[np.ndarray], plain: HurstEstimate, needs_noise: bool, unit: str | None, warnings: list[Notice]
) -> Findings:
    found = describe(data, needs_noise, _if_straight(plain))
    best = found.choice.best
    fitted = Fitted(found.model, found.nugget, found.parameters, best.converged, found.choice.p_value, "spectral")
    doubts = _doubts(found)
    warnings += [*doubts, *defects_that_move(data, functools.partial(refitted_hurst, found, data))]
    if any(doubt.kind == "no-power-law" for doubt in doubts):
        slopes = hurst_by_direction(data, plain.used_scales, warnings)
        return Findings(found.regimes, "path", slopes, found.lengths, fitted)
    by_direction = _by_direction(data, found, warnings)
    return Findings(found.regimes, "path", by_direction, found.lengths, fitted, _remarks(found, unit))


def _if_straight(plain: HurstEstimate) -> Estimate | None:
    """The estimate, if the slope between each two scales is the same to within three standard errors."""
    (slopes, errors), hurst = plain.local_slopes(), float(plain.hurst)
    straight = 0 < hurst < 1 and len(slopes) + 1 >= _LEAST_SCALES and (np.abs(slopes - hurst) < 3 * errors).all()
    return Estimate(hurst, float(plain.stderr)) if straight else None


def _by_direction(
    data: Data[np.ndarray], found: Description, warnings: list[Notice]
) -> dict[tuple[int, ...], Estimate]:
    """The slope of the second differences over the headline's scales, less what roll-off, blur and noise add."""
    regime, offsets = found.regimes[0], found.lags.offsets.tolist()
    ways = np.array(DIRECTIONS[len(data.shape)])
    known = [2**power for power in range(24) if all(way in offsets for way in (2**power * ways).tolist())]
    if len(known) < 2:
        return hurst_by_direction(data, (1, 2), warnings)
    wavelengths = _WAVELENGTH_PER_LAG * min(data.spacing) * np.array(known)
    first = min(int(np.searchsorted(wavelengths, regime.shortest)), len(known) - 2)
    scales = known[first : max(int(np.searchsorted(wavelengths, regime.longest)), first + 2)]
    measured = hurst_by_direction(data, scales, warnings)
    slopes = {way: value - slope_correction(found, way, scales) for way, (value, _) in measured.items()}
    # Where the law has one H, what all directions share beyond it is detail, such as a bump in the spectrum.
    shared = (
        float(np.mean([*slopes.values()])) - regime.hurst
        if slopes and not found.choice.best.candidate.h_varies
        else 0.0
    )
    return {way: Estimate(slopes[way] - shared, max(error, regime.stderr)) for way, (_, error) in measured.items()}


def _doubts(found: Description) -> list[Notice]:
    hurst, stderr, shortest, longest = found.regimes[0]
    if hurst < _NOISY or longest < _LEAST_SPAN * shortest or found.choice.misfit > _WORST_MISFIT:
        cause = "the data are close to white noise" if hurst < _NOISY else "no range of scales follows one"
        if "blur" in found.lengths and longest < _LEAST_SPAN * shortest:
            cause = "the features are of about one size, and the data are smooth below it"
        text = f"There is no power law: {cause}. The model can still draw look-alikes, but do not quote its H."
        return [Notice("no-power-law", text)]
    if stderr > _UNDETERMINED and found.choice.misfit < _NOTABLE_MISFIT:
        text = f"The data hardly determine H: its error is {stderr:.2f}. Measure a larger area, or more finely."
        return [Notice("undetermined", text)]
    return []


def _remarks(found: Description, unit: str | None) -> tuple[Notice, ...]:
    remarks, lead = [], found.regimes[0]
    if len(found.regimes) == 2:
        fine, coarse = sorted(found.regimes, key=lambda regime: regime.shortest)
        text = (
            f"There are two regimes: H is {fine.hurst:.2f} ± {fine.stderr:.2f} at wavelengths below "
            f"{fine.longest:.4g}{f' {unit}' if unit else ''}, and {coarse.hurst:.2f} ± {coarse.stderr:.2f} above. "
            f"The headline is the {'finer' if lead is fine else 'coarser'}; the model has both."
        )
        remarks.append(Notice("two-regimes", text))
    if lead.stderr > _UNDETERMINED and found.choice.misfit >= _NOTABLE_MISFIT:
        text = f"The spectrum wanders about a power law by {found.choice.misfit:.0%}, which is why H is so uncertain."
        remarks.append(Notice("rough-power-law", text))
    if lead.hurst > 1:
        sure = lead.hurst > 1 + 2 * lead.stderr
        text = (
            f"The data {'are' if sure else 'may be'} smooth at these scales, not fractal: an H above 1 only says how "
            "fast the spectrum falls, and gives no fractal dimension."
        )
        remarks.append(Notice("smooth", text))
    return tuple(remarks)
