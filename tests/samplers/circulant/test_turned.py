import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from tests.laws import all_lags, assert_gradient_matches_differences, pair_lags, pair_variogram, sampler_covariance

KEY = jax.random.key(0)
SMALL, LARGE = jf.Grid((5, 4), spacing=(1.0, 0.7)), jf.Grid((72, 72))
MODEL = jf.OperatorScaling((0.3, 0.5), 0.6, (2.0, 1.0), angle=0.5)


def variogram(model, lags):
    turn = model.angle or 0.0
    rows = np.array(model.eigenvectors or np.eye(2)) @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    return ((model.scale * np.abs(lags @ rows.T) ** model.hurst) ** (2 / model.power)).sum(-1) ** model.power / 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        pytest.param(jf.OperatorScaling((0.1, 0.9), 1.0, (1.0, 1.0), angle=-1.2), marks=pytest.mark.slow),
        pytest.param(jf.OperatorScaling((0.3, 0.5), 0.6, 1.0, [[1, 2**0.5], [0, 1]]), marks=pytest.mark.slow),
    ],
)
def test_every_pair_of_pixels_has_the_variogram(model):
    plan = jf.plan(model, SMALL, method="turned")
    found = pair_variogram(sampler_covariance(model, plan))
    np.testing.assert_allclose(found, variogram(model, pair_lags(plan)), rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_the_stated_error_is_the_samples_own(float64):
    # Negative eigenvalues make this one's error large enough to see.
    model = jf.OperatorScaling((0.95, 0.95), 0.95, (3.0, 1.0), angle=0.7)
    plan = jf.plan(model, SMALL, method="turned", tolerance=0.1)
    found = pair_variogram(sampler_covariance(model, plan))
    assert np.abs(found - variogram(model, pair_lags(plan)))[0, 1:].max() > 1e-3 * found[0, 1]
    np.testing.assert_allclose(found, jf.simulated_variogram(model, plan, pair_lags(plan)), rtol=2e-5, atol=1e-8)


@pytest.mark.thorough
def test_one_plan_serves_a_large_grid_at_any_angle():
    plan, lags, random = jf.plan(MODEL, LARGE), all_lags(LARGE), np.random.default_rng(0)
    assert plan.method == "turned"
    for power in np.linspace(0.2, 0.9, 8):
        model = jf.OperatorScaling(power * random.uniform(0.3, 1, 2), power, (1.0, 1.0), angle=random.uniform(-4, 4))
        np.testing.assert_allclose(jf.simulated_variogram(model, plan, lags), variogram(model, lags), rtol=5e-3)


@pytest.mark.slow
def test_a_lag_almost_along_a_rough_axis_is_reported():
    model = jf.OperatorScaling((0.25, 0.5), 1.0, (10.0, 1.0), angle=np.arctan2(7, 19) + 1e-5)
    plan, lags = jf.plan(model, LARGE), all_lags(LARGE)
    worst = np.abs(jf.simulated_variogram(model, plan, lags) / variogram(model, lags) - 1).max()
    assert jf.variogram_error(model, plan).max == pytest.approx(worst, rel=0.1)
    with pytest.warns(UserWarning, match="above the tolerance"):
        jf.sample(KEY, model, plan)


@pytest.mark.slow
def test_increments_are_right_in_float32_and_a_key_gives_one_field():
    grid, model = jf.Grid((256, 256)), jf.OperatorScaling((0.7, 0.8), 0.9, angle=0.3)
    images = np.asarray(jf.sample(KEY, model, grid, 8), float)
    near, far = variogram(model, np.array([[0, 1.0], [0, 2.0]]))
    ratios = np.mean(np.diff(images, 2) ** 2, axis=(1, 2)) / (8 * near - 2 * far)
    assert abs(ratios.mean() - 1) < 4 * ratios.std(ddof=1) / 8**0.5 < 0.1
    np.testing.assert_allclose(jax.jit(lambda model: jf.sample(KEY, model, grid))(model), images[0], atol=1e-2)


@pytest.mark.slow
def test_gradients(float64):
    plan = jf.plan(MODEL, SMALL, method="turned")
    assert_gradient_matches_differences(
        lambda model: jnp.sin(jf.sample(KEY, model, plan)).sum(), MODEL, step=1e-6, rtol=1e-4
    )


def test_refusals():
    with pytest.raises(ValueError, match="other eigenvectors"):
        jf.sample(KEY, MODEL, jf.plan(jf.OperatorScaling((0.3, 0.5), 0.6), SMALL))
    with pytest.raises(ValueError, match="other eigenvectors"):
        jf.sample(KEY, MODEL, jf.plan(jf.OperatorScaling((0.3, 0.5), 0.6), SMALL, method="turned"))
    with pytest.raises(ValueError, match=r"turned declined: it needs a \d+×\d+ torus"):
        jf.plan(MODEL, jf.Grid((4096, 4096)))
