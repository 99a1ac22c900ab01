"""Testing whether a texture has any preferred direction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfields.analysis.significance import p_value
from jaxfields.analysis.variograms.gridded import empirical_variogram
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.weights import (
    hotelling,
    orthonormal,
    robust_weights,
    tilt_effects,
    usable_lags,
    without,
)
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import is_concrete


class IsotropyTest(NamedTuple):
    """``p_value`` is small if the data are anisotropic. ``statistic`` is Hotelling's T² on ``dof`` contrasts."""

    statistic: float
    dof: int
    p_value: float


def isotropy_test(data: Any, *, spacing: Any = None) -> IsotropyTest:
    """Test that the variogram at short lags depends on distance alone.

    ``log v̂`` is regressed on a polynomial in ``log r``, which any isotropic field fits, and on cos 2θ, sin 2θ,
    those times ``log r``, cos 4θ and sin 4θ. The test is that the last six are zero, with their covariance from
    blocks of the data. It assumes no model, and ignores a tilt.

    ``data`` is an image, with NaN or a mask where missing, or a 2-D `EmpiricalVariogram` that has directions.

    >>> import numpy as np
    >>> stripes = np.random.default_rng(0).normal(size=(96, 96)).cumsum(axis=0)
    >>> isotropy_test(stripes).p_value < 0.001
    True
    """
    observed = data if isinstance(data, EmpiricalVariogram) else empirical_variogram(data, spacing=spacing, order=2)
    if observed.lags.shape[1:] != (2,):
        raise ValueError(f"isotropy_test needs data in 2-D; got lags of shape {observed.lags.shape}")
    if not is_concrete(observed):
        raise TypeError("isotropy_test finds its p-value on the host, so data cannot be traced")
    if observed._blocks is None:
        raise ValueError("isotropy_test needs a variogram that empirical_variogram measured")
    statistic, dof, error_dof = map(float, _statistic(observed))
    if dof == 0:
        raise ValueError("the variogram has too few directions and lengths to test; for scattered data give directions")
    return IsotropyTest(statistic, int(dof), float(p_value(statistic, dof, error_dof)))


@jax.jit
def _statistic(observed: EmpiricalVariogram) -> tuple[jax.Array, jax.Array, jax.Array]:
    assert observed._blocks is not None
    lags = observed.lags / observed._unit_length()
    scale, theta = jnp.log(safe.norm(lags)), jnp.arctan2(lags[:, 1], lags[:, 0])
    weights = robust_weights(observed)[:, None] / safe.norm(lags)[:, None].clip(1)
    radial = [(scale - 1) ** power for power in range(6)]
    nuisance = jnp.stack(radial, axis=1)
    if observed.order == 1:
        tilts = tilt_effects(observed)
        nuisance = jnp.concatenate([nuisance, tilts / tilts.max()], axis=1)
    waves = [wave(2 * theta) * factor for wave in (jnp.cos, jnp.sin) for factor in radial[:2]]
    angular = jnp.stack([*waves, jnp.cos(4 * theta), jnp.sin(4 * theta)], axis=1)
    floor = 1e-3 * jnp.linalg.norm(weights)
    contrasts = orthonormal(without(orthonormal(weights * nuisance), weights * angular), floor)
    usable = usable_lags(observed)
    logs = jnp.log(jnp.where(usable, observed.values / observed.values[jnp.argmax(usable)], 1))
    return *hotelling(weights * contrasts, logs, observed._blocks.deviations()), observed._blocks.degrees_of_freedom()
