"""The errors of a fit to a variogram, and how well it fits: from the Gaussian model, or from blocks of the data."""

import jax
import jax.numpy as jnp

from jaxfields.analysis.variograms.weights import hotelling, orthonormal, without
from jaxfields.fitting.errors import Errors, FitTest, inverse_root
from jaxfields.fitting.minimise import Solution
from jaxfields.fitting.variograms.target import Target
from jaxfields.numerics.arrays import as_float, matmul
from jaxfields.numerics.decompositions import eigh, qr_triangle

# From this many degrees of freedom, the scatter of a stack's members gives an error to within a fifth.
_ENOUGH_MEMBERS = 16


def gaussian_errors(solution: Solution, whitening: jax.Array, target: Target, prior: jax.Array | None = None) -> Errors:
    """For optimal whitening: the residuals are standard normal, and their sum of squares is χ²."""
    slopes, residuals = jax.lax.stop_gradient((solution.jacobian, solution.residuals))
    root, basis = inverse_root(slopes if prior is None else jnp.concatenate([slopes, prior]))
    dof = jnp.any(whitening != 0, axis=1).sum() - jnp.sum(basis[: len(slopes)] ** 2)
    test = FitTest(jnp.sum(residuals**2), dof, as_float(jnp.inf))
    if target.members is None:
        return Errors(root, as_float(jnp.inf), test)
    whitening, members = jax.lax.stop_gradient((whitening, target.members))
    widening, error_dof = _widening(matmul(basis[: len(slopes)].T, matmul(whitening, members.deviations)), members.dof)
    return Errors(matmul(root, widening), error_dof, test)


def _widening(deviations: jax.Array, dof: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor that a stack's scatter puts on the errors, and its degrees of freedom.

    The test of fit cannot see that scatter, since a mean of similar laws is much like one of them. ``deviations``
    are the members' own, of parameters whose covariance would be the identity if all had one law. As in `Blocks`,
    they count in full if they are many, or if they exceed that by 3 standard deviations; and not at all below 1.
    """
    variances, axes = eigh(matmul(deviations, deviations.T))
    excess = (variances.mean() - 1) * jnp.sqrt(len(variances) * dof / 2)
    share = jnp.maximum(dof / _ENOUGH_MEMBERS, (excess - 1) / 2).clip(0, 1)
    return axes * jnp.sqrt(1 + share * jnp.maximum(variances - 1, 0)), dof / share**2


def block_errors(solution: Solution, whitening: jax.Array, target: Target, prior: jax.Array | None = None) -> Errors:
    """The sandwich estimate, and Hotelling's test of a few smooth patterns in the residuals."""
    solution, whitening, target = jax.lax.stop_gradient((solution, whitening, target))
    slopes = solution.jacobian
    root, basis = inverse_root(slopes if prior is None else jnp.concatenate([slopes, prior]))
    if target.deviations is None or target.error_dof is None:
        return Errors(root * jnp.nan, as_float(jnp.nan), FitTest(*as_float([jnp.nan, 0, jnp.nan])))
    # A direction that `inverse_root` had to cap has a norm below 1 here.
    determined = jnp.linalg.norm(matmul(slopes, root), axis=0) > 0.99 if prior is None else True
    basis, prior_part = jnp.split(basis, [len(slopes)])
    deviations = matmul(whitening, target.deviations)
    factor = matmul(root, qr_triangle(jnp.concatenate([matmul(deviations.T, basis), prior_part])).T)

    patterns = matmul(whitening, solution.predicted[:, None] * target.patterns)
    # A pattern that the parameters reproduce to within 1% is not tested.
    patterns = orthonormal(without(basis * determined, patterns), 0.01 * jnp.linalg.norm(target.weights))
    test = FitTest(*hotelling(patterns, solution.residuals, deviations), target.error_dof)
    return Errors(factor, target.error_dof, test)


def plausible(test: FitTest) -> jax.Array:
    """Whether a χ² statistic has p above about 0.001, by Wilson and Hilferty's normal approximation."""
    dof = jnp.maximum(test.dof, 1)
    return jnp.cbrt(test.statistic / dof) < 1 - 2 / (9 * dof) + 3.09 * jnp.sqrt(2 / (9 * dof))
