"""The one Hurst index that `analyze` quotes: the slope of the surface's spectrum where it follows a power law.

There are two estimates of that slope. A law with roll-off, blur and noise gives a sharp one, if the data follow the
law. A mean over all straight ranges of the measured spectrum needs no law. They are mixed by a weight that is
continuous in the evidence, and the error includes the gap between them. docs/methods/spectra.md has the formulas.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.spectra.slopes import Line, Rings
from jaxfields.workflows.model_selection.choice import Choice
from jaxfields.workflows.model_selection.regimes import Regime

_SHORTEST, _LONGEST_SHARE = 2.8, 0.25  # of the ladder of half-octaves: in steps, and as a share of the side
_LEAST_RUNGS = 3  # so a range spans an octave and a half
# A range's score is its width less its squared residuals. These weigh the two.
_PER_WIDTH, _PER_RESIDUAL = 9.0, 3.0
_WANDER = 0.1  # of a real spectrum's log about a power law, at no cost to the score
_VAGUE = 0.5  # a ring whose log has this error adds half of its width
_INSTRUMENT = (4.0, 16.0)  # steps: the instrument shapes the spectrum below the first, and hardly above the second
_PER_NEGATIVE_HURST = 8.0  # a plateau is straight too, but it is no fractal range


class Headline(NamedTuple):
    regime: Regime  # in steps
    trust: float  # the law's share in it


def ramp(value: float, zero: float, one: float) -> float:
    """A straight rise from 0 to 1 between two values."""
    return min(max((value - zero) / (one - zero), 0.0), 1.0)


def headline(rings: Rings, choice: Choice, law: tuple[Regime, ...], unevenness: float, side: float) -> Headline:
    """``law`` holds the regimes of the choice, and ``unevenness`` is the relative scatter of power between blocks."""
    trust = _trust(choice, law[0], unevenness)
    bend = law[0].shortest if len(law) == 2 else 0.0
    measured = None if trust == 1 else straight_ranges(rings, side, bend)
    if measured is None:
        return Headline(law[0], 1.0)
    return Headline(_mixture([law[0], measured], np.array([trust, 1 - trust])), trust)


def _trust(choice: Choice, lead: Regime, unevenness: float) -> float:
    """1 for a Gaussian field that follows the law, and 0 where the law's own error would be too small."""
    fits = (choice.misfit == 0) * ramp(math.log10(max(choice.p_value, 1e-300)), -7, -3)
    even = ramp(unevenness, 0.16, 0.06)
    determined = ramp(lead.stderr, 0.5, 0.2) * ramp(lead.hurst, 0.02, 0.06)
    return fits * even * determined


def straight_ranges(rings: Rings, side: float, bend: float = 0.0) -> Regime | None:
    """The mean of the slopes over all ranges, each weighted by how wide and how straight it is.

    Wavelengths below a ``bend`` between two regimes add nothing to a range's width.
    """
    # A small image has to use what it has.
    longest = max(_LONGEST_SHARE * side, min(side / 2, _SHORTEST * 2 ** (_LEAST_RUNGS / 2) * 1.01))
    ladder = longest / 2 ** (np.arange(max(int(2 * math.log2(longest / _SHORTEST)), 0) + 1) / 2)
    ranges, scores = [], []
    for top, bottom in itertools.combinations(range(len(ladder)), 2):
        if bottom - top >= _LEAST_RUNGS and (line := rings.line(ladder[bottom], ladder[top])):
            ranges.append(Regime(line.hurst, line.stderr, ladder[bottom], ladder[top]))
            scores.append(_score(line, rings, bend))
    return _mixture(ranges, np.exp(scores - np.max(scores))) if ranges else None


def _score(line: Line, rings: Rings, bend: float) -> float:
    log_wavelengths = math.log(math.tau) - rings.log_radii
    worth = np.interp(log_wavelengths, np.log(_INSTRUMENT), [0, 1]) * (np.exp(log_wavelengths) > bend)
    width = line.widths @ (worth * _VAGUE**2 / (rings.variances + _VAGUE**2))
    residuals = line.widths @ ((line.residuals**2 - rings.variances) / (2 * (rings.variances + _WANDER**2)))
    return float(_PER_WIDTH * width - _PER_RESIDUAL * residuals - _PER_NEGATIVE_HURST * ramp(line.hurst, 0, -1))


def _mixture(regimes: list[Regime], weights: np.ndarray) -> Regime:
    """Its error holds the regimes' own, which come from the same data and so do not average down, and their spread."""
    hursts, errors, shortest, longest = np.array(regimes).T
    weights = weights / weights.sum()
    hurst = weights @ hursts
    error = math.sqrt((weights @ errors) ** 2 + weights @ (hursts - hurst) ** 2)
    return Regime(float(hurst), error, math.exp(weights @ np.log(shortest)), math.exp(weights @ np.log(longest)))


def by_octave(rings: Rings, side: float) -> tuple[Regime, ...]:
    """The measured slope in each octave, from the shortest wave of two steps to half of the side."""
    starts = 2.0 ** np.arange(1, max(round(math.log2(side)) - 1, 2))
    lines = ((start, rings.line(start, 2 * start)) for start in starts.tolist())
    return tuple(Regime(line.hurst, line.stderr, start, 2 * start) for start, line in lines if line)


def over_range(rings: Rings, denoised: Rings, shortest: float, longest: float) -> Regime:
    """The measured slope between two wavelengths that the user chose. Its error includes what the noise did to it."""
    line, clean = rings.line(shortest, longest), denoised.line(shortest, longest)
    if line is None or clean is None:
        raise ValueError("the data hold too few waves in that range of wavelengths to give a slope; widen it")
    return Regime(line.hurst, math.hypot(line.stderr, min(abs(clean.hurst - line.hurst), 1)), shortest, longest)
