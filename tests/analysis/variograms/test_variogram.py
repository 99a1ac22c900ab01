import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from jaxfields.analysis.variograms import gaussian_errors
from jaxfields.analysis.variograms.gaussian_errors import relative_covariance
from jaxfields.analysis.variograms.weights import optimal_whitening, robust_whitening
from jaxfields.numerics.trees import replace
from tests.laws import assert_gradient_matches_differences

RANDOM = np.random.default_rng(0)


def brute_force(values, offsets, order=1):
    ndim, results = len(offsets[0]), []
    for offset in np.rint(offsets).astype(int):
        sizes = values.shape[-ndim:]
        starts = np.maximum(0, -order * offset)
        lengths = sizes - order * np.abs(offset)
        points = [
            values[(..., *map(slice, starts + k * offset, starts + k * offset + lengths))] for k in range(order + 1)
        ]
        increments = np.diff(points, order, axis=0)
        results.append((np.nanmean(increments**2) / 2, np.isfinite(increments).sum()))
    return np.array(results).T


def rough(shape, missing=0.0):
    values = RANDOM.normal(size=shape).cumsum(axis=-1)
    values[RANDOM.random(shape) < missing] = np.nan
    return values


@pytest.mark.parametrize(
    ("shape", "spacing", "order"), [((101,), (0.5,), 2), ((3, 19, 23), (2.0, 0.1), 1), ((9, 10, 11), (1, 1, 1), 2)]
)
def test_values_and_counts_match_brute_force(shape, spacing, order, precision):
    values = rough(shape, missing=0.2)
    observed = jf.empirical_variogram(values, spacing=spacing, order=order)
    expected, counts = brute_force(values, np.asarray(observed.lags) / spacing, order)
    np.testing.assert_allclose(observed.values, expected, rtol=1e-5 if precision == "float32" else 1e-12)
    np.testing.assert_array_equal(observed.counts, counts)


def test_many_lags_with_holes_match_brute_force():
    values = rough((150, 170), missing=0.1) + np.arange(150)[:, None] / 3
    values[40:90, 20:100] = np.nan
    observed = jf.empirical_variogram(values, radius=20, ndim=2)
    assert len(observed.lags) == 628
    expected, counts = brute_force(values, np.asarray(observed.lags))
    np.testing.assert_allclose(observed.values, expected, rtol=1e-4)
    np.testing.assert_array_equal(observed.counts, counts)


IMAGE, LAGS = rough((24, 20)), [[1, 0], [0, 1], [2, -3]]


@given(st.floats(-1e9, 1e9), st.floats(-12, 12))
def test_offset_and_units_cost_no_accuracy(offset, exponent):
    gain = 10.0**exponent
    observed = jf.empirical_variogram((IMAGE + offset) * gain, lags=LAGS)
    np.testing.assert_allclose(observed.values, brute_force(IMAGE, LAGS)[0] * gain**2, rtol=1e-5)


def test_every_kind_of_array_reads_alike():
    pixels = RANDOM.integers(0, 256, (24, 20)).astype(np.uint8)
    hidden = RANDOM.random(pixels.shape) < 0.1
    holed = np.where(hidden, np.nan, pixels)
    labelled = xarray.DataArray(holed, coords={"y": 100 - 0.5 * np.arange(24), "x": 2.0 * np.arange(20)})
    expected = brute_force(holed, LAGS)[0]
    for data in (np.ma.array(pixels, mask=hidden), jnp.asarray(holed), holed.tolist()):
        np.testing.assert_allclose(jf.empirical_variogram(data, lags=LAGS).values, expected, rtol=1e-5)
    expected = brute_force(holed[::-1], LAGS)[0]  # lags are in the coordinates, and y descends
    np.testing.assert_allclose(
        jf.empirical_variogram(labelled, lags=np.multiply(LAGS, [0.5, 2])).values, expected, 1e-5
    )


