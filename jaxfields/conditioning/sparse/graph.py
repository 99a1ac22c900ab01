"""Which earlier sites each site is regressed on, worked out on the host."""

from typing import Self

import equinox as eqx
import jax
import numpy as np
import scipy

from jaxfields.conditioning.sparse.metric import stretch
from jaxfields.domains import Domain
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import to_device
from jaxfields.numerics.double import Wide
from jaxfields.numerics.neighbours import (
    cells_at,
    coarse_to_fine,
    first_levels,
    in_whole_units,
    nearest_earlier,
    stages,
)
from jaxfields.numerics.trees import Pytree
from jaxfields.samplers.dense import Nodes

COLOURS = 256
_CELLS = 2**28  # along the longest axis. Points that share a cell are one site
_PERIOD = {1: 12, 2: 6, 3: 4}  # of the colours along an axis, in cells of a site's own level
_NEIGHBOURS = {2**15: 64, 2**19: 40, 2**22: 24}  # by the most sites that get so many
_FEWEST_NEIGHBOURS, _MOST_ON_A_LINE = 16, 24
_SCREEN = 8.0  # exact data at this many of their own spacings from every target tell nothing more


class Graph(Pytree):
    """Distinct sites in *slots*. The slots form equal stages, and a site's neighbours all lie in earlier ones."""

    sites: Wide  # (slots, d)
    nodes: Nodes | None
    neighbours: jax.Array  # (slots, neighbours), nearest first. A slot's own number is padding
    colours: jax.Array  # sites of one colour lie far apart for their level. An empty slot has −1
    stages: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, points: np.ndarray, domain: Domain, nodes: np.ndarray) -> tuple[Self, np.ndarray]:
        """With the slot of each of the ``points``, whose flat indices in the domain are ``nodes``, or −1."""
        whole = in_whole_units(points, points, _CELLS) @ stretch(model, points)
        first, site_of_point = _distinct(whole)
        order = coarse_to_fine(whole[first])
        chosen = first[order]
        count = next((count for most, count in _NEIGHBOURS.items() if len(order) <= most), _FEWEST_NEIGHBOURS)
        count = min(count, _MOST_ON_A_LINE) if points.shape[1] == 1 else count
        neighbours = nearest_earlier(whole[chosen], np.arange(len(order)), min(count, len(order)))
        rows = stages(neighbours)
        ranks = rows.ravel()
        real = np.diff(ranks, prepend=-1) != 0
        slots = np.empty(len(order), np.int32)
        slots[ranks[real]] = np.flatnonzero(real)
        neighbours = np.where(real[:, None], slots[neighbours[ranks]], np.arange(len(ranks), dtype=np.int32)[:, None])
        graph = cls(
            sites=Wide.of(points[chosen[ranks]]),
            nodes=Nodes.of(domain, nodes[chosen[ranks]], neighbours.size * count),
            neighbours=to_device(neighbours),
            colours=to_device(np.where(real, _colours(whole[chosen])[ranks], -1).astype(np.int32)),
            stages=len(rows),
        )
        return graph, slots[np.argsort(order)[site_of_point]]


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index and the inverse of ``np.unique(points, axis=0)``, which is several times slower."""
    order = np.lexsort(points.T[::-1])
    new = np.append(True, np.diff(points[order], axis=0).any(1))
    inverse = np.empty(len(points), int)
    inverse[order] = np.cumsum(new) - 1
    return order[new], inverse


def _colours(ordered: np.ndarray) -> np.ndarray:
    ndim = ordered.shape[1]
    period, levels = _PERIOD.get(ndim, 2), first_levels(ordered)
    within = np.ravel_multi_index(tuple(cells_at(ordered, levels).T % period), (period,) * ndim)
    return (levels * period**ndim + within) % COLOURS


def unscreened(data: np.ndarray, targets: np.ndarray, least: int) -> np.ndarray:
    """Which noise-free data matter: all those near a target, and ever fewer further off. It keeps ``least`` or more."""
    if len(data) <= max(least, len(targets)):
        return np.arange(len(data))
    levels = first_levels(data)
    spacings = np.ptp(data, axis=0).max() / 2.0 ** np.minimum(levels, np.median(levels))
    scores = scipy.spatial.KDTree(targets).query(data, workers=-1)[0] / spacings
    return np.flatnonzero(scores <= max(_SCREEN, np.partition(scores, least)[least]) * (1 + 1e-6))
