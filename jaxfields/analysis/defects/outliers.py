"""Spikes, which stand out in every direction, and scars, which stand out across a stretch of a row or a column."""

import functools
import itertools
import math

import numpy as np
import scipy

from jaxfields.analysis.defects.residuals import MEDIAN_SIZE, means, medians, residual
from jaxfields.numerics.differences import second_differences

# In standard deviations. A Gaussian field passes the first at fewer than 1 point in a million. Once more than
# `_MANY` of the points have, the data are known to be spiky, and the second catches their smaller spikes.
_RARE, _LIKELY, _MANY = 5.0, 3.5, 1e-3
_ONE_WAY = 0.5  # added where one direction must decide alone
_ROUNDS = 3  # a spike can hide behind a taller neighbour, or behind the spread that many others cause
_SPIKE_LAGS, _SCAR_LAGS = (1, 2), (1, 2, 4)  # a defect is found whole at a lag as long as it is thick
_SCAR_LENGTH = 9  # pixels that are averaged along a line
_ONE_AXIS = 4  # times as many scars must run one way as the other
_ABRUPT = 0.8  # of a scar's height is climbed in one step, noise allowed for
_TILE = {1: (128,), 2: (16, 16), 3: (6, 6, 6)}  # enough values for a median that is good to a tenth
_SCAR_TILE = (48, 16)  # a thick scar disturbs 12 lines, which must not be most of a tile
_TILE_SLACK = 1.2  # so the largest of the neighbouring medians is about this much too high by chance
_GAUSSIAN_KURTOSIS = 3.4  # outliers that move H by 0.02 raise it from 3 to more than this


def find_outliers(values: np.ndarray, least: float, thorough: bool) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the spikes and of the scars. ``least`` is the spread that rounding alone gives a residual.

    Scars that lie side by side hide each other. If ``thorough``, it looks again once the first are masked.
    """
    values, spikes, scars = values.copy(), np.zeros(values.shape, bool), np.zeros(values.shape, bool)
    threshold = _RARE
    for done in range(_ROUNDS):
        before = np.count_nonzero(spikes)
        for lag in _SPIKE_LAGS:
            spikes |= _spikes(values, lag, least, threshold, rims=not done and values.ndim > 1)
            values[spikes] = np.nan
        if np.count_nonzero(spikes) - before <= _MANY * values.size:
            break
        threshold = _LIKELY
    if values.ndim == 2:
        scars = _scars_of_one_axis(values, least, 1 + thorough)
    # The ends of scars pass for spikes, and a crowd of spikes for a scar. The majority tells which it is.
    ends = spikes & scipy.ndimage.maximum_filter(scars, 2 * _SCAR_LENGTH) if scars.any() else scars
    if 2 * np.count_nonzero(ends) > np.count_nonzero(spikes):
        return spikes & ~ends, scars | ends
    return spikes, scars & ~spikes


def _scars_of_one_axis(values: np.ndarray, least: float, rounds: int) -> np.ndarray:
    """A scan has lines along one axis. Sharp streaks that run both ways are the surface's own, such as cliffs."""
    by_axis = np.zeros((2, *values.shape), bool)
    for _ in range(rounds):
        for axis, lag in itertools.product(range(2), _SCAR_LAGS):
            by_axis[axis] |= _scars(values, axis, lag, least)
        fewer, more = np.sort(np.count_nonzero(by_axis, axis=(1, 2)))
        if more <= _ONE_AXIS * fewer:
            return np.zeros(values.shape, bool)
        values[by_axis.any(0)] = np.nan
    return by_axis[0] | by_axis[1]


def has_heavy_tails(values: np.ndarray) -> bool:
    """Whether second differences along some axis are far from Gaussian. It takes a fiftieth of the time of a search."""
    for axis in range(values.ndim):
        squares = second_differences(values.swapaxes(-1, axis), [1])
        squares = np.square(squares, out=squares).ravel("K")
        if math.isnan(total := float(squares.sum())):
            squares = squares[squares == squares]
            total = float(squares.sum())
        if total and np.square(squares / total, out=squares).sum() * len(squares) > _GAUSSIAN_KURTOSIS:
            return True
    return False


def _spikes(values: np.ndarray, lag: int, least: float, threshold: float, rims: bool) -> np.ndarray:
    """``rims`` judges points beside holes too. Done in a series, or again and again, that would eat into slopes."""
    ways = [(1, 0), (0, 1), (1, 1), (1, -1)] if values.ndim == 2 else np.eye(values.ndim, dtype=int).tolist()
    offsets = [tuple(lag * step for step in way) for way in ways]
    each = [_standardised(residual(values, offset), least) for offset in offsets]
    # Dropouts gather at the rims of holes. There, the residual of the one neighbour is −½ of a spike.
    known = values == values
    for scores, offset in zip(each, offsets, strict=True) if rims else ():
        rim = np.flatnonzero(np.isnan(scores) & known)
        behind, _, ahead = _triples(scores, offset, rim)
        scores.flat[rim] = -np.fmax(behind, ahead)
    # A ridge is level along itself, so it fails in one direction at least.
    sizes = np.fmax(functools.reduce(np.fmin, each), -functools.reduce(np.fmax, each))
    places = _beyond(sizes, threshold + _ONE_WAY * (len(ways) == 1), each[:2], _TILE[values.ndim])
    # Other spikes may spoil either sign in some directions, but an edge has neither in any.
    signs = [_isolated(*pair, places) | _peaked(values, pair[1], places) for pair in zip(each, offsets, strict=True)]
    found = np.zeros(values.shape, bool)
    alone = np.isnan([_triples(values, offset, places) for offset in offsets]).any(1).all(0)
    found.flat[places] = np.any(signs, axis=0) | alone
    return found


