"""Choosing the pixels that predict the others, in an image with too many for one linear system.

Near data screen far data, but not wholly. So a patch of unknown pixels takes all the pixels in a ring round it,
every second one in a ring twice as wide, every fourth in the next, and so on out to the image's edge.
"""

from collections.abc import Iterator

import numpy as np
import scipy.spatial

from jaxfields.samplers.dense import MAX_DENSE

_DATA_FOR_ONE_PATCH = 3000
_DATA_FOR_EACH_OF_MANY = 768
_TARGETS_IN_PATCH = 1024
_TOUCHING = 1.5  # pixels


def choose_patches(shape: tuple[int, ...], known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each patch, positions in ``known`` and in ``wanted`` (both flat pixel indices), as two matrices.

    Short rows of targets repeat their last entry.
    """
    if len(known) <= MAX_DENSE:
        return np.arange(len(known))[None], np.arange(len(wanted))[None]
    data, targets = (np.stack(np.unravel_index(flat, shape), axis=1) for flat in (known, wanted))
    strides = _strides(data, shape)
    if len(targets) < len(data) * 4:
        scores = scipy.spatial.KDTree(targets).query(data)[0] / strides
        if (scores <= _TOUCHING).sum() <= _DATA_FOR_ONE_PATCH // 3:
            return _lowest(scores, _DATA_FOR_ONE_PATCH)[None], np.arange(len(wanted))[None]

    def split(members: np.ndarray, candidates: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        low, high = targets[members].min(0), targets[members].max(0)
        near = data[candidates]
        scores = np.linalg.norm(near - np.clip(near, low, high), axis=1) / strides[candidates]
        inside = (scores == 0).sum()
        if len(members) <= _TARGETS_IN_PATCH and inside <= _DATA_FOR_EACH_OF_MANY // 3:
            yield candidates[_lowest(scores, _DATA_FOR_EACH_OF_MANY)], members
            return
        candidates = candidates[_lowest(scores, (scores <= 8).sum() + 4 * _DATA_FOR_EACH_OF_MANY)]
        axis = np.argmax(high - low)
        first = targets[members, axis] <= (low[axis] + high[axis]) / 2
        yield from split(members[first], candidates)
        yield from split(members[~first], candidates)

    chosen, members = zip(*split(np.arange(len(targets)), np.arange(len(data))), strict=True)
    most = max(map(len, members))
    return np.stack(chosen), np.stack([np.pad(row, (0, most - len(row)), "edge") for row in members])


def _strides(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each pixel, the side of the largest dyadic cell in which it is the first known one."""
    strides, standing = np.ones(len(data)), np.arange(len(data))
    for level in range(1, max(shape).bit_length()):
        cells = np.ravel_multi_index(tuple((data[standing] >> level).T), shape)
        standing = standing[np.unique(cells, return_index=True)[1]]
        strides[standing] = 2**level
    return strides


def _lowest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the lowest scores, with the very lowest first."""
    chosen = np.argpartition(scores, count)[:count] if count < len(scores) else np.arange(len(scores))
    return chosen[np.argsort(scores[chosen], kind="stable")]
