import numpy as np
import pytest
import scipy.spatial.distance
import scipy.stats

import jaxfields as jf

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_bins_match_scipy_far_from_the_origin(ndim):
    points, values, edges = RANDOM.random((1300, ndim)), RANDOM.normal(size=1300), [0, 0.05, 0.1, 0.4]
    distances, halves = scipy.spatial.distance.pdist(points), scipy.spatial.distance.pdist(values[:, None]) ** 2 / 2
    means = scipy.stats.binned_statistic(distances, [halves, distances], bins=edges).statistic
    observed = jf.empirical_variogram(values + 1e6, points=points + 1e6, bins=edges)
    np.testing.assert_array_equal(observed.counts, np.histogram(distances, edges)[0])
    np.testing.assert_allclose([observed.values, np.linalg.norm(observed.lags, axis=1)], means, rtol=1e-6)


def test_grid_and_scattered_routes_agree_and_empty_bins_are_skipped():
    image = RANDOM.normal(size=(30, 25)).cumsum(0).cumsum(1)
    image[3:9, 4] = np.nan
    points = jf.Grid(image.shape).points().reshape(-1, 2)
    scattered = jf.empirical_variogram(image.ravel(), points=points, bins=[0.1, 0.5, 1.2, 1.6], directions=4)
    lags = [[1, 0], [0, 1], [1, 1], [-1, 1]]
    gridded = jf.empirical_variogram(image, lags=lags)
    np.testing.assert_allclose(scattered.lags, lags, atol=1e-6)
    np.testing.assert_allclose(scattered.values, gridded.values, rtol=1e-5)
    np.testing.assert_array_equal(scattered.counts, gridded.counts)


def test_a_robust_variogram_ignores_spikes():
    points, clean = RANDOM.random((1500, 2)), RANDOM.normal(size=1500)
    spiked = RANDOM.random(1500) < 0.05
    expected = jf.empirical_variogram(clean[~spiked], points=points[~spiked], bins=4)
    found = jf.empirical_variogram(clean + 40 * spiked, points=points, bins=4, robust=True)
    np.testing.assert_allclose(found.values, expected.values, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": np.zeros((4, 2))}, "shapes"),
        ({"points": np.zeros((5, 2))}, "two distinct positions"),
        ({"bins": [2, 1]}, "increasing"),
        ({"bins": [50, 60]}, "no pair"),
        ({"points": np.arange(5.0), "directions": 4}, "2-D"),
        ({"spacing": 2}, "for grids"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jf.empirical_variogram(np.arange(5.0), **{"points": RANDOM.random((5, 2)), **options})
