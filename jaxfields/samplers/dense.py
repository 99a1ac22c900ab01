"""Dense covariance matrices and their factors, worked out in float64 whatever the working precision.

At a high Hurst index, the variance of a short increment is below the float32 rounding of the covariances
that it is the difference of, so no float32 factorisation can recover it. TPUs have no float64, and there
the working precision is used.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfields.numerics.arrays import AnyArray, as_float, float_dtype, is_concrete, matmul, to_device
from jaxfields.numerics.batching import map_rows
from jaxfields.numerics.decompositions import cholesky, solve_lower

MAX_DENSE = 5000
_PAIRS_AT_ONCE = 2**18


class Wide(NamedTuple):
    """Host float64 numbers as two arrays of the working precision, whose sum keeps at least 48 bits."""

    high: jax.Array
    low: jax.Array

    @classmethod
    def of(cls, values: AnyArray) -> "Wide":
        if not is_concrete(values):
            return cls(values, jnp.zeros_like(values))
        high = values.astype(float_dtype())
        return cls(to_device(high), to_device(values - high))

    def joined(self) -> jax.Array:
        return self.high + self.low


def pair_matrix(kernel: Callable[[jax.Array, jax.Array], jax.Array], x: jax.Array, y: jax.Array) -> jax.Array:
    """``kernel(x[i], y[j])`` for points ``(m, d)`` and ``(n, d)``, a few rows at a time."""
    return map_rows(lambda rows: kernel(rows[:, None], y[None]), x, _PAIRS_AT_ONCE // len(y))


def semidefinite_factor(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Standard deviations d and an invertible lower triangle L, with ``covariance = (d L)(d L)ᵀ``."""
    variance = jnp.diagonal(covariance)
    fixed = variance == 0
    deviation = jnp.sqrt(jnp.where(fixed, 1, variance))
    correlation = covariance / deviation[:, None] / deviation[None, :]
    factor = _cholesky(jnp.where(jnp.eye(len(variance), dtype=bool), 1, correlation))
    return jnp.where(fixed, 0, deviation), factor


@jax.custom_jvp
def _cholesky(correlation: jax.Array) -> jax.Array:
    """The factor after the least lift of the diagonal that works; NaN if rounding cannot explain the failure."""
    rounding = jnp.finfo(correlation.dtype).eps
    identity = jnp.eye(len(correlation), dtype=correlation.dtype)

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return 30 * state[0], cholesky(correlation + state[0] * identity)

    def failed(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jnp.isnan(state[1][-1, -1]) & (state[0] < rounding ** (1 / 3))

    return jax.lax.while_loop(failed, attempt, (as_float(4 * rounding), jnp.full_like(correlation, jnp.nan)))[1]


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    factor = _cholesky(*primals)
    whitened = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    return factor, matmul(factor, (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2)
