"""The range of wavelengths that a user asks an estimator to use."""

from collections.abc import Sequence

import numpy as np

_SLACK = 1e-6  # relative, for a bound that was worked out in floating point


def check_wavelengths(wavelengths: Sequence[float], step: float, extent: float) -> tuple[float, float]:
    """The two ends, if they lie between two of the data's ``step`` and their ``extent``, an octave or more apart."""
    try:
        shortest, longest = np.asarray(wavelengths, float).tolist()
        valid = 0 < shortest < longest < np.inf
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(f"wavelengths must be two positive numbers, the shortest first; got {wavelengths!r}")
    got = f"got {shortest:g} to {longest:g}"
    if shortest < 2 * step * (1 - _SLACK) or longest > extent * (1 + _SLACK):
        raise ValueError(f"wavelengths must lie within the data's, from {2 * step:g} to {extent:g}; {got}")
    if longest < 2 * shortest * (1 - _SLACK):
        raise ValueError(f"wavelengths must span at least an octave, which is a factor of 2; {got}")
    return shortest, longest
