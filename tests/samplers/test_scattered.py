import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxfields as jf
from jaxfields.samplers.scattered import plan as scattered
from tests.laws import assert_gradient_matches_differences, pair_variogram, sampler_covariance

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
MANY = 100 * RANDOM.random((6000, 2))
slow = pytest.mark.slow


@pytest.fixture
def short_lines(monkeypatch):
    """Little enough noise for the whole Jacobian to be read."""
    monkeypatch.setattr(scattered, "STEPS", {1: (2**14,) * 2, 2: (2**10,) * 2, 3: (2**10,) * 2})


def matern(distances):
    return (1 + 3**0.5 * distances) * np.exp(-(3**0.5) * distances)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "ndim", "covariance"),
    [
        (jf.Exponential(0.4, 2.0), 2, lambda r: 4 * np.exp(-r / 0.4)),
        pytest.param(jf.Matern(1.5, 30.0), 1, lambda r: matern(r / 30), marks=slow),
        pytest.param(jf.Matern(1.5, 0.5), 3, lambda r: matern(r / 0.5), marks=slow),
        pytest.param(
            jf.Spectral(lambda k: (1 + (k * k).sum(-1)) ** -1.5 / (2 * np.pi)), 2, lambda r: np.exp(-r), marks=slow
        ),
    ],
)
def test_the_samples_have_the_covariance(short_lines, model, ndim, covariance):
    points = 5e6 + np.random.default_rng(ndim).random((4, ndim))
    found = sampler_covariance(model, jf.plan(model, points, method="lines"))
    expected = covariance(cdist(points, points))
    np.testing.assert_allclose(found, expected, atol=2e-3 * expected.max())
    np.testing.assert_allclose(pair_variogram(found), pair_variogram(expected), rtol=5e-3, atol=1e-9)


@slow
def test_a_field_with_no_roll_off_is_zero_at_the_origin(short_lines):
    points, model = np.array([[0.2], [0.5], [1.0]]), jf.SelfAffine(0.5, 1 / (2 * np.pi))  # Brownian motion
    found = sampler_covariance(model, jf.plan(model, points, method="lines"))
    np.testing.assert_allclose(found, np.minimum(points, points.T), atol=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        jf.Exponential(5.0),
        pytest.param(jf.Matern(1.5, (4.0, 16.0), 1.0, 0.4), marks=slow),
        pytest.param(jf.SelfAffine(0.8, roll_off=30.0, blur=0.3), marks=slow),
        pytest.param(jf.Stationary(lambda u: 1 / (1 + (u * u).sum(-1)), 5.0), marks=slow),
    ],
)
def test_auto_serves_many_points_within_the_tolerance(model):
    plan = jf.plan(model, MANY)
    assert plan.method == "lines"
    assert "largest error measured" in plan.reason
    lags = RANDOM.normal(size=(2048, 2))
    lags *= (np.geomspace(plan.resolution, 100, 2048) / np.linalg.norm(lags, axis=1))[:, None]
    np.testing.assert_allclose(jf.simulated_variogram(model, plan, lags), model.variogram(lags), rtol=5e-3)


@slow
def test_gradients_and_a_plan_under_jit(float64, short_lines):
    model = jf.Matern(1.3, 0.5)
    plan = jf.plan(model, MANY[:5] / 100, method="lines")
    assert_gradient_matches_differences(lambda model: jnp.sin(jf.sample(KEY, model, plan)).sum(), model)
    np.testing.assert_allclose(jax.jit(jf.sample)(KEY, model, plan), jf.sample(KEY, model, plan), atol=1e-9)
    with pytest.warns(UserWarning, match="depends on length, smoothness, which jit or vmap traces"):
        jax.eval_shape(lambda model: jf.sample(KEY, model, MANY), model)


@slow
def test_what_is_no_covariance_is_refused():
    box = jf.Stationary(lambda u: 1.0 * ((u * u).sum(-1) < 1), 10.0)
    with pytest.raises(ValueError, match="lines declined: its variogram error"):
        jf.plan(box, MANY)
