import chex
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, cone_variogram, sampler_covariance

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).normal(size=(12, 2))
POINTS[3], POINTS[7] = 0, POINTS[1]


def pinned_covariance(variogram, points):
    return variogram(points)[:, None] + variogram(points)[None] - variogram(points[:, None] - points[None])


@pytest.mark.thorough
def test_covariance_with_the_origin_and_a_duplicate(precision):
    model = jf.Elementary(0.8, angle=0.4, half_width=0.05)
    plan = jf.plan(model, POINTS)
    assert plan.method == "cholesky"
    expected = pinned_covariance(lambda lags: cone_variogram(0.8, 0.35, 0.45, lags), POINTS)
    covariance = sampler_covariance(model, plan)
    np.testing.assert_allclose(covariance, expected, atol={"float32": 1e-5, "float64": 1e-9}[precision])
    assert not covariance[3].any()
    np.testing.assert_array_equal(covariance[7], covariance[1])


@hypothesis.given(hurst=st.floats(0.02, 0.99), log_scale=st.floats(-20, 20))
def test_covariance_at_any_roughness_and_scale(hurst, log_scale):
    model = jf.FBF(hurst, np.exp(log_scale))
    plan = jf.plan(model, POINTS)
    factor = np.asarray(jf.from_noise(np.eye(plan.noise_size), model, plan), float) / model.scale
    expected = pinned_covariance(lambda lags: np.linalg.norm(lags, axis=-1) ** (2 * hurst) / 2, POINTS)
    np.testing.assert_allclose(factor.T @ factor, expected, atol=1e-5)


def test_second_differences_survive_float32_at_high_hurst_far_from_the_origin():
    model = jf.FBF(0.95)
    plan = jf.plan(model, 20 + 0.01 * np.arange(400)[:, None])
    factor = jf.from_noise(np.eye(plan.noise_size), model, plan)
    assert factor.dtype == np.float32
    squares = (np.diff(np.asarray(factor, float), 2) ** 2).sum(0)
    np.testing.assert_allclose(squares, (4 - 2**1.9) * 0.01**1.9, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "grid", "expected"),
    [
        (jf.Gaussian(30.0), jf.Grid(64), lambda x, y: np.exp(-((x - y)[..., 0] ** 2) / 1800)),
        (jf.BrownianSheet((0.5, 0.5)), jf.Grid((4, 3)), lambda x, y: np.minimum(x, y).prod(-1)),
    ],
    ids=["smooth", "zero on the axes"],
)
def test_singular_covariances(model, grid, expected):
    points = grid.points().reshape(grid.size, -1)
    covariance = sampler_covariance(model, jf.plan(model, grid, method="cholesky"))
    np.testing.assert_allclose(covariance, expected(points[:, None], points[None]), atol=1e-5)


def test_what_is_not_a_covariance_gives_nan():
    box = jf.Stationary(lambda u: 1.0 * (abs(u[..., 0]) < 1.5))
    assert np.isnan(jf.sample(KEY, box, np.arange(8.0)[:, None])).any()


@pytest.mark.thorough
def test_gradients_under_jit_and_vmap_in_both_precisions():
    def energy(hurst):
        return (jf.sample(KEY, jf.FBF(hurst), POINTS) ** 2).sum()

    with jax.enable_x64(True):
        assert_gradient_matches_differences(energy, 0.9)
        expected = jax.jit(jax.grad(energy))(0.9)
    gradients = jax.vmap(jax.jit(jax.grad(energy)))(jnp.array([0.9, 1.2]))
    np.testing.assert_allclose(gradients[0], float(expected), rtol=1e-4)
    assert np.isnan(gradients[1])


def test_a_numpy_constant_of_a_callable_still_works_in_float32_afterwards():
    stretch = np.array([[1.0, 0.5], [0.0, 2.0]])
    model = jf.Stationary(lambda lags: jnp.exp(-((lags @ stretch) ** 2).sum(-1)))
    assert np.isfinite(jf.sample(KEY, model, POINTS)).all()
    np.testing.assert_allclose(jnp.ones(2) @ stretch, [1.0, 2.5])


def test_new_parameters_do_not_retrace():
    chex.clear_trace_counter()
    draw = jax.jit(chex.assert_max_traces(lambda model, plan: jf.sample(KEY, model, plan), n=1))
    first, second = (draw(model, jf.plan(model, POINTS)) for model in (jf.FBF(0.3), jf.FBF(0.3, 2.0)))
    np.testing.assert_allclose(second, 2 * first, rtol=1e-5)


def test_refusals():
    with pytest.raises(ValueError, match="16,777,216 points are past its limit of 5,000"):
        jf.plan(jf.FBF(0.5), jf.Grid((4096, 4096)), method="cholesky")
    with pytest.raises(ValueError, match=r"methods that can: 'poisson'$"):
        jf.plan(jf.FractionalPoisson(0.3), POINTS, method="cholesky")
    with pytest.raises(ValueError, match="cannot sample Sum"):
        jf.plan(jf.Sum([jf.FBF(0.5), jf.FractionalPoisson(0.3)]), POINTS, method="cholesky")
