"""What must hold for every estimator."""

import copy
import pickle
import warnings

import jax
import numpy as np
import pytest
import xarray

import jaxfields as jf
from jaxfields.analysis.roughness.small_samples import power_law_covariance
from jaxfields.numerics.notices import FieldWarning
from tests.analysis.fields import paths, surface
from tests.laws import assert_calibrated

ON_HOST = [jf.empirical_variogram, jf.estimate_hurst, jf.estimate_orientation, jf.isotropy_test]
IMAGE = surface(0, shape=(32, 32), angle=0.6, half_width=0.6)


def test_a_new_shape_or_spacing_compiles_nothing(jax_events):
    holed = np.where(np.eye(53, 47), np.nan, surface(0, shape=(53, 47)))
    for estimator in ON_HOST:
        estimator(holed, spacing=0.37)
        estimator(jax.device_put(surface(0, shape=(41, 59))))
    jf.estimate_hurst(np.diff(paths(0, 0.7, 333)[0]), kind="noise")
    assert not jax_events


@pytest.mark.parametrize("estimator", ON_HOST)
def test_results_survive_pickle_and_deepcopy(estimator):
    found = estimator(IMAGE + 9 * np.eye(32)[5] * np.eye(32)[9][:, None])
    for twin in (pickle.loads(pickle.dumps(found)), copy.deepcopy(found)):
        assert str(twin) == str(found)
        np.testing.assert_equal(*(list(map(np.asarray, jax.tree.leaves(tree))) for tree in (twin, found)))


@pytest.mark.parametrize(("origin", "step", "gain"), [(0, 1, 1), (4.1e6, 0.1, 1e9), (0, 1e-9, 1e-9), (0, 1e9, 1e9)])
def test_sorting_origin_and_units_change_nothing(origin, step, gain):
    def summary(data):
        directional = jf.estimate_hurst(data, (1, 1))
        values = np.asarray(jf.empirical_variogram(data).values)
        found = directional.hurst, directional.stderr, jf.isotropy_test(data).statistic
        return [*found, *jf.estimate_orientation(data)[:3], *(values / values[0])]

    at = origin + step * np.arange(32)
    data = xarray.DataArray(gain * IMAGE, coords={"y": at, "x": at}).sortby("y", ascending=False)
    np.testing.assert_allclose(summary(data), summary(IMAGE), rtol=1e-3)


def test_a_map_keeps_the_order_of_its_labelled_data():
    data = xarray.DataArray(IMAGE, coords={"y": np.arange(32), "x": np.arange(32)})
    turned = jf.local_orientation(data.sortby("x", ascending=False))
    np.testing.assert_allclose(np.asarray(turned.angle)[:, ::-1], jf.local_orientation(data).angle, atol=1e-4)


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.9])
def test_a_batch_is_not_taken_for_one_field(hurst):
    for estimator in ON_HOST:
        with pytest.warns(FieldWarning, match="stack of 20 independent series") as caught:
            estimator(paths(0, [hurst] * 20))
        assert "looks-like-stack" in [warning.message.kind for warning in caught]
    for search in (jf.find_defects, jf.mask_outliers, jf.estimate_hurst):
        with pytest.warns(FieldWarning, match="20 independent series along the last axis"):
            search(paths(0, [hurst] * 20).T)
    with pytest.warns(FieldWarning, match="ndim=2"):
        found = jf.estimate_hurst(np.stack([surface(seed, hurst, (48, 48)) for seed in range(4)]))
    assert "looks-like-stack" in [notice.kind for notice in found.warnings]


@pytest.mark.parametrize("law", [{"hurst": 0.05}, {"hurst": 0.2, "half_width": 0.02}, {"hurst": 0.3, "stretch": 30}])
def test_rough_or_striped_images_are_not_taken_for_batches(law):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(20):
            holes = np.random.default_rng(seed).random((64, 64)) < seed % 2 / 5
            jf.empirical_variogram(np.where(holes, np.nan, surface(seed, shape=(64, 64), **law)), radius=1)
    assert not caught


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["variations", pytest.param("whittle", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("members", "scatter", "contrast"), [(12, 0.06, 1), (12, 0, 1), (3, 0, 1), (12, 0.06, 30)])
def test_the_error_of_a_stack_includes_its_scatter(members, scatter, contrast, method):
    hursts, gains = np.random.default_rng(0).normal(0.5, scatter, (100, members)), np.geomspace([1], contrast, members)
    found = [jf.estimate_hurst(gains * paths(seed, row), method=method, ndim=1) for seed, row in enumerate(hursts)]
    estimates = [estimate.hurst for estimate in found]
    assert_calibrated(estimates, [estimate.stderr for estimate in found], np.mean(estimates))


def test_the_blocks_of_a_variogram_include_the_scatter_of_a_stack():
    stack = paths(0, [0.5] * 30) * np.linspace(1, 2, 30)[:, None]
    each = np.mean(np.diff(stack) ** 2, axis=1)
    blocks = jf.empirical_variogram(stack, lags=[[1]]).blocks
    blocks = jax.tree.map(np.asarray, blocks)
    np.testing.assert_allclose(np.linalg.norm(blocks.deviations()), each.std(ddof=1) / each.mean() / 30**0.5, rtol=0.01)
    np.testing.assert_allclose(blocks.degrees_of_freedom(), each.sum() ** 2 / (each @ each) - 1, rtol=0.03)


@pytest.mark.parametrize("order", [1, 2])
def test_the_small_sample_covariance_matches_the_dense_formula(order):
    shape, offsets = (7, 6), np.array([[1, 0], [1, -1], [0, 2], [-3, 1]])
    points = np.argwhere(np.ones(shape))
    field = -(np.linalg.norm(points[:, None] - points, axis=-1) ** 1.4)
    forms = []
    for offset in offsets:
        index = points[((points + order * offset >= 0) & (points + order * offset < shape)).all(axis=1)]
        taps = [np.eye(42)[np.ravel_multi_index((index + k * offset).T, shape)] for k in range(order + 1)]
        filters = np.diff(taps, order, axis=0)[0]
        form = filters.T @ filters @ field
        forms.append(form / np.trace(form))
    expected = [[2 * np.trace(a @ b) for a in forms] for b in forms]
    np.testing.assert_allclose(power_law_covariance(0.7, shape, offsets, order), expected, rtol=1e-9)
    traced = jax.jit(lambda hurst: power_law_covariance(hurst, shape, offsets, order))
    np.testing.assert_allclose(traced(0.7), expected, rtol=1e-3)


@pytest.mark.slow
def test_derivatives_of_estimates_and_their_errors_are_right(float64):
    def outputs(noise):
        estimate = jf.estimate_hurst(noise, kind="noise", order=1, scales=[1, 2], ndim=1)
        return estimate.hurst, estimate.stderr, jf.empirical_variogram(noise, lags=[[1]]).blocks.sums[0, 5]

    noise, change = np.random.default_rng(0).normal(size=(2, 2, 40)) + 1
    noise[:, 7] = np.nan
    values, slopes = jax.jit(lambda noise: jax.jvp(outputs, (noise,), (change,)))(noise)
    np.testing.assert_allclose(values, outputs(noise), rtol=1e-9)
    differences = np.subtract(outputs(noise + 1e-6 * change), outputs(noise - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)
