import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, gamma_factor

AXIS = np.array([2.0, -1.0, 2.0]) / 3
LAGS = np.vstack([np.eye(3), AXIS, np.random.default_rng(0).normal(size=(4, 3))])


def peaked(units, sharpness=8.0):
    # JAX reuses its conversion of one NumPy array across precisions, and these tests switch between them.
    return jnp.exp(sharpness * (units @ AXIS.copy()) ** 2)


def reference(hurst, lag):
    """Gauss–Jacobi quadrature about the lag, whose weight function is the cusp."""
    height, weights = scipy.special.roots_jacobi(60, 0, 2 * hurst)
    height, azimuth = (height[:, None] + 1) / 2, np.linspace(0, 2 * np.pi, 120, endpoint=False)
    along, first, second = np.linalg.svd(lag[None])[2] @ AXIS
    cosine = height * along + np.sqrt(1 - height**2) * (first * np.cos(azimuth) + second * np.sin(azimuth))
    integral = 2 * np.pi * weights @ np.exp(8 * cosine**2).mean(1) / 2 ** (2 * hurst + 1)
    return gamma_factor(hurst) / 2 * integral * np.linalg.norm(lag) ** (2 * hurst)


def test_variogram_matches_quadrature(precision):
    for hurst in (0.05, 0.5, 0.95):
        expected = [reference(hurst, lag) for lag in LAGS]
        rtol = {"float32": 3e-5, "float64": 1e-9}[precision]
        np.testing.assert_allclose(jf.AFBF3D(hurst, peaked).variogram(LAGS), expected, rtol=rtol)


@hypothesis.given(hurst=st.floats(0.02, 0.98))
def test_a_constant_topothesy_is_the_isotropic_field_of_that_spectrum(hurst):
    isotropic = jf.FBF(hurst)
    model = jf.AFBF3D(hurst, isotropic.spectral_density([1.0, 0.0, 0.0]))
    np.testing.assert_allclose(model.variogram(LAGS), isotropic.variogram(LAGS), rtol=2e-5)
    np.testing.assert_allclose(model.spectral_density(LAGS), isotropic.spectral_density(LAGS), rtol=2e-5)


def test_opposite_directions_share_their_mean():
    odd = jf.AFBF3D(0.4, lambda units: 1 + units[:, 0])
    np.testing.assert_allclose(odd.variogram(LAGS), jf.AFBF3D(0.4).variogram(LAGS), rtol=1e-5)


@pytest.mark.slow
def test_gradients_reach_the_topothesy_and_the_lags(float64):
    model = jf.AFBF3D(0.3, jax.tree_util.Partial(peaked, sharpness=np.array(2.0)))
    zero = jnp.zeros((1, 3))
    tree = model, LAGS[1:5]
    assert_gradient_matches_differences(lambda tree: tree[0].variogram(jnp.vstack([tree[1], zero])).sum(), tree)


def test_bad_topothesies():
    with pytest.raises(ValueError, match=r"topothesy must be in \[0, inf\)"):
        jf.AFBF3D(0.5, lambda units: units[:, 0])
    with pytest.raises(ValueError, match="zero everywhere"):
        jf.AFBF3D(0.5, 0.0)
    with pytest.raises(ValueError, match="topothesy must map shape"):
        jf.AFBF3D(0.5, lambda units: units**2)
    assert np.isnan(jax.jit(lambda level: jf.AFBF3D(0.5, level).variogram(AXIS))(-1.0))
