import jax
import numpy as np
import pytest
import scipy.ndimage

from benchmarks.surfaces import surface as numpy_surface
from jaxfields.analysis.images import local_means
from jaxfields.analysis.roughness.local_hurst import local_hurst


@pytest.mark.parametrize("periodic", [False, True])
def test_local_means_match_scipy(periodic):
    values, weights = np.random.default_rng(0).random((2, 140, 30))
    values *= np.geomspace(1, 1e-8, 140)[:, None]

    def blur(array):
        return scipy.ndimage.gaussian_filter(array, (3, 2), mode="wrap" if periodic else "constant")

    found = jax.jit(local_means, static_argnums=(2, 3))(values * weights, weights, (3.0, 2.0), periodic)
    np.testing.assert_allclose(found, blur(values * weights) / blur(weights), rtol=1e-5)


def test_a_series_that_changes_from_noise_to_a_walk(precision):
    steps = np.random.default_rng(0).normal(size=4000)
    found = np.asarray(local_hurst(np.concatenate([steps[:2000], steps[2000:].cumsum()]) + np.arange(4000)))
    assert found.dtype == precision
    # The standard error of a mean over n points is about 1.3 / √n.
    np.testing.assert_allclose([found[:1500].mean(), found[2500:].mean()], [0, 0.5], atol=4 * 1.3 / np.sqrt(1500))


def test_a_quadratic_gives_two_even_beside_holes():
    i, j = np.mgrid[:40, :50]
    surface = np.where((i - 20) ** 2 + (j - 9) ** 2 < 30, np.nan, i**2 + 0.5 * j**2 + 3 * i)
    np.testing.assert_allclose(local_hurst(surface, lag=2, window=3), np.where(np.isnan(surface), np.nan, 2), atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [((9, 9, 9), {}, "a series or an image"), ((20, 20), {"lag": 3}, "at least 24"), ((20,), {"window": 0}, "window")],
)
def test_errors(shape, options, message):
    with pytest.raises(ValueError, match=message):
        local_hurst(np.random.default_rng(0).normal(size=shape), **options)


@pytest.mark.parametrize("wavelengths", [None, (6, 24)])
def test_the_errors_of_the_map_are_its_scatter(wavelengths):
    maps = [local_hurst(numpy_surface(seed, 0.6, size=192), wavelengths=wavelengths, stderr=True) for seed in range(8)]
    hursts, errors = np.array(maps).swapaxes(0, 1)
    # Each map holds some 10 to 20 independent windows, so the scatter is known to about 8%.
    assert 0.75 < np.sqrt(np.mean(((hursts - 0.6) / errors) ** 2)) < 1.3
    assert errors[0, 0, 0] > 1.5 * errors[0, 96, 96]
