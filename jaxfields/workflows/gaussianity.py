"""Whether a Gaussian model is enough for some data, and which look-alike to ask for if it is not."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.data import Data, DataLike, Spacing, host_data
from jaxfields.analysis.texture.structure import gaussian_errors, increments, shape_of, stencil

_OCTAVES = 4  # of lags, so up to 8 steps; longer increments are too few to show anything
_MOST_POINTS = 2**17  # larger data are judged by a part, which is ample
_ERRORS = 4.5  # some twenty figures are tested, and their tails are longer than a Gaussian's
# Smaller departures can be real in a large image, but no one would see them.
_VISIBLE = (0.35, 0.85)  # of skewness, and of kurtosis
_ALLOWANCE = 0.6  # of those: what may be left once a histogram is undone, for it to count as the whole cause
# Second differences whose variance is under this many times the rounding's take only a few values.
_ROUNDINGS = 24
_COARSE = 0.1  # rounding with this share of the variance leaves about four levels
_KNOTS = 41  # of the map to normal scores; more would make it jagged, and so the increments intermittent


class Gaussianity(NamedTuple):
    """What `gaussianity` returns."""

    enough: bool  # whether nothing was found that a Gaussian model would miss
    match: str  # "spectrum", "histogram" or "texture"
    sentence: str


def gaussianity(data: DataLike | Data, spacing: Spacing | None = None) -> Gaussianity:
    """Test the skewness and kurtosis of the values, and of the increments that `structure_functions` uses.

    Every Gaussian model gives 0 and 3, within errors that follow from its correlations, which are the data's own.
    If the increments pass once the histogram is allowed for, ``"histogram"`` is enough.

    >>> gaussianity(np.random.default_rng(0).lognormal(size=4096)).match
    'histogram'
    """
    checked = host_data(data, spacing)
    values = _part(checked.values[(0,) * (checked.values.ndim - len(checked.shape))])
    if checked.rounding > _COARSE * np.nanvar(values):
        return _not_enough("the values take only a few levels", "histogram")
    floor = max(_ROUNDINGS * checked.rounding, checked.precision**2)
    lags = np.ndindex(values.ndim, _OCTAVES)
    steps = {lag: found for lag in lags if _power(found := increments(values, lag[0], 2 ** lag[1])) > floor}
    of_steps = _departure((f"increments at a lag of {2 ** lag[1]}", found) for lag, found in steps.items())
    if of_steps and values.ndim < 3 and not _comes_from_histogram(values, steps):  # a volume has no texture model
        return _not_enough(of_steps, "texture")
    levelled = _levelled(values)
    of_values = _departure([("the values", levelled)]) if np.nanvar(levelled) > checked.precision**2 else ""
    if of_values or of_steps:
        return _not_enough(of_values or of_steps, "histogram")
    return Gaussianity(True, "spectrum", "A Gaussian model is enough: no skew or heavy tails were found.")


def _not_enough(reason: str, match: str) -> Gaussianity:
    return Gaussianity(
        False, match, f"A Gaussian model is not enough: {reason}. Draw look-alikes with --match {match}."
    )


def _power(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float((known * known).sum()) / max(len(known), 1)


def _part(values: np.ndarray) -> np.ndarray:
    """At most `_MOST_POINTS`, round the middle of what is known."""
    if values.size <= _MOST_POINTS:
        return values
    shape = list(values.shape)
    while math.prod(shape) > _MOST_POINTS:
        shape[int(np.argmax(shape))] = max(shape) * 7 // 8
    coarse = np.argwhere(~np.isnan(values[(slice(None, None, 8),) * values.ndim]))
    middle = 8 * np.median(coarse, axis=0).astype(int) if len(coarse) else np.array(values.shape) // 2
    starts = np.clip(middle - np.array(shape) // 2, 0, np.subtract(values.shape, shape))
    return values[tuple(slice(start, start + size) for start, size in zip(starts, shape, strict=True))]


def _levelled(values: np.ndarray) -> np.ndarray:
    """Less a plane, since a tilt flattens the histogram and is no fault of the model."""
    sparse = values[(slice(None, None, 1 + min(values.shape) // 64),) * values.ndim]
    known = ~np.isnan(sparse)
    places = np.column_stack([np.argwhere(known) * (1 + min(values.shape) // 64), np.ones(known.sum())])
    slope = np.linalg.lstsq(places, sparse[known])[0]
    return values - np.tensordot(slope[:-1], np.indices(values.shape), 1)


def _comes_from_histogram(values: np.ndarray, steps: dict[tuple[int, ...], np.ndarray]) -> bool:
    """Whether the increments are those of a Gaussian field that a rising function has stretched."""
    known = np.sort(values[~np.isnan(values)].astype(np.float32))
    scores = np.linspace(-1, 1, _KNOTS) * -scipy.special.ndtri(0.5 / len(known))
    levels = np.unique(known[(scipy.special.ndtr(scores) * len(known)).astype(int)])
    ranks = (np.searchsorted(known, levels) + np.searchsorted(known, levels, "right")) / 2
    normal = np.interp(values, levels, scipy.special.ndtri(ranks / len(known)))

    def by_level() -> Iterator[np.ndarray]:
        for (axis, octave), found in steps.items():
            # The sum of the three points' scores. Its bins start at 1, which leaves bin 0 to the holes.
            total = sum(stencil(normal, axis, 2**octave, 3))
            bins = np.nan_to_num(total + 1 + 3 * scores[-1]).astype(int).ravel()
            sums = (np.bincount(bins, np.nan_to_num(found.ravel() ** power)) for power in (1, 2))
            mean, square = (part / np.maximum(np.bincount(bins), 1) for part in sums)
            spread = np.sqrt(np.maximum(square - mean**2, 1e-12 * square.max()))
            yield (found - mean[bins].reshape(found.shape)) / spread[bins].reshape(found.shape)

    # Ranks undo the stretch if the field has many independent parts. A smooth one's increments just grow with it.
    by_rank = (increments(normal, axis, 2**octave) for axis, octave in steps)
    return any(not any(_departure([("", found)], _ALLOWANCE) for found in undone) for undone in (by_rank, by_level()))


def _departure(named: Iterable[tuple[str, np.ndarray]], allowance: float = 1.0) -> str:
    """Words for the largest departure that is both visible and beyond chance, or none."""
    visible = []
    for subject, values in named:
        skewness, kurtosis = map(float, shape_of(values))
        # In a small sample a Gaussian's figures have long tails, which these functions draw in.
        sizes = math.asinh(abs(skewness)), 3 * math.log(kurtosis / 3) if kurtosis > 3 else 3 - kurtosis
        words = f"{subject} have skewness {skewness:.2f}, not 0", f"{subject} have kurtosis {kurtosis:.1f}, not 3"
        visible += [(sizes[k] / _VISIBLE[k], k, words[k], values) for k in (0, 1) if sizes[k] > allowance * _VISIBLE[k]]
    # The errors cost two FFTs each, so they are worked out last.
    for ratio, k, text, values in sorted(visible, key=lambda entry: -entry[0]):
        if ratio * _VISIBLE[k] > _ERRORS * gaussian_errors(values)[k]:
            return text
    return ""
