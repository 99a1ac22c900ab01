"""A compact latent form of any Gaussian model: one normal for each site, by Vecchia's approximation.

The sites are ordered from coarse to fine. Each is its kriging from the nearest earlier ones, plus its own normal times
the kriging error. Sites that do not depend on each other are drawn together, in stages.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.decompositions import positive_solver
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.neighbours import coarse_to_fine, nearest_earlier, stages
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.base import Declined, Plan, Request
from jaxfields.samplers.dense import Kernel, Nodes, difference_covariance
from jaxfields.samplers.family import Family

MAX_SITES = 2**18
_NEIGHBOURS = 48
_SITES_AT_ONCE = 256
_JITTER = 1e-11  # on a correlation matrix, which is singular if the model fixes a neighbour


class Regression(NamedTuple):
    """``X − X₀ = weights · (X₁ − X₀, X₂ − X₀, …, X₀) + deviation · normal``, for a site X and its neighbours."""

    weights: jax.Array  # (sites, neighbours)
    deviation: jax.Array
    varies: jax.Array  # false at a site that is exactly 0


class VecchiaPlan(Plan):
    method: ClassVar[str] = "vecchia"
    domain: Domain
    sites: Wide  # (sites, d): the distinct points, from coarse to fine
    nodes: Nodes | None
    neighbours: jax.Array  # (sites, neighbours), nearest first. The site's own number is padding
    stages: jax.Array  # (stages, width), padded with repeats
    site_of_point: jax.Array

    @property
    def noise_pairs(self) -> int:
        return pair_count(len(self.neighbours))

    def prepare(self, model: Model) -> Regression:
        return in_float64(VecchiaPlan._regression, self, model.placed_on(self.domain))

    def _regression(self, model: Model) -> Regression:
        return regressions(Kernel.of(model, self.sites, nodes=self.nodes), self.neighbours)

    def draw(self, prepared: Regression, noise: Noise) -> jax.Array:
        innovations = prepared.deviation * noise.normals(0, prepared.deviation.shape)

        def stage(values: jax.Array, sites: jax.Array) -> tuple[jax.Array, None]:
            near = values[self.neighbours[sites]]
            terms = jnp.hstack([near[:, 1:] - near[:, :1], near[:, :1]])
            drawn = near[:, 0] + (prepared.weights[sites] * terms).sum(1) + innovations[sites]
            return values.at[sites].set(jnp.where(prepared.varies[sites], drawn, 0)), None

        return control.scan(stage, jnp.zeros_like(innovations), self.stages)[0][self.site_of_point]

    def check_lags(self, lags: np.ndarray) -> None:
        raise ValueError("the increments of a 'vecchia' plan's fields are not quite stationary, so it has no variogram")

    def details(self) -> str:
        return f"approximate, from {self.neighbours.shape[1]} neighbours"


def regressions(kernel: Kernel, neighbours: jax.Array, with_level: bool = True, jitter: float = _JITTER) -> Regression:
    """Each site's law given its ``neighbours``. Without the level, that is ordinary kriging."""

    def of_site(site: jax.Array) -> Regression:
        near = neighbours[site]
        members = jnp.concatenate([near[:1], site[None], near[1:]])
        covariance = difference_covariance(kernel.varying(members[:, None], members[None]), kernel.halves[members])
        variance = kernel.varying(site, site) + 2 * kernel.halves[site]
        used = (jnp.roll(near, -1) != site) & (jnp.diagonal(covariance)[1:] > 0)
        weights, explained = _regressed(covariance, used.at[-1].set(used[-1] & with_level), jitter)
        rest = jnp.where(near[0] == site, variance, covariance[0, 0] - explained)
        deviation = jnp.where(rest <= 0, 0, jnp.sqrt(jnp.where(rest <= 0, 1, rest)))
        return Regression(weights, deviation, (variance != 0) | (not with_level))

    return map_rows(jax.vmap(of_site), jnp.arange(len(neighbours), dtype=np.int32), _SITES_AT_ONCE)


def _regressed(covariance: jax.Array, used: jax.Array, jitter: float) -> tuple[jax.Array, jax.Array]:
    """The weights of the first variable on the others that are ``used``, and the variance that they explain."""
    inverse = jnp.where(used, jnp.where(used, jnp.diagonal(covariance)[1:], 1) ** -0.5, 0)
    correlation = covariance[1:, 1:] * jnp.outer(inverse, inverse)
    right = covariance[1:, 0] * inverse
    solved = positive_solver(jnp.where(jnp.eye(len(used), dtype=bool), 1 + jitter, correlation))(right)
    return solved * inverse, (solved * right).sum()


def build(family: Family[Model], domain: Domain, request: Request) -> VecchiaPlan:
    if request.tolerance is not None:
        raise Declined("it has no estimate of its error, so it cannot hold a tolerance")
    if domain.size > MAX_SITES:
        raise Declined(f"{domain.size:,} points are past its limit of {MAX_SITES:,}")
    return vecchia_plan(domain)


@cached(most=4)
def vecchia_plan(domain: Domain) -> VecchiaPlan:
    points = domain.points().reshape(-1, domain.ndim)
    sites, first, site_of_point = np.unique(points, axis=0, return_index=True, return_inverse=True)
    order = coarse_to_fine(sites)
    neighbours = nearest_earlier(sites[order], np.arange(len(sites)), min(_NEIGHBOURS, len(sites)))
    nodes = Nodes.of(domain, first[order], neighbours.size * neighbours.shape[1])
    site_of_point = np.argsort(order)[site_of_point].reshape(domain.shape).astype(np.int32)
    rows = to_device(stages(neighbours))
    return VecchiaPlan(domain, Wide.of(sites[order]), nodes, to_device(neighbours), rows, to_device(site_of_point))
