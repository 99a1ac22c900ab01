import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy

import jaxfields as jf
from tests.fitting import exact

SITES = exact.sites((20, 20))
IMAGE = exact.draws(0, SITES, exact.fbf_covariance(SITES, 0.7, 2.0), 1).reshape(20, 20)


@pytest.mark.parametrize(("neighbours", "tolerance"), [(None, 0.02), (24, 0.5)])
def test_the_fit_is_scipy_s_with_fisher_s_errors(neighbours, tolerance):
    """The tolerance is in standard errors."""

    def loss(vector):
        return -exact.restricted_log_likelihood(IMAGE.ravel(), SITES, exact.fbf_covariance(SITES, *vector))

    best = scipy.optimize.minimize(loss, [0.7, 2.0], bounds=[(0.1, 0.95), (0.1, 9)])
    information = exact.information(SITES, lambda vector: exact.fbf_covariance(SITES, *vector), best.x)
    result = jf.fit(jf.FBF(0.3), jf.likelihood(IMAGE, neighbours=neighbours))
    assert result.converged
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert (np.abs([result.model.hurst, result.model.scale] - best.x) < tolerance * errors).all()
    np.testing.assert_allclose([result.stderr.hurst, result.stderr.scale], errors, rtol=tolerance / 4)
    np.testing.assert_allclose(result.aic, 2 * best.fun + 4, atol=6 * tolerance)


@pytest.mark.thorough
def test_one_model_for_several_magnifications():
    paths = np.random.default_rng(0).normal(size=(3, 2000)).cumsum(1)
    parts = [
        jf.likelihood(paths[0]),
        jf.empirical_variogram(10 * paths[1], spacing=100.0),
        jf.power_spectrum(0.1 * paths[2], spacing=0.01),
    ]
    result = jf.fit(jf.FBF(0.3), parts)
    assert result.converged
    assert result.p_value > 1e-4
    # Four decades of length pin H down far better than one set does.
    assert abs(result.model.hurst - 0.5) < 4 * result.stderr.hurst < 0.02
    assert abs(result.model.scale - 1) < 4 * result.stderr.scale
    with pytest.raises(ValueError, match="only a fit to"):
        _ = result.aic


@pytest.mark.thorough
def test_the_estimate_s_derivative_in_the_data():
    def estimate(gain):
        model = jf.fit(jf.FBF(0.5), jf.likelihood(gain * IMAGE[:10, :10], ndim=2)).model
        return jnp.stack([model.hurst, jnp.log(model.scale)])

    np.testing.assert_allclose(jax.jacfwd(estimate)(2.0), [0, 0.5], atol=2e-3)


def test_any_free_vector_is_a_valid_model_and_comes_back():
    free = jf.parametrise(jf.AFBF(jf.Sigmoid(jf.Fourier(0.0, [0.0])), jf.Exp(jf.Fourier(0.0, [0.0]))))
    vector = np.array([1.0, 5.0, 0.0, -2.0, 3.0, 0.5])
    model = free.model(vector)
    np.testing.assert_allclose(model.hurst(0.6), scipy.special.expit(1 + 5 * np.cos(1.2)), atol=2e-4)
    np.testing.assert_allclose(free.vector(model), vector, rtol=1e-5)


def test_the_jacobian_of_the_free_vector():
    hurst = scipy.special.expit(0.4)
    found = jf.parametrise(jf.FBF(0.5)).log_jacobian([0.4, -1.0])
    np.testing.assert_allclose(found, np.log(hurst * (1 - hurst)) - 1, atol=1e-3)


def test_numpyro_starts_though_its_first_guesses_are_out_of_range():
    likelihood = jf.likelihood(IMAGE[:6, :6], ndim=2)

    def posterior():
        harmonic = numpyro.sample("harmonic", numpyro.distributions.Normal(0, 1))
        numpyro.factor("image", likelihood(jf.AFBF(jf.Fourier(0.5, harmonic[None]), 1.0)))

    start = numpyro.infer.util.initialize_model(jax.random.key(0), posterior).param_info
    assert abs(start.z["harmonic"]) < 0.5
    assert np.isfinite(start.potential_energy)
    with pytest.raises(ValueError, match="hurst"):
        jf.AFBF(jf.Fourier(0.5, [0.7]), 1.0)
