import jax
import numpy as np
import pytest

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, pair_lags, pair_variogram, sampler_covariance

KEY = jax.random.key(0)
GRID = jf.Grid((512, 512))
SHORT = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 0], [0, 2]], float)


def smooth(mean, swing, contrast=0.0):
    return jf.AFBF(jf.Fourier(mean, [0.8 * swing], [0.6 * swing]), jf.Fourier(1, [contrast]))


def stepped(hurst, topothesy, breaks=(-np.pi / 4, np.pi / 4)):
    return jf.AFBF(jf.Steps(breaks, hurst), jf.Steps(breaks, topothesy))


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (smooth(0.5, 0.4, 0.9), jf.Grid((8, 8), origin=(-3, 0))),
        (jf.Elementary(0.3, 1.3, 0.8), jf.Grid((3, 7), (0.2, 0.09), origin=(1, 2.05))),
        (jf.FBF(0.95), jf.Grid((1, 67))),
    ],
    ids=["square", "unequal", "thin"],
)
def test_samples_have_the_simulated_variogram_and_the_model_s_variance(model, grid):
    plan = jf.plan(model, grid, method="spectral")
    covariance, lags = sampler_covariance(model, plan), pair_lags(plan)
    np.testing.assert_allclose(pair_variogram(covariance), jf.simulated_variogram(model, plan, lags), 1e-4, 1e-7)
    np.testing.assert_allclose(np.diag(covariance) / 2, model.variogram(grid.points()).ravel(), 3e-3, 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("models", "mean", "largest"),
    [
        (
            [smooth(0.05, 0), smooth(0.95, 0), smooth(0.5, 0.45), smooth(0.05, 0, 0.98), smooth(0.5, 0.45, -0.98)],
            5e-4,
            5e-4,
        ),
        (
            [
                stepped([0.05, 0.95], [1, 1]),
                stepped([0.95, 0.05], [1, 1], (0, 0.6)),
                stepped([0.05, 0.05], [1, 1000]),
                stepped([0.95, 0.95], [1000, 1], (-0.3, 1.1)),
            ],
            5e-4,
            3e-3,
        ),
    ],
    ids=["smooth", "steps"],
)
def test_accuracy_on_a_large_grid_in_float32(models, mean, largest):
    for model in models:
        plan = jf.plan(model, GRID, method="spectral")
        error = jf.variogram_error(model, plan)
        assert error.mean < mean
        assert error.max < largest
        simulated, exact = (
            np.asarray(v, float)
            for v in (jf.simulated_variogram(model, plan, [SHORT, 2 * SHORT]), model.variogram([SHORT, 2 * SHORT]))
        )
        np.testing.assert_allclose(4 * simulated[0] - simulated[1], 4 * exact[0] - exact[1], rtol=0.01)


@pytest.mark.thorough
def test_float32_samples_have_the_right_second_differences():
    for model in (smooth(0.05, 0), smooth(0.95, 0)):
        images = np.asarray(jf.sample(KEY, model, GRID, n=12), float)
        ratios = (np.diff(images, 2) ** 2).mean(axis=(1, 2)) / (model.variogram([[0, 1], [0, 2]]) @ np.array([8, -2]))
        assert abs(ratios.mean() - 1) < 5.5 * ratios.std(ddof=1) / np.sqrt(12) < 0.01


@pytest.mark.thorough
def test_gradients_match_differences(float64):
    model = jf.AFBF(jf.Fourier(0.5, [0.2], [0.1]), jf.Steps([-0.5, 0.7], [1.0, 3.0]))
    plan = jf.plan(model, jf.Grid((6, 5)), method="spectral")
    weights = np.random.default_rng(0).normal(size=(6, 5))
    assert_gradient_matches_differences(lambda model: (jf.sample(KEY, model, plan) * weights).sum(), model, rtol=1e-4)


def test_lags_must_be_on_the_grid():
    model = jf.FBF(0.5)
    plan = jf.plan(model, jf.Grid((8, 8)), method="spectral")
    for lag in ([0.5, 1], [8, 0]):
        with pytest.raises(ValueError, match="differences of points"):
            jf.simulated_variogram(model, plan, lag)


@pytest.mark.parametrize("hurst", [0.1, 0.5])
def test_a_sample_is_smooth_in_the_hurst_index_in_float32(hurst):
    below, centre, above = (np.asarray(jf.sample(KEY, smooth(hurst + step, 0), GRID)) for step in (-1e-3, 0, 1e-3))
    assert np.std(below - 2 * centre + above) < 0.02 * np.std(above - below)
