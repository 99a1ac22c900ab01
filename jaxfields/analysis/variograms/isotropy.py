"""Testing whether a texture has any preferred direction."""

from typing import NamedTuple

import numpy as np

from jaxfields.analysis.data import DataLike, Spacing, host_data
from jaxfields.analysis.significance import p_value
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.analysis.variograms.gridded import empirical_variogram
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.weights import orthonormal, robust_weights, tilt_effects, usable_lags, without
from jaxfields.numerics.arrays import to_host
from jaxfields.numerics.tracing import is_concrete


class IsotropyTest(NamedTuple):
    """``p_value`` is small if the data are anisotropic. ``statistic`` is Hotelling's T² on ``dof`` contrasts."""

    statistic: float
    dof: int
    p_value: float


def isotropy_test(data: DataLike | EmpiricalVariogram, *, spacing: Spacing | None = None) -> IsotropyTest:
    """Test that the variogram at short lags depends on distance alone.

    ``log v̂`` is regressed on a polynomial in ``log r``, which any isotropic field fits, and on cos 2θ, sin 2θ,
    those times ``log r``, cos 4θ and sin 4θ. The test is that the last six are zero, with their covariance from
    blocks of the data. It assumes no model, and ignores a tilt.

    ``data`` is an image, with NaN or a mask where missing, or a 2-D `EmpiricalVariogram` that has directions.

    >>> import numpy as np
    >>> stripes = np.random.default_rng(0).normal(size=(96, 96)).cumsum(axis=0)
    >>> isotropy_test(stripes, spacing=(1, 1)).p_value < 0.001
    True
    """
    if not is_concrete(data):
        raise TypeError("isotropy_test finds its p-value on the host, so data cannot be traced")
    observed = data if isinstance(data, EmpiricalVariogram) else _measured(data, spacing)
    if observed.lags.shape[1:] != (2,):
        raise ValueError(f"isotropy_test needs data in 2-D; got lags of shape {observed.lags.shape}")
    observed = to_host(observed)
    if observed.blocks is None:
        raise ValueError("isotropy_test needs a variogram that empirical_variogram measured")
    contrasts, usable = _contrasts(observed), usable_lags(observed)
    if not contrasts.size:
        raise ValueError("the variogram has too few directions and lengths to test; for scattered data give directions")
    found = contrasts @ np.log(np.where(usable, observed.values / observed.values[usable.argmax()], 1))
    scatter = contrasts @ observed.blocks.deviations()
    statistic = float(np.sum(np.linalg.lstsq(scatter, found, rcond=None)[0] ** 2))
    return IsotropyTest(
        statistic, len(found), float(p_value(statistic, len(found), observed.blocks.degrees_of_freedom()))
    )


def _measured(data: DataLike, spacing: Spacing | None) -> EmpiricalVariogram:
    grid = host_data(data, spacing)
    warn_if_stack(grid, spacing, "If they are one image, give a spacing for each axis.")
    # The test depends on neither unit, so float32's range need not limit it.
    return empirical_variogram(grid._replace(gain=1.0), spacing=np.divide(grid.spacing, max(grid.spacing)), order=2)


def _contrasts(observed: EmpiricalVariogram) -> np.ndarray:
    """Rows of weights on log values. They give 0 for any smooth function of distance, and for a tilt."""
    lags = observed.lags / observed.unit_length()
    lengths, theta = np.linalg.norm(lags, axis=1), np.arctan2(lags[:, 1], lags[:, 0])
    # Long lags repeat each other, and their blocks are the least sure, so they weigh less than in a fit.
    weights = robust_weights(observed)[:, None] / lengths[:, None].clip(1)
    radial = [(np.log(lengths) - 1) ** power for power in range(6)]
    nuisance = np.stack(radial, axis=1)
    if observed.order == 1:
        tilts = tilt_effects(observed)
        nuisance = np.concatenate([nuisance, tilts / tilts.max()], axis=1)
    waves = [wave(2 * theta) * factor for wave in (np.cos, np.sin) for factor in radial[:2]]
    angular = np.stack([*waves, np.cos(4 * theta), np.sin(4 * theta)], axis=1)
    floor = 1e-3 * float(np.linalg.norm(weights))  # of a pattern that the nuisance all but explains
    contrasts = np.asarray(weights * orthonormal(without(orthonormal(weights * nuisance), weights * angular), floor))
    return contrasts.T[contrasts.any(0)]
