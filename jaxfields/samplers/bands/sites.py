"""What turning bands need to know of a set of points: whether it lies on a lattice, and how dense it is."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.domains import Domain, Grid
from jaxfields.numerics.cache import cached
from jaxfields.samplers.pinning import Anchors, Pin

MAX_DENOMINATOR = 2**17  # on a finer lattice, exact paths cost more than rounded ones
_SNAP = 2e-7  # of an axis's extent, so that points rounded to float32 still count as rational
_PROBES = 1024  # of each kind of pair: about one other pair in a thousand has a larger error
_ANCHORS = 128  # their equations then cost less than a draw


class OnLattice(NamedTuple):
    """Points at a corner plus ``indices · spacing``."""

    indices: list[np.ndarray]  # one array for each axis; they broadcast to the domain's shape
    spacing: np.ndarray

    @property
    def reach(self) -> np.ndarray:
        return np.array([values.max() for values in self.indices])


@cached(most=6)
def find_lattice(domain: Domain) -> OnLattice | None:
    """The coarsest lattice along the axes that holds every point, if it has at most 2¹⁷ steps on each."""
    if isinstance(domain, Grid):
        return OnLattice(list(np.indices(domain.shape, float, sparse=True)), np.array(domain.spacing))
    indices, spacing = [], []
    for values in np.moveaxis(domain.points(), -1, 0):
        extent = np.ptp(values)
        fractions = (values - values.min()) / (extent or 1)
        steps = _common_denominator(fractions.ravel())
        if steps is None:
            return None
        indices.append(np.round(fractions * steps))
        spacing.append(extent / steps)
    return OnLattice(indices, np.array([step or max(spacing) or 1.0 for step in spacing]))


def _common_denominator(fractions: np.ndarray) -> int | None:
    def misses(fraction: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        return np.abs(fraction - np.round(fraction * denominator) / denominator) > _SNAP

    candidates = np.arange(1, MAX_DENOMINATOR + 1)
    while len(candidates):
        missed = fractions[misses(fractions, candidates[0])]
        if not len(missed):
            return int(candidates[0])
        for fraction in missed[:: len(missed) // 16 + 1]:
            candidates = candidates[~misses(fraction, candidates)]
    return None


@cached(most=6)
def probe_pairs(domain: Domain) -> tuple[float, np.ndarray]:
    """The median distance from a point to its nearest neighbour, and pairs ``(2, n)`` of flat indices.

    The pairs are at least that far apart: half of them are near neighbours, and the rest are random.
    """
    points, random = domain.points().reshape(-1, domain.ndim), np.random.default_rng(0)
    distinct = np.unique(points @ random.normal(size=domain.ndim), return_index=True)[1]
    if len(distinct) == 1:
        return 1.0, np.zeros((2, 2 * _PROBES), int)
    chosen, others = random.choice(distinct, (2, _PROBES))
    tree = scipy.spatial.KDTree(points[distinct], balanced_tree=False, compact_nodes=False)
    distances, neighbours = map(np.asarray, tree.query(points[chosen], k=min(6, len(distinct))))
    spacing = float(np.median(distances[:, 1]))
    near = distinct[neighbours[np.arange(_PROBES), np.argmax(distances >= spacing, axis=1)]]
    first, second = np.tile(chosen, 2), np.concatenate([near, others])
    too_close = np.linalg.norm(points[first] - points[second], axis=1) < spacing
    return spacing, np.stack([first, np.where(too_close, first, second)])


class PointsPin(Pin):
    """A `Pin` for scattered points, whose anchors thin out with their rank in distance from the origin."""

    def __init__(self, domain: Domain) -> None:
        points = domain.points().reshape(-1, domain.ndim)
        distance = np.linalg.norm(points, axis=1)
        order = np.argsort(distance)
        self.nearest = tuple(map(int, np.unravel_index(order[0], domain.shape)))
        self.anchors = None
        if distance[order[0]] > 1e-12 * distance.max():
            others = order[(points[order] != points[order[0]]).any(axis=1)]
            ranks = np.arange(min(len(others), _ANCHORS))
            if len(others) > _ANCHORS:
                ranks = ranks + np.geomspace(1, len(others) - _ANCHORS + 1, _ANCHORS).astype(int) - 1
            sites = np.concatenate([points[order[:1]], 0 * points[:1], points[others[ranks]]])
            lags = (sites[:, None] - sites[None]).reshape(-1, domain.ndim)
            self.anchors = Anchors.of(others[ranks], lags, np.arange(len(lags)).reshape(len(sites), -1))
