"""A mean square that outliers cannot sway: increments far from their median are left out.

Cressie and Hawkins' estimator only softens them: with 5% of spikes that are 20 deviations tall it is still several
times too high. Trimming gives the clean value however tall they are.
"""

import math
from collections.abc import Iterable

import numpy as np

TRIM = 3.5  # standard deviations: a Gaussian loses 5 increments in 10,000, so hardly any precision
# The variance of a standard normal within ±TRIM.
KEPT_VARIANCE = 1 - TRIM * math.sqrt(2 / math.pi) * math.exp(-(TRIM**2) / 2) / math.erf(TRIM / math.sqrt(2))
_MEDIAN_SIZE = 0.6745  # of a standard normal
_SAMPLE = 8192  # increments, which give the limit to 1%; the result feels a twentieth of that
_LEVELS, _PER_OCTAVE = 320, 8  # of a histogram of sizes, which then spans 12 decades in steps of 9%


def trimmed_squares(increments: np.ndarray, least_variance: float) -> None:
    """Replace increments ``(members, ...)``, in place, by terms with the mean of their squares; NaN for outliers.

    ``least_variance`` is that of rounding, which matters where most increments are exactly 0.
    """
    for member in increments.reshape(len(increments), -1):
        some = member[~np.isnan(member)]
        if not len(some):
            continue
        some = some[:: len(some) // _SAMPLE | 1]  # an odd stride does not keep to the same columns
        centre = np.median(some)  # a tilt shifts every first-order increment, and is no outlier
        sizes = np.abs(some - centre)
        limit = TRIM * _refined(np.sort(sizes), np.ones(len(sizes)), math.sqrt(least_variance))
        rest = member - centre
        np.square(member, out=member)
        member += rest**2 * (1 / KEPT_VARIANCE - 1)
        member[np.abs(rest) > limit] = np.nan


def typical_deviations(batches: Iterable[tuple[np.ndarray, np.ndarray]], bins: int, largest: float) -> np.ndarray:
    """The standard deviation, without outliers, of each bin's increments. A batch holds bins and increments."""
    histogram = np.zeros(bins * _LEVELS)
    for index, increments in batches:
        level = _LEVELS + _PER_OCTAVE * np.log2(np.abs(increments) / largest + 1e-300)
        histogram += np.bincount(index * _LEVELS + level.clip(0, _LEVELS - 1).astype(int), minlength=len(histogram))
    sizes = largest * 2 ** ((np.arange(_LEVELS) + 0.5 - _LEVELS) / _PER_OCTAVE)
    return np.array([_refined(sizes, counts, 0) if counts.any() else 0 for counts in histogram.reshape(bins, -1)])


def _refined(sizes: np.ndarray, counts: np.ndarray, least: float) -> float:
    """From sorted sizes: by their median, which many outliers raise, and then by the trimmed variance in turn."""
    totals, squares = np.cumsum(counts), np.cumsum(counts * sizes**2)
    deviation = max(sizes[np.searchsorted(totals, totals[-1] / 2)] / _MEDIAN_SIZE, least)
    for _ in range(4):
        last = np.searchsorted(sizes, TRIM * deviation, side="right") - 1
        deviation = max(math.sqrt(squares[last] / totals[last] / KEPT_VARIANCE), least)
    return deviation
