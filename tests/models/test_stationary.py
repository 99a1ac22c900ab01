import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences

DISTANCES = np.geomspace(1e-5, 30, 200)[:, None]


def exponential(lags):
    return jnp.exp(-jnp.linalg.norm(lags, axis=-1))


@pytest.mark.parametrize("smoothness", [0.02, 0.5, 1.0, 2.7, 20.0])
def test_matern_matches_scipy(precision, smoothness):
    z = np.sqrt(2 * smoothness) * DISTANCES[:, 0]
    expected = 2 * (z / 2) ** smoothness * scipy.special.kv(smoothness, z) / scipy.special.gamma(smoothness)
    found = jf.Matern(smoothness).covariance(DISTANCES, [0.0])
    np.testing.assert_allclose(found, expected, atol=1e-6 if precision == "float32" else 1e-13, rtol=0)


def test_variograms_keep_their_digits_at_short_lags():
    r = DISTANCES[:, 0]
    cases = [
        (jf.Exponential(), -np.expm1(-r)),
        (jf.Gaussian(), -np.expm1(-r * r / 2)),
        (jf.Matern(1.5), scipy.special.gammainc(2, 3**0.5 * r)),
    ]
    for model, expected in cases:
        np.testing.assert_allclose(model.variogram(DISTANCES), expected, rtol=2e-5)
    np.testing.assert_allclose(jf.Matern(0.5).variogram(1e-12 * DISTANCES), 1e-12 * r, rtol=2e-5)


@given(st.tuples(*[st.floats(-4, 4)] * 3))
def test_lengths_lie_along_the_turned_axes(angle):
    length = np.array([1.0, 2.0, 5.0])
    axes = Rotation.from_euler("ZYX", np.multiply(angle, [1, -1, 1])).as_matrix().T
    found = jf.Exponential(length, 2.0, angle).covariance(axes * length[:, None], np.zeros(3))
    np.testing.assert_allclose(found, 4 / np.e, rtol=1e-5)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("model", [jf.Exponential(2.0, 3.0), jf.Gaussian(2.0, 3.0), jf.Matern(2.3, 2.0, 3.0)])
def test_the_density_is_the_transform_of_the_covariance(model, ndim):
    r, k, axis = np.linspace(0, 60, 3001), np.array([[0.0], [0.4], [1.3]]), np.eye(ndim)[0]
    shell = [2 * np.cos(k * r), 2 * np.pi * r * scipy.special.j0(k * r), 4 * np.pi * r * r * np.sinc(k * r / np.pi)]
    covariance = np.asarray(model.covariance(r[:, None], [0.0]))
    expected = scipy.integrate.simpson(shell[ndim - 1] * covariance, x=r) / (2 * np.pi) ** ndim
    np.testing.assert_allclose(model.spectral_density(k * axis), expected, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_density_turns_with_the_axes_in_any_unit(unit):
    x = np.stack(np.meshgrid(*2 * [np.arange(-60, 60, 0.5)], indexing="ij"), axis=-1)
    frequencies = np.array([[0.3, 0.1], [-0.3, 0.1]])
    covariance = np.asarray(jf.Matern(2.3, (2.0, 6.0), 1.0, 0.7).covariance(x, [0.0, 0.0]))
    expected = np.einsum("ij,ijk", covariance, np.cos(x @ frequencies.T)) * (0.5 / (2 * np.pi)) ** 2
    found = jf.Matern(2.3, (2 * unit, 6 * unit), unit**0.5, 0.7).spectral_density(frequencies / unit)
    np.testing.assert_allclose(found, expected * unit**3, rtol=2e-4)


def test_a_users_function_gives_the_same_law():
    lags = np.random.default_rng(0).normal(size=(9, 2))
    own, built_in = jf.Stationary(exponential, (1, 3), 2.0, 0.4), jf.Exponential((1, 3), 2.0, 0.4)
    np.testing.assert_allclose(own.variogram(lags), built_in.variogram(lags), rtol=1e-5)
    assert own.holder_exponent() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("ndim", [pytest.param(1, marks=pytest.mark.slow), 2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_users_function_has_the_density_of_its_closed_form(ndim):
    stretch = np.array([1.0, 2.0, 1.3])[:ndim]  # within the function, so that its transform depends on direction
    model = jf.Stationary(lambda lags: exponential(lags / stretch), 2.0, 3.0)
    k = np.random.default_rng(0).normal(size=(40, ndim)) * np.geomspace(1e-3, 1e3, 40)[:, None]
    power = (ndim + 1) / 2
    expected = (
        9 * np.prod(2 * stretch) * scipy.special.gamma(power) / (np.pi * (1 + ((2 * stretch * k) ** 2).sum(1))) ** power
    )
    np.testing.assert_allclose(model.spectral_density(k), expected, rtol=5e-3 if ndim == 3 else 1e-3)


@pytest.mark.parametrize(
    ("model", "variance"),
    [(jf.Gaussian(2.0), 1 / 4), (jf.Matern(2.5, 2.0), 5 / 12), (jf.Stationary(lambda u: 1 / (1 + (u * u).sum(-1))), 2)],
)
def test_the_mixed_derivative_at_zero_distance_is_the_variance_of_the_slope(model, variance):
    mixed = jax.jit(jax.jacfwd(jax.grad(model.covariance), 1))(jnp.ones(2), jnp.ones(2))
    np.testing.assert_allclose(mixed, variance * np.eye(2), atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [jf.Matern(1.3, (1, 3), 2.0, 0.4), jf.Stationary(exponential, (1, 3), 2.0, 0.4)])
def test_gradients_are_right_at_lag_zero_too(float64, model):
    lags = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, -3.0]])
    assert_gradient_matches_differences(lambda model: model.variogram(lags).sum(), model)


def test_rescaling_changes_the_units():
    model = jf.Matern(1.3, 2.0)
    rescaled = model.rescaled(np.log(5), np.log(3))
    np.testing.assert_allclose(rescaled.variogram(5 * DISTANCES), 9 * model.variogram(DISTANCES), rtol=1e-4)


def test_bad_values_are_named():
    with pytest.raises(ValueError, match="length must be in"):
        jf.Gaussian((1.0, -1.0))
    with pytest.raises(ValueError, match="angle must be one number with 2 lengths"):
        jf.Gaussian(1.0, angle=0.3)
    with pytest.raises(ValueError, match=r"smoothness must be in \(0, 50\]"):
        jf.Matern(51)
    with pytest.raises(TypeError, match="function must be a callable"):
        jf.Stationary(1.0)
    with pytest.raises(ValueError, match="function must map lags"):
        jf.Stationary(jnp.exp).variogram([1.0, 2.0])
    assert np.isnan(jax.jit(lambda length: jf.Gaussian(length).variogram([1.0]))(-1.0))