def _scars(values: np.ndarray, axis: int, lag: int, least: float) -> np.ndarray:
    """Those that lie across ``axis``."""
    offset = (0, lag) if axis else (lag, 0)
    across = residual(values, offset)
    missing = np.isnan(across)
    across[missing] = 0
    # A median of three keeps a spike that was missed from passing for a short scar.
    along = across.swapaxes(0, 1 - axis)
    along[1:-1] = np.clip(along[1:-1], np.minimum(along[2:], along[:-2]), np.maximum(along[2:], along[:-2]))
    scores = scipy.ndimage.uniform_filter1d(across, _SCAR_LENGTH, 1 - axis)
    scores[missing] = np.nan
    scores = _standardised(scores, least)
    places = _beyond(np.abs(scores), _RARE + _ONE_WAY, [scores], _SCAR_TILE[:: -1 if axis else 1])
    found = np.zeros(values.shape, bool)
    found.flat[places] = _isolated(scores, offset, places) & _abrupt(values, axis, lag, places)
    return scipy.ndimage.maximum_filter1d(found, _SCAR_LENGTH, 1 - axis) if found.any() else found


def _abrupt(values: np.ndarray, axis: int, lag: int, places: np.ndarray) -> np.ndarray:
    """Whether, on both sides of flat ``places``, one step makes most of the climb. A real ridge climbs gradually."""
    if lag == 1 or not len(places):
        return np.ones(len(places), bool)
    index, half = np.unravel_index(places, values.shape), _SCAR_LENGTH // 2
    across = index[axis][:, None] + np.arange(-lag, lag + 1)[:, None, None]
    along = np.clip(index[1 - axis][:, None] + np.arange(-half, half + 1), 0, values.shape[1 - axis] - 1)
    steps = means(np.diff(values.swapaxes(0, axis)[across, along], axis=0))
    steps -= steps.mean(0)
    steps *= np.sign(steps[:lag].sum(0))
    height = steps.cumsum(0).max(0)  # of the crest, which a place on the flank is not
    return ~(np.minimum(steps[:lag].max(0), -steps[lag:].min(0)) < _ABRUPT * height)


def _isolated(scores: np.ndarray, offset: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    """Whether the residuals at flat ``places`` have about −½ of themselves on both sides. A step has −1 and 0."""
    behind, own, ahead = _triples(scores, offset, places)
    return ~np.isnan(own) & ~(np.fmax(np.abs(behind / own + 0.5), np.abs(ahead / own + 0.5)) > 0.3)


def _peaked(values: np.ndarray, offset: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    """Whether the values at flat ``places`` pass both neighbours, and by at least a third as much each."""
    behind, own, ahead = _triples(values, offset, places)
    return np.abs(ahead - behind) < np.abs(own - (ahead + behind) / 2)


def _triples(array: np.ndarray, offset: tuple[int, ...], places: np.ndarray) -> list[np.ndarray]:
    """The entries behind, at and ahead of flat ``places``; NaN outside the array."""
    index, flat = np.unravel_index(places, array.shape), array.ravel()
    shift = sum(step * math.prod(array.shape[axis + 1 :]) for axis, step in enumerate(offset))
    found = [flat.take(places + k * shift, mode="clip") for k in (-1, 0, 1)]
    for k, (at, step, size) in itertools.product((-1, 1), zip(index, offset, array.shape, strict=True)):
        if step:
            found[1 + k][at < -k * step if k * step < 0 else at >= size - k * step] = np.nan
    return found


def _standardised(residuals: np.ndarray, least: float) -> np.ndarray:
    some = residuals.ravel()[:: residuals.size // 8192 | 1]  # an odd stride does not keep to the same columns
    centre = medians(some)
    spread = np.fmax(medians(np.abs(some - centre)) / MEDIAN_SIZE, least)
    residuals -= centre
    return np.divide(residuals, spread, out=residuals)


def _beyond(sizes: np.ndarray, threshold: float, scores: list[np.ndarray], tile: tuple[int, ...]) -> np.ndarray:
    """The flat places whose size passes the threshold. It rises with the scores nearby: a rough patch is no defect."""
    places, ndim = np.flatnonzero(sizes > threshold), len(tile)
    if not len(places):
        return places
    contrast = np.ones(1)
    for each in scores:
        whole = np.pad(
            np.abs(each), [(0, -size % side) for size, side in zip(each.shape, tile, strict=True)], "symmetric"
        )
        tiles = whole.reshape(
            [part for size, side in zip(whole.shape, tile, strict=True) for part in (size // side, side)]
        )
        tiles = tiles.transpose(*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2))
        contrast = np.fmax(contrast, medians(tiles.reshape(*tiles.shape[:ndim], -1)) / (MEDIAN_SIZE * _TILE_SLACK))
    owners = tuple(index // side for index, side in zip(np.unravel_index(places, sizes.shape), tile, strict=True))
    return places[sizes.flat[places] > threshold * scipy.ndimage.maximum_filter(contrast, 3)[owners]]
