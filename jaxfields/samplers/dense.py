"""Dense covariance matrices and their factors, for use within `in_float64`.

At a high Hurst index, the variance of a short increment is below the float32 rounding of the covariances that
it is the difference of. Far from the origin it is below their float64 rounding too. So the matrices here are
those of the *differences* from the first point, which come from the variogram alone, and of the first value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid
from jaxfields.models.base import Model, has_variogram
from jaxfields.numerics.arrays import as_float, matmul, take_rows, to_device
from jaxfields.numerics.decompositions import cholesky, solve_lower
from jaxfields.numerics.double import Wide
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.tracing import numpy_promotion
from jaxfields.numerics.trees import Pytree

MAX_DENSE = 5000  # a matrix of 200 MB, factorised in about a second
_PAIRS_AT_ONCE = 2**18  # keeps a variogram's intermediate arrays in cache
# A numerical variogram is good to about 1e-6, and the errors of a row add up. Anything worse is no covariance.
_LARGEST_JITTER = 1e-3
# In float32, a pivot this small has under two digits left after the rounding of a row's sum.
_LEAST_SINGLE_PIVOT = 1e-3


class Nodes(Pytree):
    """Sites on the nodes of a grid, where one table of the variogram at every lag serves all their pairs."""

    codes: jax.Array  # the difference of two sites' codes is their lag's place in the table
    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, domain: Domain, flat: np.ndarray, pairs: int) -> "Nodes | None":
        """From flat indices, which are −1 off the nodes. It is ``None`` if the table would outnumber the ``pairs``."""
        lag_shape = tuple(2 * size - 1 for size in domain.shape)
        if not isinstance(domain, Grid) or flat.min() < 0 or math.prod(lag_shape) > 2 * pairs:
            return None
        codes = np.ravel_multi_index(np.unravel_index(flat, domain.shape), lag_shape)
        return cls(to_device(codes.astype(np.int32)), domain.shape, domain.spacing)

    def lags(self) -> jax.Array:
        reach = np.array(self.shape, np.int32) - 1
        middle = math.prod(2 * reach + 1) // 2
        steps = jnp.stack(jnp.unravel_index(middle + jnp.arange(middle + 1), tuple(2 * reach + 1)), axis=1)
        return as_float(steps - reach[None]) * as_float(self.spacing)[None]


class Kernel(NamedTuple):
    """The covariance of sites by number, as ``halves[i] + halves[j] + varying(i, j)``.

    Differences cancel the halves, which hold all that depends on the origin if the model has a variogram.
    """

    halves: jax.Array
    varying: Callable[[jax.Array, jax.Array], jax.Array]

    @classmethod
    def of(cls, model: Model, sites: Wide, with_level: bool = True, nodes: "Nodes | None" = None) -> "Kernel":
        points = sites.joined()
        if not has_variogram(model):
            return cls(jnp.zeros(len(points)), lambda i, j: model.covariance_at(points[i], points[j]))
        halves = model.covariance_at(points, points) / 2 if with_level else jnp.zeros(len(points))
        if nodes is None:
            # By parts, so that map coordinates keep their lags in a program that has no float64.
            near = (sites.high - sites.high[:1]) + (sites.low - sites.low[:1])
            return cls(halves, lambda i, j: -model.variogram_at(near[i] - near[j]))
        table = -model.variogram_at(nodes.lags())
        return cls(halves, lambda i, j: take_rows(table, jnp.abs(nodes.codes[i] - nodes.codes[j])))

    def matrix(self, sites: jax.Array) -> jax.Array:
        """``varying`` between all these sites."""
        return map_rows(lambda rows: self.varying(rows[:, None], sites[None]), sites, _PAIRS_AT_ONCE // len(sites))


def against_differences(rows: jax.Array, first: jax.Array, halves: jax.Array) -> jax.Array:
    """The covariances of ``X(t) − X₀`` with ``X₁ − X₀, X₂ − X₀, …`` and lastly with ``X₀``, a row for each t.

    ``rows`` holds the kernel's varying part between each t and the sites, and ``first`` that for site 0.
    ``halves`` is the kernel's at each t, less that at site 0.
    """
    rows = rows - first[None]
    return jnp.hstack([rows[:, 1:] - rows[:, :1], rows[:, :1] + halves[:, None]])


def difference_covariance(varying: jax.Array, halves: jax.Array) -> jax.Array:
    """The covariance of ``X₁ − X₀, X₂ − X₀, …, X₀``. With X₀ last, the factor's other rows ignore the origin."""
    rows = against_differences(varying[1:], varying[0], halves[1:] - halves[0])
    return jnp.vstack([rows, jnp.append(rows[:, -1], varying[0, 0] + 2 * halves[0])])


def semidefinite_factor(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Standard deviations d and an invertible lower triangle L, with ``covariance = (d L)(d L)ᵀ``."""
    variance = jnp.diagonal(covariance)
    fixed = variance == 0
    deviation = jnp.sqrt(jnp.where(fixed, 1, variance))
    correlation = covariance / deviation[:, None] / deviation[None, :]
    factor = _cholesky(jnp.where(jnp.eye(len(variance), dtype=bool), 1, correlation))
    if factor.dtype == np.float32:  # exported for a TPU. The last variable may be fixed by the others
        factor = jnp.where((jnp.diagonal(factor)[:-1] ** 2 > _LEAST_SINGLE_PIVOT).all(), factor, jnp.nan)
    return jnp.where(fixed, 0, deviation), factor


@jax.custom_jvp
def _cholesky(correlation: jax.Array) -> jax.Array:
    """The factor, with the least jitter on the diagonal that works; NaN if rounding cannot explain the failure."""
    identity = jnp.eye(len(correlation), dtype=correlation.dtype)
    # Above the rounding of a row's sum, so that the factor of a singular matrix does not depend on that rounding.
    least = 4 * jnp.finfo(correlation.dtype).eps * len(correlation)

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return 10 * state[0], cholesky(correlation + state[0] * identity)

    def failed(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jnp.isnan(state[1][-1, -1]) & (state[0] < _LARGEST_JITTER)

    return control.while_loop(failed, attempt, (as_float(least), jnp.full_like(correlation, jnp.nan)))[1]


@_cholesky.defjvp
@numpy_promotion()
def _cholesky_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    factor = _cholesky(*primals)
    whitened = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    return factor, matmul(factor, (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2)
