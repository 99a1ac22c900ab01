"""Testing whether a texture has any preferred direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.data import Data, DataLike, Spacing, as_data, host_data
from jaxfields.analysis.significance import p_value, traced_p_value
from jaxfields.analysis.stacks import warn_if_stack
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
from jaxfields.numerics.arrays import namespace, to_host
from jaxfields.numerics.tracing import is_concrete, numpy_promotion


class IsotropyTest(NamedTuple):
    """``p_value`` is small if the data are anisotropic. ``statistic`` is Hotelling's T² on ``dof`` contrasts."""

    statistic: float | jax.Array  # each is an array if the data were traced
    dof: int | jax.Array
    p_value: float | jax.Array


@numpy_promotion()
def isotropy_test(data: DataLike | EmpiricalVariogram, *, spacing: Spacing | None = None) -> IsotropyTest:
    """Test that the variogram at short lags depends on distance alone.

    ``log v̂`` is regressed on a polynomial in ``log r``, which any isotropic field fits, and on cos 2θ, sin 2θ,
    those times ``log r``, cos 4θ and sin 4θ. The test is that the last six are zero, with their covariance from
    blocks of the data. It assumes no model, and ignores a tilt.

    ``data`` is an image, with NaN or a mask where missing, or a 2-D `EmpiricalVariogram` that has directions.
    It works under ``jit`` and ``vmap``.

    >>> import numpy as np
    >>> stripes = np.random.default_rng(0).normal(size=(96, 96)).cumsum(axis=0)
    >>> isotropy_test(stripes, spacing=(1, 1)).p_value < 0.001
    True
    """
    observed = data if isinstance(data, EmpiricalVariogram) else _measured(data, spacing)
    if observed.lags.shape[1:] != (2,):
        raise ValueError(f"isotropy_test needs data in 2-D; got lags of shape {observed.lags.shape}")
    observed = to_host(observed) if is_concrete(observed) else observed
    if observed.blocks is None:
        raise ValueError("isotropy_test needs a variogram that empirical_variogram measured")
    contrasts, usable = _contrasts(observed), usable_lags(observed)
    if not is_concrete(observed):
        logs = jnp.log(jnp.where(usable, observed.values / observed.values[usable.argmax()], 1))
        statistic, dof = hotelling(contrasts.T, logs, jnp.asarray(observed.blocks.deviations()))
        return IsotropyTest(
            statistic, dof.astype(int), traced_p_value(statistic, dof, observed.blocks.degrees_of_freedom())
        )
    contrasts = contrasts[contrasts.any(1)]
    if not contrasts.size:
        raise ValueError("the variogram has too few directions and lengths to test; for scattered data give directions")
    found = contrasts @ np.log(np.where(usable, observed.values / observed.values[usable.argmax()], 1))
    scatter = contrasts @ observed.blocks.deviations()
    square = float(np.sum(np.linalg.lstsq(scatter, found, rcond=None)[0] ** 2))
    return IsotropyTest(square, len(found), float(p_value(square, len(found), observed.blocks.degrees_of_freedom())))


def _measured(data: DataLike, spacing: Spacing | None) -> EmpiricalVariogram:
    grid: Data = host_data(data, spacing) if is_concrete(data) else as_data(data, spacing)
    warn_if_stack(grid, spacing, "If they are one image, give a spacing for each axis.")
    # The test depends on neither unit, so float32's range need not limit it.
    unit = grid._replace(gain=1.0) if is_concrete(grid) else grid.values
    return empirical_variogram(unit, spacing=np.divide(grid.spacing, max(grid.spacing)), order=2)


def _contrasts(observed: EmpiricalVariogram) -> jax.Array:
    """Rows of weights on log values. Each gives 0 for a smooth function of distance and for a tilt, or is all 0."""
    xp = namespace(observed)
    lags = observed.lags / observed.unit_length()
    lengths, theta = xp.linalg.norm(lags, axis=1), xp.arctan2(lags[:, 1], lags[:, 0])
    # Long lags repeat each other, and their blocks are the least sure, so they weigh less than in a fit.
    weights = robust_weights(observed)[:, None] / lengths[:, None].clip(1)
    radial = [(xp.log(lengths) - 1) ** power for power in range(6)]
    nuisance = xp.stack(radial, axis=1)
    if observed.order == 1:
        tilts = tilt_effects(observed)
        nuisance = xp.concatenate([nuisance, tilts / tilts.max()], axis=1)
    waves = [wave(2 * theta) * factor for wave in (xp.cos, xp.sin) for factor in radial[:2]]
    angular = xp.stack([*waves, xp.cos(4 * theta), xp.sin(4 * theta)], axis=1)
    floor = 1e-3 * xp.linalg.norm(weights)  # of a pattern that the nuisance all but explains
    return (weights * orthonormal(without(orthonormal(weights * nuisance), weights * angular), floor)).T
