"""Weighting the relative residuals of an empirical variogram.

A whitening matrix W gives the loss ``‖W r‖²``. It may set aside the part of r that a tilt could cause. That
part also holds nearly all the long-range variance of first-order increments.

The robust weights of a variogram with NumPy leaves are found on the host, and need no compiling.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.numerics.arrays import as_float, matmul, namespace
from jaxfields.numerics.decompositions import eigh, solve, thin_svd
from jaxfields.numerics.tracing import numpy_promotion

# Robust weights are scaled as for this many pairs, so that tolerances mean the same for data of any size.
_NOMINAL_PAIRS = 2**18


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return left @ right if namespace(left, right) is np else matmul(left, right)


def usable_lags(observed: EmpiricalVariogram) -> jax.Array:
    return (observed.counts > 0) & (observed.values > 0)


def tilt_effects(observed: EmpiricalVariogram) -> jax.Array:
    """Columns that span the relative changes which a tilt makes: the quadratic forms in the lag."""
    xp, usable, (nodes, weights) = namespace(observed), usable_lags(observed), observed.nodes()
    nodes = nodes / observed.unit_length()
    pairs = itertools.combinations_with_replacement(range(nodes.shape[-1]), 2)
    forms = xp.stack([(nodes[..., i] * nodes[..., j] * weights).sum(-1) for i, j in pairs], axis=1)
    # Only the span matters, so the level has no derivative; dividing by it first keeps squares in range.
    level = xp.where(usable, observed.values, xp.inf).min()
    relative = observed.values / (level if xp is np else jax.lax.stop_gradient(level))
    return forms * (usable / xp.where(usable, relative, 1))[:, None]


def orthonormal(columns: jax.Array, floor: float | jax.Array | None = None) -> jax.Array:
    """An orthonormal basis of the columns' span, padded with columns of zeros."""
    on_host = namespace(columns) is np
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False) if on_host else thin_svd(columns)
    return basis * (singular > (1e-5 * singular[0] if floor is None else floor))  # 1e-5 is float32's rounding


def without(basis: jax.Array, columns: jax.Array) -> jax.Array:
    return columns - _product(basis, _product(basis.T, columns))


def robust_weights(observed: EmpiricalVariogram) -> jax.Array:
    """Weights that give each octave of lags about the same say, whatever the model's faults."""
    xp = namespace(observed)
    lengths = xp.linalg.norm(observed.lags / observed.unit_length(), axis=1)
    shares = observed.counts / observed.counts.max()
    return xp.sqrt(_NOMINAL_PAIRS * shares / (1 + lengths ** observed.lags.shape[1])) * usable_lags(observed)


def robust_whitening(observed: EmpiricalVariogram, ignore_tilt: bool) -> jax.Array:
    xp, weights = namespace(observed), robust_weights(observed)
    if not ignore_tilt:
        return xp.diag(weights)
    tilts = weights[:, None] * tilt_effects(observed)
    return without(orthonormal(tilts) if xp is np else _span(tilts), xp.diag(weights))


def _differentiated_as(smooth: Callable[..., jax.Array]) -> Callable[[Callable[..., jax.Array]], jax.custom_jvp]:
    """Give a function the derivatives of another with the same values, which is compiled only if they are needed."""

    def decorate(function: Callable[..., jax.Array]) -> jax.custom_jvp:
        decorated = jax.custom_jvp(function)
        decorated.defjvp(lambda primals, tangents: jax.jvp(numpy_promotion()(smooth), primals, tangents))
        return decorated

    return decorate


def _rewhitened(rows: jax.Array, gram: jax.Array) -> jax.Array:
    """``gram^−½ rows``, to second order, for a Gram matrix that is the identity but for its derivatives.

    Eigenvectors have no derivative where eigenvalues meet. But a loss does not depend on which basis it is
    summed in, so the basis may be frozen and then corrected.
    """
    change = gram - jax.lax.stop_gradient(gram)
    return rows - matmul(change, rows / 2 - 3 / 8 * matmul(change, rows))


def _smooth_span(columns: jax.Array) -> jax.Array:
    _, singular, axes = thin_svd(jax.lax.stop_gradient(columns))
    rows = matmul(axes * jnp.where(singular > 1e-5 * singular[0], 1 / singular, 0)[:, None], columns.T)
    return _rewhitened(rows, matmul(rows, rows.T)).T


@_differentiated_as(_smooth_span)
def _span(columns: jax.Array) -> jax.Array:
    return orthonormal(columns)


def _inverse_root(covariance: jax.Array, robust: jax.Array) -> jax.Array:
    variances, axes = eigh(matmul(robust, matmul(covariance, robust.T)))
    # Below about 16 roundings of the largest variance, float32 has no digits left.
    floor = 2e-6 * jnp.maximum(variances[-1], (matmul(robust**2, jnp.diag(covariance))).max())
    kept = variances > floor
    return axes.T * (kept * jax.lax.rsqrt(jnp.where(kept, variances, 1)))[:, None]


def _smooth_whitening(covariance: jax.Array, robust: jax.Array) -> jax.Array:
    rows = matmul(_inverse_root(*jax.lax.stop_gradient((covariance, robust))), robust)
    return _rewhitened(rows, matmul(rows, matmul(covariance, rows.T)))


@_differentiated_as(_smooth_whitening)
def optimal_whitening(covariance: jax.Array, robust: jax.Array) -> jax.Array:
    """The inverse root of the residuals' covariance, within the space that ``robust`` keeps.

    Combinations of lags whose variance is lost in float32 rounding get rows of zeros.
    """
    return matmul(_inverse_root(covariance, robust), robust)


def hotelling(contrasts: jax.Array, residuals: jax.Array, deviations: jax.Array) -> tuple[jax.Array, jax.Array]:
    """T² for the columns of ``contrasts`` that are not zero, and their number. ``deviations`` come from blocks."""
    used = jnp.any(contrasts != 0, axis=0)
    found, scatter = matmul(residuals, contrasts), matmul(contrasts.T, deviations)
    covariance = matmul(scatter, scatter.T) + jnp.diag(~used)
    return matmul(found, solve(covariance, found)), as_float(used.sum())
