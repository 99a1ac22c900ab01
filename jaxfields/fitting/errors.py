"""The errors of a least-squares solution, and the test of its fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfields.numerics.arrays import Array
from jaxfields.numerics.decompositions import thin_svd
from jaxfields.numerics.serialisation import serialisable


@serialisable
class FitTest(NamedTuple):
    """A χ² statistic, or Hotelling's T² if its covariance was estimated with ``error_dof`` degrees of freedom."""

    statistic: jax.Array
    dof: jax.Array
    error_dof: Array  # infinite for χ²


class Errors(NamedTuple):
    factor: jax.Array  # F, of shape (p, any): F Fᵀ is the covariance of the free vector
    error_dof: Array  # of that covariance's own estimate; infinite if it is exact
    test: FitTest


def inverse_root(slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``(root, basis)``, for which a Jacobian ``(n, p)`` has the pseudo-inverse ``root · basisᵀ``.

    If the residuals are standard normal, ``root`` is a factor of the solution's covariance. Undetermined
    directions get huge entries. It has no derivative.
    """
    slopes = jax.lax.stop_gradient(slopes)
    sizes = jnp.maximum(jnp.linalg.norm(slopes, axis=0), 1e-12)
    basis, singular, axes = thin_svd(slopes / sizes)
    # A singular value below 1e-5 is float32's rounding.
    return axes.T / sizes[:, None] / jnp.maximum(singular, 1e-5), basis