@pytest.mark.parametrize(("shape", "options"), [((2, 21, 23), {"order": 2}), ((2, 170, 170), {"radius": 13})])
def test_traced_and_concrete_data_give_the_same_sums(shape, options):
    values = rough(shape, missing=0.1)
    concrete = jf.empirical_variogram(values, ndim=2, **options)
    traced = jax.jit(lambda values: jf.empirical_variogram(values, ndim=2, **options))(values)
    for found, expected in zip(jax.tree.leaves(traced.blocks), jax.tree.leaves(concrete.blocks), strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(traced.values, concrete.values, rtol=1e-4)


@pytest.mark.parametrize("shape", [(300_001,), (2, 530, 701), (9, 10, 11)])
def test_complete_data_match_brute_force_in_strips(shape):
    values, ndim = rough(shape), 2 if shape[0] == 2 else len(shape)
    lags = np.array([[1, 0, 0], [3, -2, 1], [-4, 3, 2]])[:, :ndim]
    for order in (1, 2):
        observed, (expected, counts) = (
            jf.empirical_variogram(values, lags=lags, order=order),
            brute_force(values, lags, order),
        )
        np.testing.assert_allclose(observed.values, expected, rtol=1e-5)
        np.testing.assert_array_equal(observed.counts, counts)


@pytest.mark.parametrize("order", [1, 2])
def test_a_robust_variogram_ignores_spikes_and_keeps_a_tilt(order):
    clean = RANDOM.normal(size=(200, 200)) + 3 * np.arange(200)
    spiked = clean + 50 * (RANDOM.random(clean.shape) < 0.05) * RANDOM.choice([-1, 1], clean.shape)
    for values, error in ((clean, 0.002), (spiked, 0.004)):  # of the difference that trimming or masking makes
        observed = jf.empirical_variogram(values, lags=LAGS, order=order, robust=True)
        np.testing.assert_allclose(observed.values, brute_force(clean, LAGS, order)[0], rtol=4 * error)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.eval_shape(lambda values: jf.empirical_variogram(values, robust=True), clean)


def test_gradients_pass_holes_under_vmap(float64):
    hidden = RANDOM.random((2, 5, 6)) < 0.2

    def total(values):
        return jax.vmap(lambda image: jf.empirical_variogram(image, lags=LAGS).values)(
            jnp.where(hidden, jnp.nan, values)
        ).sum()

    assert_gradient_matches_differences(total, rough((2, 5, 6)))


@pytest.mark.thorough
@pytest.mark.parametrize("order", [1, 2])
def test_the_covariance_of_the_values_matches_the_dense_formula(order, float64):
    model, grid = jf.Elementary(0.7, 0.4, 0.9), jf.Grid((7, 6), (1, 0.5))
    points, offsets = grid.points().reshape(-1, 2), np.array([[1, 0], [1, -1], [0, 2], [3, 1]])
    field = np.asarray(model.covariance(points[:, None], points[None])) + 0.3 * np.eye(grid.size)
    forms = []
    for offset in offsets:
        index = np.argwhere(np.ones(grid.shape))
        index = index[((index + order * offset >= 0) & (index + order * offset < grid.shape)).all(axis=1)]
        taps = [np.eye(grid.size)[np.ravel_multi_index((index + k * offset).T, grid.shape)] for k in range(order + 1)]
        filters = np.diff(taps, order, axis=0)[0]
        forms.append(filters.T @ filters @ field / (2 * len(index)))
    observed = jf.empirical_variogram(rough(grid.shape), spacing=grid.spacing, lags=offsets * grid.spacing, order=order)
    np.testing.assert_allclose(observed.expected(model, 0.3), [np.trace(form) for form in forms], rtol=1e-9)
    np.testing.assert_allclose(
        observed.covariance(model, 0.3), [[2 * np.trace(a @ b) for a in forms] for b in forms], 1e-8
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full((8, 8), 3.0), {}, "constant"),
        (np.full((8, 8), np.nan), {}, "all are missing"),
        (np.zeros((0, 8)), {}, "non-empty"),
        (np.array([0, 1, np.inf]), {}, "infinite"),
        (IMAGE * 1e-20, {}, "beyond float32"),
        (IMAGE, {"lags": [[24, 0]]}, "beyond the data"),
        (IMAGE, {"lags": [[0.5, 0]]}, "whole multiples"),
        (IMAGE, {"lags": [[0, 0]]}, "not be zero"),
        (IMAGE, {"radius": 8, "spacing": 0.01}, "radius must be from 0.01"),
        (IMAGE, {"radius": 2, "lags": LAGS}, "not both"),
        (IMAGE, {"order": 3}, "order must be one of"),
        (IMAGE, {"bins": 5}, "give points"),
        (np.array([0, np.nan, 1, np.nan]), {"lags": [[1]]}, "too much of the data is missing"),
        (xarray.DataArray([1.0, 2, 4], coords={"t": [0, 1, 3]}), {}, "not evenly spaced"),
    ],
)
def test_bad_data_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        jf.empirical_variogram(data, **options)


@pytest.mark.thorough
def test_the_tapered_covariance_keeps_the_test_of_fit_calibrated(float64, monkeypatch):
    model = jf.FBF(0.5)
    observed = jf.empirical_variogram(np.random.default_rng(0).normal(size=(64, 64)))
    observed = replace(observed, values=model.variogram(observed.lags))

    def covariance():
        return jax.jit(lambda model: relative_covariance(observed.layout.window(), model.variogram_at))(model)

    whitening = np.asarray(optimal_whitening(covariance(), robust_whitening(observed, ignore_tilt=True)))
    monkeypatch.setitem(gaussian_errors._REACH_IN_SPANS, (2, 1), 64)
    mean, dof = np.trace(whitening @ covariance() @ whitening.T), whitening.any(axis=1).sum()
    assert abs(mean - dof) < 0.03 * np.sqrt(2 * dof)
