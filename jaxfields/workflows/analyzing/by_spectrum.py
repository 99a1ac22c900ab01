"""The usual route through `analyze`: a `SelfAffine`, chosen from the power spectrum."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfields.analysis.data import Data
from jaxfields.analysis.defects.finding import defects_that_move
from jaxfields.numerics.notices import Notice
from jaxfields.workflows.analyzing.directions import hurst_by_direction
from jaxfields.workflows.analyzing.findings import Findings, Fitted
from jaxfields.workflows.model_selection.description import Description, describe, law_slope, refitted_hurst
from jaxfields.workflows.model_selection.lags import DIRECTIONS
from jaxfields.workflows.model_selection.regimes import Estimate

_WAVELENGTH_PER_LAG = 3.0  # a second difference at lag s responds most to wavelengths from 2s to 4s
_LEAST_SPAN = 2.5  # of wavelengths; over less, any smooth curve looks like a power law
_UNDETERMINED = 0.15  # with this standard error, a 95% interval covers more than half of the range of H
_NO_SLOPE = 0.6  # with this one, the ranges of wavelength have no slope in common
_LEAST_HURST, _MOST_HURST = -0.3, 3.0  # beyond these the spectrum is a plateau, or the tail of a blur
_SHALLOW = 0.02
_REJECTED = 1e-3
_WIDE_BLUR = 1.5  # steps. The spectrum then spans so many powers of ten that no law fits it exactly


def by_spectrum(
    data: Data[np.ndarray],
    needs_noise: bool,
    wavelengths: Sequence[float] | None,
    unit: str | None,
    warnings: list[Notice],
) -> Findings:
    found = describe(data, needs_noise, wavelengths)
    best = found.choice.best
    fitted = Fitted(found.model, found.nugget, found.parameters, best.converged, found.choice.p_value, "spectral")
    doubts = _doubts(found, len(data.shape)) if wavelengths is None else []
    warnings += [*doubts, *defects_that_move(data, functools.partial(refitted_hurst, found, data))]
    if any(doubt.kind == "no-power-law" for doubt in doubts):
        scales = [scale for scale in (1, 2, 4, 8) if 4 * scale <= min(data.shape)]
        by_direction, remarks = hurst_by_direction(data, scales, warnings), tuple[Notice, ...]()
    else:
        by_direction, remarks = _by_direction(data, found, warnings), tuple(_remarks(found, unit))
    return Findings(found.regimes, "path", by_direction, found.lengths, fitted, remarks, found.by_scale, found.tensor)


def _by_direction(
    data: Data[np.ndarray], found: Description, warnings: list[Notice]
) -> dict[tuple[int, ...], Estimate]:
    """The headline, plus how far the slope of each direction's second differences lies from that of the others."""
    regime, offsets = found.regimes[0], found.lags.offsets.tolist()
    ways = np.array(DIRECTIONS[len(data.shape)])
    known = [2**power for power in range(24) if all(way in offsets for way in (2**power * ways).tolist())]
    if len(known) < 2:
        return hurst_by_direction(data, (1, 2), warnings)
    wavelengths = _WAVELENGTH_PER_LAG * min(data.spacing) * np.array(known)
    first = min(int(np.searchsorted(wavelengths, regime.shortest)), len(known) - 2)
    scales = known[first : max(int(np.searchsorted(wavelengths, regime.longest)), first + 2)]
    measured = hurst_by_direction(data, scales, warnings)
    # Roll-off, blur and noise bend each direction's slope by a different amount.
    gaps = {way: value - law_slope(found, way, scales) for way, (value, _) in measured.items()}
    centre = regime.hurst - sum(gaps.values()) / max(len(gaps), 1)
    return {way: Estimate(centre + gaps[way], max(error, regime.stderr)) for way, (_, error) in measured.items()}


def _doubts(found: Description, ndim: int) -> list[Notice]:
    hurst, stderr, shortest, longest = found.regimes[0]
    law, follows_law = found.law, found.choice.misfit == 0 and found.choice.p_value > _REJECTED
    # Data may follow a law that leaves no range to its power, such as that of a blurred white noise.
    blurred = found.choice.best.values.get("blur", 0) > _WIDE_BLUR**2
    powerless = (follows_law or blurred) and (law.longest < _LEAST_SPAN * law.shortest or law.hurst < _SHALLOW)
    if powerless or not _LEAST_HURST < hurst < _MOST_HURST or stderr > _NO_SLOPE or longest < _LEAST_SPAN * shortest:
        cause = "no range of scales follows one"
        # A flat spectrum has the slope of H = −d/2.
        if all(abs(octave.hurst + ndim / 2) < 0.2 + 3 * octave.stderr for octave in found.by_scale):
            cause = "the data are close to white noise"
        elif found.by_scale[0].hurst > 0 > found.by_scale[-1].hurst or "blur" in found.lengths:
            cause = "the features are of about one size, and the data are smooth below it"
        advice = "The model can still draw look-alikes, but do not quote its H; the slope of each octave is given."
        return [Notice("no-power-law", f"There is no power law: {cause}. {advice}")]
    if stderr > _UNDETERMINED and found.choice.misfit == 0:
        text = f"The data hardly determine H: its error is {stderr:.2f}. Measure a larger area, or more finely."
        return [Notice("undetermined", text)]
    return []


def _remarks(found: Description, unit: str | None) -> Iterator[Notice]:
    lead, candidate = found.regimes[0], found.choice.best.candidate
    if len(found.regimes) == 2:
        fine = found.regimes[1]
        text = (
            f"There are two regimes: H is {fine.hurst:.2f} ± {fine.stderr:.2f} at wavelengths below "
            f"{fine.longest:.4g}{f' {unit}' if unit else ''}, and {lead.hurst:.2f} ± {lead.stderr:.2f} above. "
            "The headline is the coarser; the model has both."
        )
        yield Notice("two-regimes", text)
    if lead.stderr > _UNDETERMINED and found.choice.misfit:
        text = "The slope of the spectrum changes with scale, which is why H is so uncertain. Choose the wavelengths."
        yield Notice("rough-power-law", text)
    if lead.hurst > 1:
        sure = lead.hurst > 1 + 2 * lead.stderr
        text = (
            f"The data {'are' if sure else 'may be'} smooth at these scales, not fractal: an H above 1 only says how "
            "fast the spectrum falls, and gives no fractal dimension."
        )
        yield Notice("smooth", text)
    if lead.hurst < _SHALLOW:
        text = (
            "An H near or below 0 says that the spectrum falls slowly: short waves hold as much variance as long ones."
        )
        yield Notice("shallow", text)
    if found.rounded:
        yield Notice("rounding", "The values take few levels. Their rounding was allowed for, and counts as noise.")
    if candidate.correlated:
        yield Notice("correlated-noise", "The noise is correlated between neighbouring points, and was allowed for.")
    if candidate.sampling == "cell-means" and found.trust > 0:
        yield Notice("cell-means", "The values look like means over their cells. The model has a blur in its place.")
