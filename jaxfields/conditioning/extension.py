"""Extending a sample to measured points that are not among its own.

Each such point is drawn in turn from its law given a few neighbours (Vecchia, 1988): points of the sample that
thin out with distance, and the nearest points drawn before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.domains import Domain
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import matmul, to_device
from jaxfields.numerics.decompositions import solve_lower
from jaxfields.numerics.double import in_float64
from jaxfields.samplers.dense import Wide, semidefinite_factor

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
        tree = scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
        ranks = _RANKS[len(points) >= _RANKS] if len(points) > len(_RANKS) else 1 + np.arange(len(points))
        nearest = tree.query(new, k=ranks.tolist())[1]
        spread = np.random.default_rng(0).integers(len(points), size=(count, _SPREAD))
        nodes, own = np.unique(np.hstack([nearest, spread]), return_inverse=True)
        own = own.reshape(count, -1)
        # A neighbour may repeat, which the factorisation allows; that pads the first rows.
        earlier = np.repeat(own[:, :1], _EARLIER, axis=1)
        for index in range(1, count):
            closest = np.argsort(((new[:index] - new[index]) ** 2).sum(1))[:_EARLIER]
            earlier[index, : len(closest)] = len(nodes) + closest
        return cls(to_device(nodes), to_device(np.hstack([own, earlier])), Wide.of(np.vstack([points[nodes], new])))

    def regression(self, model: Model) -> tuple[jax.Array, jax.Array]:
        """Each new point's weights on its neighbours, and its residual standard deviation."""
        return in_float64(_regression, self, model)

    def apply(self, regression: tuple[jax.Array, jax.Array], field: jax.Array, normals: jax.Array) -> jax.Array:
        """The values at the new points, for a flat sample and one standard normal each."""
        first, (weights, residuals) = len(self.nodes), regression

        def draw(index: jax.Array, values: jax.Array) -> jax.Array:
            return values.at[first + index].add(matmul(weights[index], values[self.neighbours[index]]))

        return jax.lax.fori_loop(0, len(normals), draw, jnp.append(field[self.nodes], residuals * normals))[first:]


def _regression(extension: Extension, model: Model) -> tuple[jax.Array, jax.Array]:
    sites = extension.sites.joined()

    def regress(members: jax.Array) -> tuple[jax.Array, jax.Array]:
        points = sites[members]
        deviation, factor = semidefinite_factor(model.covariance_at(points[:, None], points[None]))
        weights = solve_lower(factor[:-1, :-1], factor[-1, :-1], transposed=True)
        return deviation[-1] * weights / jnp.where(deviation == 0, 1, deviation)[:-1], deviation[-1] * factor[-1, -1]

    own = jnp.arange(len(extension.nodes), len(sites))
    return jax.lax.map(jax.checkpoint(regress), jnp.hstack([extension.neighbours, own[:, None]]))
