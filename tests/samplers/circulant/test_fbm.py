import jax
import numpy as np
import pytest

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, sampler_covariance

KEY = jax.random.key(0)


def motion_covariance(hurst, t):
    return (np.abs(t[:, None]) ** (2 * hurst) + np.abs(t) ** (2 * hurst) - np.abs(t[:, None] - t) ** (2 * hurst)) / 2


@pytest.mark.parametrize(
    "grid", [jf.Grid(2), jf.Grid(37, 0.1, -1.0), jf.Grid(9, 0.3, 0.4)], ids=["two", "inside", "outside"]
)
def test_motion_is_exact(grid, precision):
    for hurst in (0.01, 0.5, 0.99):
        model = jf.FBF(hurst, 2.0)
        expected = 4 * motion_covariance(hurst, np.round(grid.axes()[0], 12))
        tolerance = (2e-4 if precision == "float32" else 1e-9) * expected.max()
        np.testing.assert_allclose(sampler_covariance(model, jf.plan(model, grid)), expected, atol=tolerance)


def test_anchors_give_a_long_path_its_covariance_with_a_distant_origin(float64):
    model, grid = jf.FBF(0.8), jf.Grid(600, origin=50.5)
    expected = motion_covariance(0.8, grid.axes()[0])
    np.testing.assert_allclose(sampler_covariance(model, jf.plan(model, grid)), expected, rtol=1e-4)


def test_noise_is_the_differences_of_motion():
    grid = jf.Grid(20, 0.5)
    for hurst in (0.01, 0.7, 0.99):
        model = jf.FGN(hurst, 2.0, step=0.5)
        expected = 4 * np.diff(np.diff(motion_covariance(hurst, 0.5 * np.arange(21)), axis=0), axis=1)
        np.testing.assert_allclose(sampler_covariance(model, jf.plan(model, grid)), expected, atol=2e-5)
    with pytest.raises(ValueError, match="spacing must equal"):
        jf.plan(jf.FGN(0.5), grid, method="circulant")


@pytest.mark.parametrize("size", [2**18, pytest.param(2**24, marks=pytest.mark.slow)])
def test_long_noises_keep_their_finest_scale_in_float32(size):
    for hurst in (0.01, 0.8, 0.99):
        differences = np.diff(np.asarray(jf.sample(KEY, jf.FGN(hurst), jf.Grid(size)), float))
        # Their correlations are −2/3 and 1/6 at worst, which doubles the variance of the mean square.
        assert abs(np.mean(differences**2) / (4 - 4**hurst) - 1) < 4.5 * np.sqrt(4 / size)


def test_gradients_match_differences(float64):
    grid = jf.Grid(9, 0.3, 0.4)
    assert_gradient_matches_differences(lambda model: (jf.sample(KEY, model, grid) ** 3).sum(), jf.FBF(0.7, 2.0))
