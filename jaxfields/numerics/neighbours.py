"""Ordering points from coarse to fine, and finding each one's nearest earlier neighbours, on the host.

Such an order lets a few neighbours carry the long scales too (Guinness, 2018), which a fractal needs.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

_QUERIES_AT_ONCE = 2**14
_FINEST_LEVEL = 20  # of the cells that order scattered points; a flat index of cells in 3-D fits 64 bits
_TIE_BREAKER = 1e-6 * np.array([1, 0.618, 0.382])


class Refinement(NamedTuple):
    """One halving of a lattice's step along an ``axis``. It adds the pixels at odd multiples of the new step there."""

    axis: int
    steps: tuple[int, ...]  # after the halving

    def added(self) -> tuple[slice, ...]:
        return tuple(
            slice(step, None, 2 * step) if axis == self.axis else slice(0, None, step)
            for axis, step in enumerate(self.steps)
        )

    def template(self, shape: Sequence[int], spacing: Sequence[float], count: int) -> np.ndarray:
        """The offsets ``(at most count, d)`` of the nearest earlier pixels, far from any edge or hole."""
        reach = int(2 * count ** (1 / len(shape))) + 2
        limits = [min(reach, (size - 1) // step) for size, step in zip(shape, self.steps, strict=True)]
        box = np.indices([2 * limit + 1 for limit in limits]).reshape(len(shape), -1).T - limits
        # Those of an earlier refinement, and those of this one that come first in the array's own order.
        earlier = (box[:, self.axis] % 2 == 1) | (np.arange(len(box)) < len(box) // 2)
        offsets = box[earlier] * self.steps
        return offsets[np.argsort(_nearness(offsets * np.array(spacing)), kind="stable")[:count]]


def refinements(shape: Sequence[int], spacing: Sequence[float]) -> Iterator[Refinement]:
    """From the lone pixel 0 to the whole lattice. The longest step is halved first, so that cells stay about square."""
    steps = [1 << (size - 1).bit_length() for size in shape]
    while max(steps) > 1:
        axis = int(np.argmax([step * unit * (step > 1) for step, unit in zip(steps, spacing, strict=True)]))
        steps[axis] //= 2
        yield Refinement(axis, tuple(steps))


def in_whole_units(points: np.ndarray, frame: np.ndarray, cells: int = 2**_FINEST_LEVEL) -> np.ndarray:
    """Coordinates within the box of ``frame``, in which ties fall the same way at any origin and in any unit."""
    return np.round((points - frame.min(0)) * (cells / (np.ptp(frame, axis=0).max() or 1)))


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order of points ``(n, d)``. At each halving of the cells, an empty cell takes the point nearest its centre."""
    places = _in_unit_box(points)
    random = np.random.default_rng(0)
    order = np.zeros(0, int)
    waiting = np.arange(len(points))
    for level in range(_FINEST_LEVEL + 1):
        corners, within = np.divmod(places * 2**level, 1)
        cells = np.ravel_multi_index(tuple(corners.astype(np.int64).T), (2**level,) * points.shape[1])
        free = waiting[~np.isin(cells[waiting], cells[order])]
        free = free[np.argsort(((within[free] - 0.5) ** 2).sum(1), kind="stable")]
        chosen = free[np.unique(cells[free], return_index=True)[1]]
        order = np.append(order, random.permutation(chosen))
        waiting = np.setdiff1d(waiting, chosen, assume_unique=True)
        if not len(waiting):
            break
    return np.append(order, waiting)


def first_levels(points: np.ndarray) -> np.ndarray:
    """For each of the points ``(n, d)``, after how many halvings of their box it is the first in its cell."""
    cells = _cells(points)
    levels, standing = np.full(len(points), _FINEST_LEVEL), np.arange(len(points))
    for level in reversed(range(_FINEST_LEVEL)):
        flat = np.ravel_multi_index(tuple((cells[standing] >> _FINEST_LEVEL - level).T), (2**level,) * points.shape[1])
        standing = standing[np.sort(np.unique(flat, return_index=True)[1])]
        levels[standing] = level
    return levels


def cells_at(points: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The whole coordinates ``(n, d)`` of each point's cell, after its own number of halvings."""
    return _cells(points) >> (_FINEST_LEVEL - levels)[:, None]


def _cells(points: np.ndarray) -> np.ndarray:
    return (_in_unit_box(points) * 2**_FINEST_LEVEL).astype(np.int32)


def _in_unit_box(points: np.ndarray) -> np.ndarray:
    return (points - points.min(0)) / (1.000001 * np.ptp(points, axis=0).max() or 1)


def stages(neighbours: np.ndarray) -> np.ndarray:
    """Rows of sites whose neighbours all lie in earlier rows. A short row repeats its last site."""
    depths = np.zeros(len(neighbours), np.int32)
    # Few sites of a short run depend on each other, so a few passes over it settle their depths.
    start = 0
    while start < len(depths):
        run = np.arange(start, min(start + 1 + start // 256, len(depths)))
        near, changed = neighbours[run], True
        while changed:
            found = np.where(near == run[:, None], 0, depths[near]).max(1) + 1
            changed = (found != depths[run]).any()
            depths[run] = found
        start = run[-1] + 1
    width = -(-len(depths) // (2 * depths.max()))
    levels = np.split(np.argsort(depths, kind="stable"), np.cumsum(np.bincount(depths))[1:-1])
    rows = [np.pad(level, (0, -len(level) % width), "edge").reshape(-1, width) for level in levels]
    return np.concatenate(rows).astype(np.int32)


def nearest_earlier(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """``(queries, count)``: for some of the ordered ``points``, by number, the nearest among those before each.

    Where there are too few, the rest of the row is the query's own number.
    """
    found = np.empty((len(queries), count), np.int32)
    octaves = np.log2(np.maximum(queries, 4 * count)).astype(int)
    for octave in np.unique(octaves):
        rows = np.flatnonzero(octaves == octave)
        # At least half of this tree comes before each of its queries.
        tree = scipy.spatial.KDTree(points[: queries[rows].max() + 1], balanced_tree=False, compact_nodes=False)
        for part in np.array_split(rows, -(-len(rows) // _QUERIES_AT_ONCE)):
            found[part] = _search(tree, queries[part], count, 2 * count + 8)
    return found


def _search(tree: "scipy.spatial.KDTree", queries: np.ndarray, count: int, tried: int) -> np.ndarray:
    tried = min(tried, tree.n)
    near = np.reshape(tree.query(tree.data[queries], tried, workers=-1)[1], (len(queries), tried))
    earlier = near < queries[:, None]
    nearness = np.where(earlier, _nearness(tree.data[near] - tree.data[queries, None]), np.inf)
    best = np.take_along_axis(np.where(earlier, near, queries[:, None]), np.argsort(nearness, axis=1)[:, :count], 1)
    found = np.repeat(queries[:, None], count, axis=1)
    found[:, : best.shape[1]] = best
    short = earlier.sum(1) < np.minimum(queries, count)
    if short.any():
        found[short] = _search(tree, queries[short], count, 3 * tried)
    return found


def _nearness(offsets: np.ndarray) -> np.ndarray:
    """The length, tilted a little so that a lattice's ties break the same way everywhere."""
    return np.sqrt(np.einsum("...k,...k->...", offsets, offsets)) + offsets @ _TIE_BREAKER[: offsets.shape[-1]]
