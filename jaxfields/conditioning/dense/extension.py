"""Extending a sample to measured points that are not among its own.

Each such point is drawn in turn from its law given a few neighbours (Vecchia, 1988): points of the sample that
thin out with distance, and the nearest points drawn before.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.conditioning.dense.equations import Equations
from jaxfields.domains import Domain
from jaxfields.models.base import Model
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import to_device
from jaxfields.numerics.decompositions import solve_lower
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.neighbours import in_whole_units
from jaxfields.numerics.programs.batching import map_items
from jaxfields.samplers.dense import Kernel, against_differences

# Neighbours from all over the sample, and among the points drawn before. With the ranks they make under 100, at
# which the variance of a conditional sample is right to about 2e-3.
_SPREAD, _EARLIER = 12, 16
# Which of the sample's points are neighbours, by rank in distance: all the nearest, then fewer and fewer.
_RANKS = np.append(np.arange(1, 32), np.geomspace(32, 1024, 36).astype(int))


class Extension(NamedTuple):
    nodes: jax.Array  # the points of the sample that are read
    neighbours: jax.Array  # (new points, neighbours), numbered with those nodes first and the new points after
    sites: Wide

    @classmethod
    def of(cls, domain: Domain, new: np.ndarray) -> "Extension":
        points, count = domain.points().reshape(-1, domain.ndim), len(new)
        tree = scipy.spatial.KDTree(in_whole_units(points, points), balanced_tree=False, compact_nodes=False)
        nearby = in_whole_units(new, points)
        ranks = _RANKS[len(points) >= _RANKS] if len(points) > len(_RANKS) else 1 + np.arange(len(points))
        nearest = tree.query(nearby, k=ranks.tolist())[1]
        spread = np.random.default_rng(0).integers(len(points), size=(count, _SPREAD))
        nodes, own = np.unique(np.hstack([nearest, spread]), return_inverse=True)
        own = own.reshape(count, -1)
        earlier = np.repeat(own[:, :1], _EARLIER, axis=1)
        for index in range(1, count):
            closest = np.argsort(((nearby[:index] - nearby[index]) ** 2).sum(1), kind="stable")[:_EARLIER]
            earlier[index, : len(closest)] = len(nodes) + closest
        neighbours = np.hstack([own, earlier])
        # A repeat becomes the first neighbour, whose difference from itself drops out of the equations.
        rest = np.sort(neighbours[:, 1:], axis=1)
        neighbours[:, 1:] = np.where(np.diff(rest, prepend=-1) == 0, neighbours[:, :1], rest)
        return cls(to_device(nodes), to_device(neighbours), Wide.of(np.vstack([points[nodes], new])))

    def extend(self, model: Model, known_mean: bool, fields: jax.Array, normals: jax.Array) -> jax.Array:
        """The values ``(n, new points)``, for flat samples ``(n, points)`` and one standard normal each."""
        weights, residuals = in_float64(functools.partial(_regression, known_mean), self, model)
        count, first = len(weights), len(self.nodes)
        earlier = self.neighbours >= first
        read = fields[:, self.nodes[jnp.where(earlier, 0, self.neighbours)]]
        known = (read * jnp.where(earlier, 0, weights)[None]).sum(-1) + residuals[None] * normals
        # Drawing the points in turn is forward substitution, which an accelerator does in blocks.
        places = jnp.arange(count)[:, None], jnp.where(earlier, self.neighbours - first, count)
        return solve_lower(jnp.eye(count).at[places].add(-weights, mode="drop"), known.T).T


def _regression(known_mean: bool, extension: Extension, model: Model) -> tuple[jax.Array, jax.Array]:
    """Each new point's weights on its neighbours, and its residual standard deviation."""
    kernel = Kernel.of(model, extension.sites, known_mean)

    def regress(members: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Repeats copy the first row and column, so that their differences are exactly 0.
        source = jnp.where(members == members[0], 0, jnp.arange(len(members)))
        varying, halves = kernel.matrix(members)[source][:, source], kernel.halves[members]
        equations = Equations.of(varying[:-1, :-1], halves[:-1], known_mean)
        whitened = equations.whiten(against_differences(varying[-1:, :-1], varying[0, :-1], halves[-1:] - halves[0]).T)
        weights = equations.solve_whitened(whitened)[:, 0]
        variance = varying[-1, -1] + varying[0, 0] - 2 * varying[-1, 0] - (whitened**2).sum()
        return jnp.append(1 + weights[-1] - weights[:-1].sum(), weights[:-1]), safe.sqrt(variance)

    own = jnp.arange(len(extension.nodes), len(kernel.halves))
    return map_items(jax.checkpoint(regress), jnp.hstack([extension.neighbours, own[:, None]]), 1)
