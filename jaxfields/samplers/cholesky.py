"""Exact samples of any Gaussian model on a few thousand points, from a factor of their covariance."""

from typing import ClassVar

import jax
import numpy as np

from jaxfields.domains import Domain
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import matmul, to_device
from jaxfields.numerics.double import in_float64
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.base import Declined, Plan, Request, Sampler, cached_plan
from jaxfields.samplers.dense import MAX_DENSE, Wide, pair_matrix, semidefinite_factor

# Up to here a factor costs less than the hundreds of bands that would replace it.
FEW_POINTS = 1500


class GaussianSampler(Sampler):
    """A row that serves only the Gaussian ones among its models."""

    def serves(self, model: Model, domain: Domain) -> bool:
        return super().serves(model, domain) and model.is_gaussian()


class CholeskyPlan(Plan):
    method: ClassVar[str] = "cholesky"
    domain: Domain
    sites: Wide  # the distinct points
    site_of_point: jax.Array

    @property
    def noise_pairs(self) -> int:
        return pair_count(len(self.sites.high))

    def prepare(self, model: Model) -> jax.Array:
        return in_float64(_factor, model, self.sites)

    def draw(self, prepared: jax.Array, noise: Noise) -> jax.Array:
        return matmul(prepared, noise.normals(0, (len(prepared),)))[self.site_of_point]


def _factor(model: Model, sites: Wide) -> jax.Array:
    points = sites.joined()
    deviation, factor = semidefinite_factor(pair_matrix(model.covariance_at, points, points))
    return deviation[:, None] * factor


def build(model: Model, domain: Domain, request: Request) -> CholeskyPlan:
    if domain.size > MAX_DENSE:
        raise Declined(f"{domain.size:,} points are past its limit of {MAX_DENSE:,}")
    return _plan(domain)


def build_if_few(model: Model, domain: Domain, request: Request) -> CholeskyPlan:
    """For a row ahead of turning bands, so that "auto" is exact where that is also fast."""
    if domain.size > FEW_POINTS:
        raise Declined(f"it is the first choice only up to {FEW_POINTS:,} points")
    return _plan(domain)


@cached_plan
def _plan(domain: Domain) -> CholeskyPlan:
    sites, site_of_point = np.unique(domain.points().reshape(-1, domain.ndim), axis=0, return_inverse=True)
    return CholeskyPlan(domain, Wide.of(sites), to_device(site_of_point.reshape(domain.shape).astype(np.int32)))
