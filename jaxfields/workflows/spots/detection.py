"""Finding spots, with a threshold at which a plain texture gives a chosen number of them.

A spot is a peak of the contrast: a place where it beats all others within one radius along each axis. Neighbours
pass a threshold together, so counting pixels would give far fewer false spots than were asked for.

Take the contrasts T in units of their deviation, with correlation ρ(h). For a Gaussian field, the parts
``T(x + h) − ρ(h) T(x)`` are independent of T(x). So x is a peak exactly when T(x) exceeds the hurdle

    M(x) = max over h of (T(x + h) − ρ(h) T(x)) / (1 − ρ(h)),

which is independent of it, and the mean number of peaks above u is ``Σ E[1 − Φ(max(u, M(x)))]``. A few simulated
fields give that mean, however rare the peaks, with the image's own edges and holes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jaxfields.analysis.data import DataLike, host_data
from jaxfields.domains import Grid
from jaxfields.models.base import Model, VariogramModel, check_model, has_variogram, no_variogram
from jaxfields.numerics.checks import POSITIVE, as_number
from jaxfields.numerics.white_noise import seed_key
from jaxfields.samplers.planning import plan
from jaxfields.samplers.sampling import sample
from jaxfields.workflows.spots.contrast import (
    RING,
    Lengths,
    as_radii,
    box_lags,
    check_texture,
    disc_and_ring,
    overlaps,
    reach,
)

_ENOUGH_HURDLES = 1000  # low ones; they give the number of false alarms to about 3%
_MOST_FIELDS = 64  # a spot nearly as large as its image has few hurdles in each, and 64 give it about 10%
_HOPELESS = 2.0  # deviations above the threshold: a place with such a hurdle adds under 1% of what a low one does
_VALUES_AT_ONCE = 2**22


class Spots(NamedTuple):
    """The k spots found, the least likely to be chance first, and the test at each of the m radii."""

    centres: np.ndarray  # (k, d), from the first pixel, in the unit of the spacing
    radii: np.ndarray  # (k,)
    contrasts: np.ndarray  # (k,), the disc's mean less the ring's
    false_alarms: np.ndarray  # (k,), the least `false_alarms` at which each is found
    thresholds: np.ndarray  # (m,), the least contrast that is found
    tests: np.ndarray  # (m,), the number of independent tests with which `detectability` gives that threshold


def detect_spots(
    image: DataLike,
    model: Model | None,
    radius: Lengths,
    *,
    false_alarms: float = 1.0,
    spacing: Lengths | None = None,
    nugget: float = 0.0,
    ring: float = RING,
) -> Spots:
    """Find the discs that are brighter than the ring round them by more than the texture explains.

    On plain fields of the model it reports ``false_alarms`` spots on average, shared equally among the radii. A
    spot that stands out at several radii is listed at each. For dark spots, negate the image. A place whose ring
    leaves the image, or meets a NaN, is not tested. The arguments are as for `detectability`; the model needs a
    variogram. It runs on the host, and draws some fields of the image's size from a fixed seed.

    >>> from jaxfields import add_spot
    >>> image = add_spot(np.random.default_rng(0).standard_normal((64, 64)), (20, 40), 5, 3.0)
    >>> detect_spots(image, None, 5, nugget=1.0, false_alarms=0.01).centres
    array([[20., 40.]])
    """
    if model is not None:
        check_model(model, VariogramModel)
    data = host_data(image, spacing, name="image")
    if data.values.shape != data.shape:
        raise ValueError(f"image must be one image, not a stack; got shape {data.values.shape}")
    nugget = as_number("nugget", nugget)
    steps, radii = check_texture(model, nugget, data.spacing), np.ravel(as_radii(radius))
    share = as_number("false_alarms", false_alarms, POSITIVE) / len(radii)
    plain = _plain_fields(model, nugget, Grid(data.shape, steps))
    found, thresholds, tests = [], [], []
    for size in radii:
        weights, window = disc_and_ring(size, steps, ring), [2 * n + 1 for n in reach(size, steps)]
        tested = _tested_places(np.isnan(data.values), weights, size)
        covariance = _contrast_covariance(model, nugget, weights, window, steps)
        deviation = np.sqrt(covariance.flat[covariance.size // 2])
        if not 0 < deviation < np.inf:
            raise ValueError(
                f"this model gives the contrast at radius {size:g} no variance that floats hold; add a nugget"
            )
        scores = functools.partial(_scores, weights=weights / deviation, tested=tested)
        mean_count = _peaks_above(plain, scores, covariance / deviation**2, share, int(tested.sum()))
        level = _level(mean_count, share, size)
        thresholds.append(level * deviation)
        tests.append(share / scipy.special.ndtr(-level))

        observed = scores(np.nan_to_num(data.values) * data.gain)
        tallest = scipy.ndimage.maximum_filter(observed, window, mode="constant", cval=-np.inf)
        for index in _one_of_each_tie(data.as_given((observed == tallest) & (observed > level)), window):
            score = data.as_given(observed)[tuple(index)]
            found.append([*index * steps, size, score * deviation, len(radii) * mean_count(score), score])
    table = np.reshape(found, (-1, len(steps) + 4))
    table = table[np.lexsort([-table[:, -1], table[:, -2]])]
    return Spots(table[:, :-4], table[:, -4], table[:, -3], table[:, -2], np.array(thresholds), np.array(tests))


def _plain_fields(model: Model | None, nugget: float, grid: Grid) -> Callable[[int], np.ndarray]:
    """Field number i of the texture, with its noise."""
    built = None if model is None else plan(model, grid)

    def field(index: int) -> np.ndarray:
        values = np.sqrt(nugget) * np.random.default_rng([0x73706F74, index]).standard_normal(grid.shape)
        # Far from the seeds that users choose, so that their own fields are no part of the calibration.
        key = jax.random.fold_in(seed_key(0x73706F74), index)
        return values if model is None or built is None else values + np.asarray(sample(key, model, built))

    return field


def _tested_places(missing: np.ndarray, weights: np.ndarray, radius: float) -> np.ndarray:
    """Where the disc and its ring lie wholly on known pixels."""
    tested = np.zeros(missing.shape, bool)
    if all(np.greater_equal(missing.shape, weights.shape)):
        clear = scipy.signal.fftconvolve(missing.astype(float), weights != 0, "valid") < 0.5
        tested = np.pad(clear, [(side // 2, side // 2) for side in weights.shape])
    if not tested.any():
        raise ValueError(f"a spot of radius {radius:g} and its ring, {weights.shape} pixels, fit nowhere in the image")
    return tested


def _scores(values: np.ndarray, weights: np.ndarray, tested: np.ndarray) -> np.ndarray:
    return np.where(tested, scipy.signal.fftconvolve(values, weights, "same"), -np.inf)


def _contrast_covariance(
    model: Model | None, nugget: float, weights: np.ndarray, window: Sequence[int], steps: Sequence[float]
) -> np.ndarray:
    """The covariance of the contrasts at two places, for each lag of the window."""
    shared = overlaps(weights)
    lags = box_lags((np.add(shared.shape, window) - 1).tolist(), steps)
    variogram = nugget * lags.any(axis=-1)
    if model is not None:
        if not has_variogram(model):
            raise no_variogram(model)
        variogram = variogram + np.asarray(model.variogram(lags), np.float64)
    return -scipy.signal.fftconvolve(variogram, shared, "valid")


def _peaks_above(
    plain: Callable[[int], np.ndarray],
    scores: Callable[[np.ndarray], np.ndarray],
    correlation: np.ndarray,
    wanted: float,
    places: int,
) -> Callable[[float], float]:
    """The mean number of peaks above a level in a plain field, for levels at which it is ``wanted`` or less."""
    # The level for independent pixels. Fewer peaks than pixels pass it, so the true one is lower.
    ceiling = max(-scipy.special.ndtri(min(wanted / places, 0.5)), 0)
    parts: list[np.ndarray] = []
    while len(parts) < _MOST_FIELDS and sum(np.sum(part < ceiling) for part in parts) < _ENOUGH_HURDLES:
        parts.append(_hurdles(scores(plain(len(parts))), correlation, ceiling + _HOPELESS))
    hurdles = np.concatenate(parts)
    return lambda level: float(scipy.special.ndtr(-np.maximum(level, hurdles)).sum() / len(parts))


def _hurdles(scores: np.ndarray, correlation: np.ndarray, most: float) -> np.ndarray:
    """M(x) at the tested places where it is below ``most``."""
    padded = np.pad(scores, [(side // 2, side // 2) for side in correlation.shape], constant_values=-np.inf)
    offsets = box_lags(correlation.shape, [1] * scores.ndim).reshape(correlation.size, -1)
    order = np.argsort(np.sum(offsets**2, axis=1), kind="stable")[1:]
    jumps, rho = offsets[order] @ padded.strides // padded.itemsize, np.minimum(correlation.ravel()[order], 1 - 1e-9)
    flat = padded.ravel()
    places = np.flatnonzero(flat > -np.inf)
    hurdles, done = np.full(len(places), -np.inf), 0
    # The nearest neighbours rule out nearly every place, so few are left to compare with the whole window.
    while done < len(jumps) and len(places):
        block = slice(done, done + min(done + 2, _VALUES_AT_ONCE // len(places) + 1))
        rises = (flat[places + jumps[block, None]] - rho[block, None] * flat[places]) / (1 - rho[block, None])
        hurdles = np.maximum(hurdles, rises.max(axis=0))
        places, hurdles, done = places[hurdles < most], hurdles[hurdles < most], block.stop
    return hurdles


def _level(mean_count: Callable[[float], float], wanted: float, radius: float) -> float:
    if mean_count(0.0) <= wanted:
        raise ValueError(
            f"a plain image has only about {mean_count(0.0):.2g} peaks of radius {radius:g}, "
            f"so it cannot give {wanted:g} false alarms; ask for fewer"
        )
    # The normal tail underflows at 38.5 deviations.
    return scipy.optimize.brentq(lambda level: mean_count(level) - wanted, 0.0, 40.0)


def _one_of_each_tie(peaks: np.ndarray, window: Sequence[int]) -> list[np.ndarray]:
    """The peaks' indices. Two within one window are equal, as in an image of few grey levels, and count once."""
    kept, free = [], np.ones(peaks.shape, bool)
    for index in np.argwhere(peaks):
        if free[tuple(index)]:
            kept.append(index)
            free[tuple(slice(max(i - n // 2, 0), i + n // 2 + 1) for i, n in zip(index, window, strict=True))] = False
    return kept
