"""The errors of a fit, and how well it fits: from the Gaussian model, or from blocks of the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.weights import hotelling, orthonormal, robust_weights, without
from jaxfields.fitting.minimise import Solution
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul
from jaxfields.numerics.decompositions import qr_triangle, thin_svd


class Errors(NamedTuple):
    factor: jax.Array  # F Fᵀ is the covariance of the free vector
    statistic: jax.Array  # of the test of fit
    test_dof: jax.Array
    error_dof: jax.Array  # of the covariance's own estimate; infinite if it is exact


def _inverse(slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``(root, basis)`` with pseudo-inverse ``root · basisᵀ``. Undetermined directions get huge entries."""
    sizes = jnp.maximum(jnp.linalg.norm(slopes, axis=0), 1e-12)
    basis, singular, axes = thin_svd(slopes / sizes)
    return axes.T / sizes[:, None] / jnp.maximum(singular, 1e-5), basis


def gaussian_errors(solution: Solution, whitening: jax.Array, prior: jax.Array | None = None) -> Errors:
    """For optimal whitening: the residuals are standard normal, and their sum of squares is χ²."""
    slopes, residual = matmul(whitening, solution.jacobian), matmul(whitening, solution.ratios - 1)
    root, basis = _inverse(slopes if prior is None else jnp.concatenate([slopes, prior]))
    dof = jnp.any(whitening != 0, axis=1).sum() - jnp.sum(basis[: len(slopes)] ** 2)
    return Errors(root, matmul(residual, residual), dof, as_float(jnp.inf))


def block_errors(
    solution: Solution, whitening: jax.Array, observed: EmpiricalVariogram, prior: jax.Array | None = None
) -> Errors:
    """The sandwich estimate, and Hotelling's test of a few smooth patterns in the residuals."""
    slopes, residual = matmul(whitening, solution.jacobian), matmul(whitening, solution.ratios - 1)
    root, basis = _inverse(slopes if prior is None else jnp.concatenate([slopes, prior]))
    if observed._blocks is None:
        return Errors(root * jnp.nan, *as_float([jnp.nan, 0, jnp.nan]))
    determined = jnp.linalg.norm(matmul(slopes, root), axis=0) > 0.99 if prior is None else True
    basis, prior_part = jnp.split(basis, [len(slopes)])
    deviations = matmul(whitening, observed._blocks.deviations())
    scatter = jnp.concatenate([matmul(deviations.T, basis), prior_part, jnp.zeros_like(root)])
    factor = matmul(root, qr_triangle(scatter).T)

    patterns = matmul(whitening, solution.ratios[:, None] * _patterns(observed))
    patterns = orthonormal(without(basis * determined, patterns), 0.01 * jnp.linalg.norm(robust_weights(observed)))
    return Errors(factor, *hotelling(patterns, residual, deviations), observed._blocks.degrees_of_freedom())


def _patterns(observed: EmpiricalVariogram) -> jax.Array:
    """Curvature in the log-log plot, and dependence on direction."""
    lags = observed.lags / observed._unit_length()
    length = safe.norm(lags)
    scale, units = jnp.log(length), lags / length[:, None]
    patterns = [scale**0, scale, scale**2, scale**3]
    for i in range(1, lags.shape[1]):
        patterns += [units[:, i] ** 2, (units[:, i] * units[:, 0]) ** 2, *(units[:, i] * units[:, j] for j in range(i))]
    return jnp.stack(patterns, axis=1)


def plausible(errors: Errors) -> jax.Array:
    """Whether a χ² statistic has p above about 0.001, by Wilson and Hilferty's normal approximation."""
    dof = jnp.maximum(errors.test_dof, 1)
    return jnp.cbrt(errors.statistic / dof) < 1 - 2 / (9 * dof) + 3.09 * jnp.sqrt(2 / (9 * dof))
