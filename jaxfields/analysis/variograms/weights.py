"""Weighting the relative residuals of an empirical variogram.

A whitening matrix W gives the loss ``‖W r‖²``. It may set aside the part of r that a tilt could cause. That
part also holds nearly all the long-range variance of first-order increments.
"""

import itertools

import jax
import jax.numpy as jnp

from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul
from jaxfields.numerics.decompositions import eigh, solve, thin_svd

# Robust weights are scaled as for this many pairs, so that tolerances mean the same for data of any size.
_NOMINAL_PAIRS = 2**18


def usable_lags(observed: EmpiricalVariogram) -> jax.Array:
    return (observed.counts > 0) & (observed.values > 0)


def tilt_effects(observed: EmpiricalVariogram) -> jax.Array:
    """Columns that span the relative changes which a tilt makes: the quadratic forms in the lag."""
    nodes, weights = observed._nodes()
    nodes = nodes / observed._unit_length()
    pairs = itertools.combinations_with_replacement(range(nodes.shape[-1]), 2)
    forms = jnp.stack([matmul(nodes[..., i] * nodes[..., j], weights) for i, j in pairs], axis=1)
    values = jnp.where(usable_lags(observed), observed.values, jnp.inf)
    return forms * (values.min() / values)[:, None]


def orthonormal(columns: jax.Array, floor: float | jax.Array | None = None) -> jax.Array:
    """An orthonormal basis of the columns' span, padded with columns of zeros."""
    basis, singular, _ = thin_svd(columns)
    return basis * (singular > (1e-5 * singular[0] if floor is None else floor))


def without(basis: jax.Array, columns: jax.Array) -> jax.Array:
    return columns - matmul(basis, matmul(basis.T, columns))


def robust_weights(observed: EmpiricalVariogram) -> jax.Array:
    """Weights that give each octave of lags about the same say, whatever the model's faults."""
    lengths = safe.norm(observed.lags / observed._unit_length())
    shares = observed.counts / observed.counts.max() * usable_lags(observed)
    return jnp.sqrt(_NOMINAL_PAIRS * shares / (1 + lengths ** observed.lags.shape[1]))


def robust_whitening(observed: EmpiricalVariogram, ignore_tilt: bool) -> jax.Array:
    weights = robust_weights(observed)
    if not ignore_tilt:
        return jnp.diag(weights)
    return without(orthonormal(weights[:, None] * tilt_effects(observed)), jnp.diag(weights))


def optimal_whitening(covariance: jax.Array, robust: jax.Array) -> jax.Array:
    """The inverse root of the residuals' covariance, within the space that ``robust`` keeps.

    Combinations of lags whose variance is lost in float32 rounding get rows of zeros.
    """
    variances, axes = eigh(matmul(robust, matmul(covariance, robust.T)))
    floor = 2e-6 * jnp.maximum(variances[-1], (matmul(robust**2, jnp.diag(covariance))).max())
    kept = variances > floor
    return matmul(axes.T * (kept * jax.lax.rsqrt(jnp.where(kept, variances, 1)))[:, None], robust)


def hotelling(contrasts: jax.Array, residuals: jax.Array, deviations: jax.Array) -> tuple[jax.Array, jax.Array]:
    """T² for the columns of ``contrasts`` that are not zero, and their number. ``deviations`` come from blocks."""
    used = jnp.any(contrasts != 0, axis=0)
    found, scatter = matmul(residuals, contrasts), matmul(contrasts.T, deviations)
    covariance = matmul(scatter, scatter.T) + jnp.diag(~used)
    return matmul(found, solve(covariance, found)), as_float(used.sum())
