import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.fitting.minimise import Optimiser, minimise
from tests.analysis.fields import paths, surface


def test_a_minimum_has_the_derivatives_of_its_closed_form():
    # The residuals are not 0 there, so Gauss and Newton's matrix would not do for the Hessian.
    def least(data):  # the root of x + x³ = data
        return minimise(lambda x: 100 * jnp.append(x - data, x**2 / 2**0.5), jnp.zeros(1), Optimiser(aim=1e-4)).vector[
            0
        ]

    first, second = jax.jit(jax.value_and_grad(jax.grad(least)))(2.0)
    np.testing.assert_allclose([first, second], [1 / 4, -6 / 4**3], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("start", "weighting", "holes"),
    [
        (jf.FBF(0.5), "robust", True),
        pytest.param(jf.FBF(0.5), "auto", False, marks=pytest.mark.slow),
        pytest.param(jf.Matern(0.5), "optimal", False, marks=pytest.mark.slow),
        pytest.param(jf.Elementary(0.5, 0.0, 1.0), "auto", False, marks=pytest.mark.slow),
    ],
)
def test_a_fit_is_differentiable_in_its_data(start, weighting, holes):
    data = surface(0, 0.6, (64, 64), half_width=0.8) if start.ndim == 2 else paths(0, 0.6, 4096)[0]
    noise = np.random.default_rng(1).normal(size=data.shape)
    data[100:300] = np.nan if holes else data[100:300]

    def hurst(level):
        result = jf.fit(start, jf.empirical_variogram(data + level * noise), weighting=weighting)
        return result.model.holder_exponent()

    difference = (hurst(0.32) - hurst(0.28)) / 0.04
    assert difference < -0.05
    np.testing.assert_allclose(jax.jit(jax.grad(hurst))(0.3), difference, rtol=0.03)


@pytest.mark.slow
def test_a_fit_to_a_spectrum_is_differentiable_in_its_data():
    data, noise = surface(0, 0.6, (64, 64)), np.random.default_rng(1).normal(size=(64, 64))

    def hurst(level):
        return jf.fit(jf.FBF(0.5), jf.power_spectrum(data + level * noise)).model.hurst

    difference = (hurst(0.32) - hurst(0.28)) / 0.04
    assert difference < -0.05
    np.testing.assert_allclose(jax.jit(jax.grad(hurst))(0.3), difference, rtol=0.03)


@pytest.mark.slow
def test_a_standard_error_has_no_derivative_and_does_not_give_zero():
    path = paths(0, 0.6, 4096)[0]

    def error(gain):
        return jf.fit(jf.FBF(0.5), jf.empirical_variogram(gain * path), weighting="robust").stderr.scale

    assert np.isnan(jax.jit(jax.grad(error))(1.0))


def test_the_likelihood_of_a_path_has_a_gradient_in_float32():
    path = paths(0, 0.7, 1024)[0] + 0.5 * np.random.default_rng(1).normal(size=1024)
    both = jax.jit(jax.value_and_grad(lambda hurst: jf.log_likelihood(jf.FBF(hurst), path, nugget=0.25)))
    np.testing.assert_allclose(both(0.6)[1], (both(0.61)[0] - both(0.59)[0]) / 0.02, rtol=0.02)
