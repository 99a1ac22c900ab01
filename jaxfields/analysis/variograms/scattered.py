"""Variograms of scattered data.

Pairs are binned on the host in float64, a tile at a time, so large coordinates lose nothing and memory stays flat.
"""

import itertools
import math
import numbers
from collections.abc import Iterator

import jax
import numpy as np
import scipy

from jaxfields.analysis.blocks import BLOCKS_PER_AXIS, Blocks
from jaxfields.analysis.data import DataLike, host_values, rounding_variance
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.robust import KEPT_VARIANCE, TRIM, typical_deviations
from jaxfields.domains import Points
from jaxfields.numerics.arrays import ArrayLike, to_device
from jaxfields.numerics.checks import NON_NEGATIVE, as_count, as_parameter, check_size
from jaxfields.numerics.tracing import is_concrete

MAX_PAIRS = 2**33
MAX_BINS = 4096
_TILE = 512  # points, whose pairs with another tile fit a core's cache


def scattered_variogram(
    data: DataLike, points: ArrayLike, bins: ArrayLike | None, directions: int | None, robust: bool
) -> EmpiricalVariogram:
    if not is_concrete(data):
        raise TypeError("the variogram of scattered data is measured on the host, so the values cannot be traced")
    values = host_values("data", data, 1)
    positions = Points(np.reshape(points, (-1, 1)) if np.ndim(points) == 1 else points).points()
    if positions.ndim != 2 or values.shape != positions.shape[:1]:
        raise ValueError(f"data and points must have shapes (n,) and (n, d); got {values.shape} and {positions.shape}")
    ndim = positions.shape[1]
    if directions is not None and ndim != 2:
        raise ValueError(f"directions needs points in 2-D; got {ndim}-D")
    sectors = 1 if directions is None else as_count("directions", directions)
    values, positions = values[~np.isnan(values)], positions[~np.isnan(values)]
    distinct = np.unique(positions, axis=0)
    if len(distinct) < 2:
        raise ValueError("points must hold at least two distinct positions with values")
    resolution = float(np.median(scipy.spatial.KDTree(distinct).query(distinct, [2])[0]))
    edges = _edges(bins, resolution, math.hypot(*np.ptp(positions, axis=0)))
    size = (len(edges) - 1) * sectors
    check_size("the number of bins", size, MAX_BINS)

    side = BLOCKS_PER_AXIS[ndim]
    cells = (positions - positions.min(0)) / (np.ptp(positions, axis=0) * (1 + 1e-9) + 1e-300) * side
    block = np.ravel_multi_index(tuple(cells.astype(int).T), (side,) * ndim)

    def binned() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]]:
        """For batches of pairs: each one's bin, block and increment, and the powers of its distance and turn."""
        for first, second, lags, distances in _pairs(positions, edges[0], edges[-1]):
            index = (np.searchsorted(edges, distances, side="right") - 1) * sectors
            terms = [distances, distances**2]
            if sectors > 1:
                turns = np.arctan2(lags[1], lags[0]) * (sectors / np.pi)
                sector = np.floor(turns + 0.5 + 1e-9)  # a pair on a boundary goes the same way in either order
                index += sector.astype(int) % sectors
                terms += [turns - sector, (turns - sector) ** 2]
            # Giving each pair to one of its ends, by parity, centres the blocks on average.
            yield index, block[np.where((first + second) & 1, first, second)], values[first] - values[second], terms

    rounding, limits = rounding_variance(values), None
    if robust:
        batches = ((index, increments) for index, _, increments, _ in binned())
        limits = TRIM * np.maximum(typical_deviations(batches, size, np.ptp(values)), math.sqrt(2 * rounding))
    sums, counts, moments = np.zeros(size * side**ndim), np.zeros(size * side**ndim), np.zeros((4, size))
    for index, place, increments, terms in binned():
        if limits is not None:
            kept = np.abs(increments) <= limits[index]
            index, place, increments, *terms = (array[kept] for array in (index, place, increments, *terms))
            increments /= math.sqrt(KEPT_VARIANCE)
        moments[: len(terms)] += [np.bincount(index, term, size) for term in terms]
        slot = index * side**ndim + place
        sums += np.bincount(slot, increments**2 / 2, len(sums))
        counts += np.bincount(slot, minlength=len(sums))

    sums, counts = (array.reshape(size, *(side,) * ndim) for array in (sums, counts))
    means, totals = Blocks(sums, counts).totals()
    kept = totals > 0
    if not kept.any():
        raise ValueError(f"no pair of points is between {edges[0]:g} and {edges[-1]:g} apart")
    lags, bin_lags = _bin_lags(moments[:, kept] / totals[kept], np.flatnonzero(kept) % sectors, sectors, ndim)
    return EmpiricalVariogram(
        to_device(lags),
        to_device(means[kept]),
        to_device(np.minimum(totals[kept], 2**31 - 1)),
        _blocks=jax.tree.map(to_device, Blocks(sums[kept], counts[kept]).relative()),
        _bin_lags=to_device(bin_lags),
        _resolution=to_device(resolution),
        _rounding=to_device(rounding),
    )


