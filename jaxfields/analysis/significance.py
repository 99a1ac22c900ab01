"""P-values, and the warning that several estimators share."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.numerics.arrays import Array, Numbers
from jaxfields.numerics.notices import Notice


def p_value(statistic: Numbers, dof: Numbers, error_dof: Array) -> np.ndarray:
    """Of a Wald statistic: χ² if its covariance is exact, Hotelling's T² if that has ``error_dof`` degrees of freedom.

    It is NaN where there is nothing to test, or too little data to test with.
    """
    statistic, dof, error_dof = (np.asarray(value, np.float64) for value in (statistic, dof, error_dof))
    with np.errstate(all="ignore"):
        spare = error_dof - dof + 1
        hotelling = scipy.special.fdtrc(dof, spare, statistic * spare / (dof * error_dof))
        value = np.where(np.isinf(error_dof), scipy.special.chdtrc(dof, statistic), hotelling)
    return np.where(dof > 0.5, value, np.nan)[()]


def traced_p_value(statistic: jax.Array, dof: jax.Array, error_dof: Array) -> jax.Array:
    """`p_value` in JAX, for a covariance that was estimated."""
    spare = error_dof - dof + 1
    value = jax.lax.betainc(spare / 2, dof / 2, error_dof / (error_dof + statistic))
    return jnp.where((dof > 0.5) & (spare > 0), value, jnp.nan)


def rounding_warning(share: float) -> list[Notice]:
    """``share`` is the part of the shortest increments' variance that the data's quantisation accounts for."""
    if not share > 0.02:  # which lowers H by about 0.005
        return []
    text = (
        f"The values are coarsely rounded, which accounts for {min(share, 1):.0%} of the variance of the shortest "
        "increments and lowers H there. Use longer lags, or fit a nugget."
    )
    return [Notice("coarse-rounding", text)]
