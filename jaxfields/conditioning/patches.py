"""Choosing the data that predict each patch of points, where one linear system would be too large.

Near data screen far data, but not wholly. So a patch takes all the data in a ring round it, every second one in
a ring twice as wide, every fourth in the next, and so on out to the edge. That is to take the lowest scores,
where a datum's score is its distance over its stride.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.numerics.arrays import Array
from jaxfields.samplers.dense import MAX_DENSE

# These keep the mean within 0.03 standard deviations of the dense solution, and the variance within 1e-3, at a
# cost of seconds. benchmarks/studies/conditioning_errors.py measures both.
_DATA_FOR_ONE_PATCH = 3000
_PIXELS_FOR_EACH_OF_MANY = 768
_DATA_FOR_A_VARIANCE = 384
_VERY_MANY, _DATA_AMONG_VERY_MANY = 10**5, 256
_TARGETS_IN_PATCH = 1024  # predicting this many costs as much as the factor
_TOUCHING = 1.5  # pixels, which takes in the diagonal neighbours
_MOST_VARIANCE_WORK = 10**11  # data² × targets
_CELLS = 2**20  # along the longest axis, for scattered data; a flat index of cells in 3-D fits 64 bits


class Units(NamedTuple):
    """Whole coordinates, in which ties between distances fall the same way at any origin and in any unit."""

    corner: np.ndarray
    cell: float

    @classmethod
    def of(cls, points: np.ndarray) -> "Units":
        return cls(points.min(0), float(np.ptp(points, axis=0).max() or 1) / _CELLS)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.round((points - self.corner) / self.cell)


class Patches(NamedTuple):
    """A row for each patch. Short rows of targets repeat their last entry."""

    data: Array
    targets: Array


def mean_patches(shape: tuple[int, ...], known: np.ndarray, wanted: np.ndarray) -> Patches:
    """Positions in ``known`` and in ``wanted``. If there are too many known ones, both are flat pixel indices."""
    everything = np.arange(len(wanted))[None]
    if len(known) <= MAX_DENSE:
        return Patches(np.arange(len(known))[None], everything)
    data, targets = (np.stack(np.unravel_index(flat, shape), axis=1) for flat in (known, wanted))
    strides = _strides(data)
    if len(targets) < len(data):
        scores = scipy.spatial.KDTree(targets).query(data)[0] / strides
        if (scores <= _TOUCHING).sum() <= _DATA_FOR_ONE_PATCH // 3:
            return Patches(_lowest(scores, _DATA_FOR_ONE_PATCH)[None], everything)
    return _bisect(data, strides, targets, _PIXELS_FOR_EACH_OF_MANY)


def scattered_patches(data: np.ndarray, targets: np.ndarray) -> Patches:
    """Positions in two lists of points."""
    if len(data) <= MAX_DENSE:
        return Patches(np.arange(len(data))[None], np.arange(len(targets))[None])
    return _of_points(data, targets, _PIXELS_FOR_EACH_OF_MANY if len(data) < _VERY_MANY else _DATA_AMONG_VERY_MANY)


def variance_patches(data: np.ndarray, targets: np.ndarray) -> Patches | None:
    """Smaller systems for the variance at many points, or ``None`` if one is affordable.

    The variance costs data² for each target, but is only second order in the error of the weights.
    """
    if len(data) <= 2 * _DATA_FOR_A_VARIANCE or len(data) ** 2 * len(targets) <= _MOST_VARIANCE_WORK:
        return None
    return _of_points(data, targets, _DATA_FOR_A_VARIANCE)


def _of_points(data: np.ndarray, targets: np.ndarray, count: int) -> Patches:
    units = Units.of(data)
    cells = units(data).astype(np.int64)
    return _bisect(cells, _strides(cells), units(targets), count)


def _bisect(data: np.ndarray, strides: np.ndarray, targets: np.ndarray, count: int) -> Patches:
    def split(members: np.ndarray, candidates: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        low, high, near = targets[members].min(0), targets[members].max(0), data[candidates]
        scores = np.linalg.norm(near - np.clip(near, low, high), axis=1) / strides[candidates]
        crowded = (scores == 0).sum() > count // 3 and (high > low).any()
        if len(members) <= _TARGETS_IN_PATCH and not crowded:
            yield candidates[_lowest(scores, count)], members
            return
        # The halves choose among the near data and a good margin, which spares each a pass over them all.
        candidates = candidates[_lowest(scores, (scores <= 8).sum() + 4 * count)]
        for half in np.array_split(members[np.argsort(targets[members, np.argmax(high - low)], kind="stable")], 2):
            yield from split(half, candidates)

    chosen, members = zip(*split(np.arange(len(targets)), np.arange(len(data))), strict=True)
    most = max(map(len, members))
    return Patches(np.stack(chosen), np.stack([np.pad(row, (0, most - len(row)), "edge") for row in members]))


def _strides(cells: np.ndarray) -> np.ndarray:
    """For each datum, the side of the largest dyadic cell in which it is the first; at least the median side."""
    strides, standing, shape = np.ones(len(cells)), np.arange(len(cells)), cells.max(0) + 1
    for level in range(1, int(shape.max()).bit_length()):
        coarse = np.ravel_multi_index(tuple((cells[standing] >> level).T), shape)
        standing = standing[np.unique(coarse, return_index=True)[1]]
        strides[standing] = 2**level
    return np.maximum(strides, np.median(strides))


def _lowest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the lowest scores, with the very lowest first."""
    chosen = np.argpartition(scores, count)[:count] if count < len(scores) else np.arange(len(scores))
    return chosen[np.argsort(scores[chosen], kind="stable")]
