"""The spectrum of the error that rounding to a few levels leaves.

Where a step between neighbours is much smaller than a level, that error is not white: it follows the contours. For
levels q apart and Gaussian increments of variance s², its covariance is ``q²/(2π²) Σ exp(−2π² n² s²/q²) / n²``
(Widrow and Kollár, 2008). The rounded data's own increments give s² at every lag, so no law is needed.
"""

import math

import numpy as np

from jaxfields.analysis.spectra import filters

_WHITE = 0.35  # with a mean squared step above this many squared levels, neighbours' errors correlate by under 2%
# Shares of the variance. Above the first the data are a few classes, and not a rounded surface. Below the second
# the values are too finely divided to be worth a pass over their steps.
_FEWEST, _MOST = 0.1, 1e-9


def is_coarse(values: np.ndarray, rounding: float) -> bool:
    """Whether the errors of neighbouring values are correlated. ``rounding`` is their variance."""
    if not _FEWEST * np.nanvar(values) > rounding > _MOST * np.nanvar(values):
        return False
    steps = [np.diff(values, axis=axis) ** 2 for axis in range(values.ndim)]
    known = [step[~np.isnan(step)] for step in steps]
    return any(step.size and step.mean() < _WHITE * 12 * rounding for step in known)


def rounding_density(values: np.ndarray, rounding: float) -> np.ndarray:
    """At the flattened frequencies of ``rfftn``, per radian per step."""
    shape, known = values.shape, ~np.isnan(values)
    reach = [size // 4 for size in shape]
    torus = [size + more for size, more in zip(shape, reach, strict=True)]
    ones, plain, squares = (filters.forward(np.where(known, values**power, 0), torus) for power in range(3))
    pairs = filters.backward(ones * ones.conj(), torus)
    sums = filters.backward(2 * (ones * squares.conj() - plain * plain.conj()).real, torus)
    lags = np.ix_(*(np.arange(-most, most + 1) for most in reach))
    mean_squares = sums[lags] / np.maximum(pairs[lags], 1) / (12 * rounding)

    # In squared levels: the increments' variance, the errors' correlation, and so the rounded increments' variance.
    true = np.append(0, np.geomspace(1e-6, 1, 200))
    terms = np.arange(1, 1000)
    correlation = np.exp(-2 * math.pi**2 * np.outer(true, terms**2)) @ terms**-2.0 * 6 / math.pi**2
    correlation[0] = 1
    covariance = np.zeros(shape)
    covariance[lags] = (
        rounding * np.interp(mean_squares, true + (1 - correlation) / 6, correlation) * (pairs[lags] > 0.5)
    )
    return np.maximum(filters.forward(covariance, shape).real.ravel(), 0) / math.tau ** len(shape)