def _edges(bins: ArrayLike | None, resolution: float, diameter: float) -> np.ndarray:
    if bins is None or isinstance(bins, numbers.Integral):
        count = 12 if bins is None else as_count("bins", bins)
        check_size("the number of bins", count, MAX_BINS)
        return np.linspace(0, max(min(16 * resolution, diameter / 2), 2 * resolution), count + 1)
    edges = np.asarray(as_parameter("bins", np.asarray(bins), ndim=1))
    NON_NEGATIVE.check("bins", edges)
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"bins must be at least two increasing distances; got {edges.tolist()}")
    return edges


def _pairs(
    positions: np.ndarray, shortest: float, longest: float
) -> Iterator[tuple[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]]:
    """The indices, lag components and distances of the distinct pairs in ``[shortest, longest)``, in batches."""
    order = scipy.spatial.KDTree(positions).indices
    tiles = [order[start : start + _TILE] for start in range(0, len(order), _TILE)]
    lows, highs = (np.array([bound(positions[tile], axis=0) for tile in tiles]) for bound in (np.min, np.max))
    neighbours = []
    for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
        gaps = np.maximum(np.maximum(lows[index:] - high, low - highs[index:]), 0)
        neighbours.append(index + np.flatnonzero(np.linalg.norm(gaps, axis=1) < longest))
    check_size("the number of pairs to examine", sum(map(len, neighbours)) * _TILE**2, MAX_PAIRS, "use shorter bins")
    for a, b in itertools.chain.from_iterable(itertools.product([a], near) for a, near in enumerate(neighbours)):
        lags = [along[tiles[a], None] - along[tiles[b]] for along in positions.T]
        distances = np.sqrt(sum(lag * lag for lag in lags))
        chosen = (distances >= max(shortest, 1e-300)) & (distances < longest)
        chosen = np.triu(chosen) if a == b else chosen
        rows, columns = np.nonzero(chosen)
        yield tiles[a][rows], tiles[b][columns], [lag[chosen] for lag in lags], distances[chosen]


def _bin_lags(moments: np.ndarray, sector: np.ndarray, sectors: int, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's mean lag, and lags that match its spread, over which a model's variogram is averaged."""
    distance, turn = moments[0], moments[2]
    spreads = np.sqrt(np.maximum(moments[1::2] - moments[::2] ** 2, 0))[:, :, None] * np.array([-1, 1])
    distances = np.maximum(distance[:, None] + spreads[0], distance[:, None] / 8)
    if sectors > 1:
        angles = ((sector + turn)[:, None] + np.pad(spreads[1], ((0, 0), (1, 0)))) * (np.pi / sectors)
        units = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        centre, units = units[:, 0], units[:, 1:]
    else:
        # The axes and the diagonals stand for all directions.
        lattice = np.array(list(itertools.product((-1, 0, 1), repeat=ndim)))[3**ndim // 2 + 1 :]
        centre, units = np.eye(ndim)[:1], (lattice / np.linalg.norm(lattice, axis=1, keepdims=True))[None]
    return distance[:, None] * centre, (distances[:, :, None, None] * units[:, None]).reshape(len(distance), -1, ndim)
