"""Exact samples of any Gaussian model on a few thousand points, from a factor of their covariance."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import matmul, to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.base import Declined, Plan, Request, Sampler
from jaxfields.samplers.dense import MAX_DENSE, Kernel, difference_covariance, semidefinite_factor
from jaxfields.samplers.family import Family

# Up to here a factor costs less than the hundreds of bands that would replace it.
FEW_POINTS = 1500


class GaussianSampler(Sampler):
    """A row that serves only the Gaussian ones among its models."""

    def serves(self, model: Model, domain: Domain) -> bool:
        return super().serves(model, domain) and model.is_gaussian()


class Factor(NamedTuple):
    """The values are ``(rows + level) · normals``. The two are kept apart, so that a large level rounds them once."""

    rows: jax.Array
    level: jax.Array
    varies: jax.Array  # false at a site that is exactly 0, such as the origin of a fractional field


class CholeskyPlan(Plan):
    method: ClassVar[str] = "cholesky"
    domain: Domain
    sites: Wide  # the distinct points
    site_of_point: jax.Array
    with_level: bool = eqx.field(static=True, default=True)  # or else the first site's value is taken off

    @property
    def noise_pairs(self) -> int:
        return pair_count(len(self.sites.high))

    def prepare(self, model: Model) -> Factor:
        factor = in_float64(_factor, model.placed_on(self.domain), self.sites)
        return factor if self.with_level else Factor(factor.rows, 0 * factor.level, jnp.ones_like(factor.varies))

    def draw(self, prepared: Factor, noise: Noise) -> jax.Array:
        normals = noise.normals(0, (len(prepared.rows),))
        values = matmul(prepared.rows, normals) + matmul(prepared.level, normals)
        return jnp.where(prepared.varies, values, 0)[self.site_of_point]


def _factor(model: Model, sites: Wide) -> Factor:
    kernel = Kernel.of(model, sites)
    varying = kernel.matrix(jnp.arange(len(kernel.halves)))
    varies = jnp.diagonal(varying) + 2 * kernel.halves != 0
    covariance = difference_covariance(varying, kernel.halves) if model.has_variogram() else varying
    deviation, triangle = semidefinite_factor(covariance)
    rows = deviation[:, None] * triangle
    if not model.has_variogram():
        return Factor(rows, jnp.zeros(len(rows)), varies)
    level, rows = rows[-1], jnp.pad(rows[:-1], ((1, 0), (0, 0)))
    # A site that is 0 fixes the level, whose own row is then the root of a rounding error.
    return Factor(rows, jnp.where(varies.all(), level, -rows[jnp.argmin(varies)]), varies)


def build(family: Family[Model], domain: Domain, request: Request) -> CholeskyPlan:
    if domain.size > MAX_DENSE:
        raise Declined(f"{domain.size:,} points are past its limit of {MAX_DENSE:,}")
    return _plan(domain)


def build_if_few(family: Family[Model], domain: Domain, request: Request) -> CholeskyPlan:
    """For a row ahead of an approximate method, so that "auto" is exact where that is also fast."""
    if domain.size > FEW_POINTS:
        raise Declined(f"it is the first choice only up to {FEW_POINTS:,} points")
    return _plan(domain)


@cached(most=6)
def _plan(domain: Domain) -> CholeskyPlan:
    sites, site_of_point = np.unique(domain.points().reshape(-1, domain.ndim), axis=0, return_inverse=True)
    # In sorted order, the factor of a smooth covariance extrapolates from a corner, and so depends on rounding and
    # on the last digits of the parameters. In shuffled order it interpolates.
    order = np.append(0, 1 + np.random.default_rng(0).permutation(len(sites) - 1))
    site_of_point = np.argsort(order)[site_of_point].reshape(domain.shape)
    return CholeskyPlan(domain, Wide.of(sites[order]), to_device(site_of_point.astype(np.int32)))
