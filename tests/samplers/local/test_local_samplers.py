import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.analysis.orientation.tensor import estimate_orientation, local_orientation
from jaxfields.analysis.roughness.local_hurst import local_hurst
from jaxfields.numerics.notices import FieldWarning
from jaxfields.numerics.white_noise import ArrayNoise
from jaxfields.samplers.local import level_correlation
from tests.laws import (
    assert_gradient_matches_differences,
    cone_variogram,
    model_covariance,
    pair_variogram,
    sampler_covariance,
)

KEY = jax.random.key(0)
LINE, SQUARE, LARGE = jf.Grid(24, 1 / 23), jf.Grid((4, 4), 1 / 3), jf.Grid((512, 512), 1 / 512)
FINER = jf.Grid((4, 16), 1 / 15)  # the levels are tied too closely where H jumps between neighbours
RAMP = np.linspace(0.2, 0.8, 24)


def rising(x):
    return 0.2 + 0.6 * x[..., -1]


def turning(x):
    return 1.2 + x[..., 1]  # through π/2


def gap(a, b):
    return np.abs((np.asarray(a) - b + np.pi / 2) % np.pi - np.pi / 2)


def assert_law(model, plan, tolerance, expected=None):
    """The variances of all values and of all increments."""
    found, expected = sampler_covariance(model, plan), model_covariance(model, plan) if expected is None else expected
    for part in (np.diag, pair_variogram):
        np.testing.assert_allclose(part(found), part(expected), rtol=tolerance, atol=1e-6)


def largest_error(model, plan):
    found, expected = pair_variogram(sampler_covariance(model, plan)), pair_variogram(model_covariance(model, plan))
    pairs = np.triu_indices(plan.domain.size, 1)
    return np.abs(found[pairs] / expected[pairs] - 1).max()


@pytest.mark.thorough
def test_interpolation_matches_drawing_every_level(precision):
    plan = jf.plan(jf.MBF(RAMP), LINE, method="circulant")
    levels = jax.vmap(lambda hurst: jf.sample(KEY, jf.MBF(hurst), plan))(RAMP)
    found = jf.sample(KEY, jf.MBF(RAMP), plan)
    assert found.dtype == precision
    np.testing.assert_allclose(found, np.diag(levels), atol=2e-4)


@pytest.mark.thorough
def test_multifractional_motion_has_nearly_the_models_law_and_says_how_nearly():
    model = jf.MBF(RAMP, grid=LINE)
    plan = jf.plan(model, LINE, method="circulant")
    error = largest_error(model, plan)
    assert error < 0.012
    with pytest.warns(FieldWarning, match="off by up to") as heard:
        jf.sample(KEY, model, LINE)
    assert heard[0].message.kind == "tolerance"
    stated = float(re.search(r"([\d.]+)%", str(heard[0].message))[1]) / 100
    assert error < stated < 2 * error
    jf.sample(KEY, model, jf.plan(model, LINE, tolerance=0.05))


def test_the_slopes_of_two_levels_are_tied_as_in_the_model():
    def slope(hurst, normals):
        return level_correlation.LevelNoise(ArrayNoise(normals[1:]), 0, 1, hurst).slopes(normals[0], 0)

    hursts = np.array([0.2, 0.5, 0.75, 0.9], np.float32)
    rows = jax.jit(jax.vmap(jax.grad(slope, 1), (0, None)))(
        hursts, np.zeros(1 + 2 * level_correlation.extra_pairs(1), np.float32)
    )
    # ∫₀¹ ξ^(1 − H − H′) dξ
    covariance = 1 / (2 - hursts[:, None] - hursts)
    deviations = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(rows @ np.asarray(rows).T, covariance / np.outer(deviations, deviations), atol=1e-4)


def test_only_bands_that_no_cone_reaches_are_skipped():
    model = jf.LAFBF(0.3, turning, 0.1, window="hard")
    plan = jf.plan(model, SQUARE, precision=0.05)
    needed = np.asarray(jax.jit(lambda: plan.prepare(model).needed)())
    away = gap(plan.lattice.fan.angles[:, None], turning(SQUARE.points()).ravel()).min(axis=1)
    assert needed[away < 0.1].all()
    assert not needed[away > 0.17].any()


def test_gradients_even_of_a_flat_map_and_no_retrace():
    plan = jf.plan(jf.MBF(RAMP), LINE, method="circulant")

    @jax.jit
    @chex.assert_max_traces(n=1)
    def values_and_gradient(hurst):
        values, pull_back = jax.vjp(lambda hurst: jf.sample(KEY, jf.MBF(hurst), plan), hurst)
        return values, pull_back(jnp.ones(24))[0]

    for hurst in (RAMP, np.full(24, 0.4)):
        above, below = (np.asarray(values_and_gradient(hurst + step)[0]) for step in (0.01, -0.01))
        np.testing.assert_allclose(values_and_gradient(hurst)[1], (above - below) / 0.02, atol=0.02)
    assert np.isnan(values_and_gradient(RAMP + 0.3)[0]).all()


@pytest.mark.thorough
def test_bands_have_the_law_with_the_origin_off_the_grid():
    model, grid = jf.LAFBF(0.7, turning, 0.4), jf.Grid((4, 4), (0.3, 0.2), (-0.4, 0.33))
    assert_law(model, jf.plan(model, grid, precision=0.05), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "grid", "tolerance"),
    [
        (jf.LAFBF(0.3, turning, 1.2, window="hard"), jf.Grid((4, 4), 1 / 3, -1 / 3), 0.02),
        (jf.LAFBF(rising, turning, 0.3, normalisation="variance"), SQUARE, 0.08),
        (jf.GAFBF(0.5, lambda x, theta: jnp.cos(theta - x[..., 0]) ** 2), SQUARE, 1e-3),
        (jf.MBF(rising), FINER, 0.15),  # a pixel's aliases are tied across levels; see docs/methods/local.md
    ],
)
def test_bands_have_the_law(model, grid, tolerance):
    assert_law(model, jf.plan(model, grid, precision=0.02), tolerance)


@pytest.mark.slow
def test_bands_state_their_error():
    model = jf.LAFBF(rising, turning, 0.4)
    plan = jf.plan(model, SQUARE, precision=0.1)
    assert 1 / 1.5 < plan.error(model, 0.0) / largest_error(model, plan) < 1.5


@pytest.mark.slow
def test_the_spectral_sampler_has_the_law():
    assert_law(jf.MBF(rising), jf.plan(jf.MBF(rising), FINER, method="spectral"), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("window", ["smooth", "hard"])
def test_samples_are_differentiable_in_every_map(window, float64):
    random = np.random.default_rng(0)
    model = jf.LAFBF(0.4, random.normal(size=(4, 4)), random.uniform(0.3, 1, (4, 4)), window=window)
    plan = jf.plan(model, SQUARE, precision=0.1)
    assert_gradient_matches_differences(lambda model: jnp.sin(jf.sample(KEY, model, plan)).sum(), model)


def test_cholesky_takes_arrays_to_lie_on_its_grid():
    model = jf.MBF(RAMP)
    plan = jf.plan(model, LINE, method="cholesky")
    assert_law(model, plan, 1e-4, model_covariance(jf.MBF(RAMP, grid=LINE), plan))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        jf.LAFBF(rising, turning, 0.3),
        pytest.param(jf.LAFBF(0.8, turning, 0.3, window="hard", normalisation="variance"), marks=pytest.mark.slow),
        pytest.param(jf.GAFBF(0.4, lambda x, theta: abs(theta) < turning(x) / 2), marks=pytest.mark.slow),
        pytest.param(jf.Warped.conformal(jf.Elementary(0.3, 0.0, 0.2), [0.0, 1.0, 0.0]), marks=pytest.mark.slow),
    ],
)
def test_cholesky_serves_each_model(model):
    plan = jf.plan(model, SQUARE, method="cholesky")
    rows = np.asarray(jf.from_noise(np.eye(plan.noise_size), model, plan)).reshape(-1, 16)
    np.testing.assert_allclose(rows.T @ rows, model_covariance(model, plan), atol=2e-4)


@pytest.mark.thorough
def test_kriging_is_the_best_linear_predictor(float64):
    model = jf.MBF(RAMP, grid=LINE)
    plan = jf.plan(model, LINE, method="kriging")
    variance = np.asarray(plan.prediction_variance(model))
    # Point 10 and its neighbours, each at the two levels that bracket its index, are points of one model.
    levels = np.linspace(0.99 * 0.2, 1 - 0.99 * 0.2, plan.base.count)
    upper = np.searchsorted(levels, RAMP[10])
    hurst, x = np.append(np.repeat(levels[upper - 1 : upper + 1], 3), RAMP[10]), np.array([9, 10, 11] * 2 + [10]) / 23
    twice = hurst[:, None] + hurst
    level = np.vectorize(lambda h: math.gamma(2 * h + 1) * np.sin(np.pi * h))
    covariance = x[:, None] ** twice + x**twice - abs(x[:, None] - x) ** twice
    covariance *= np.sqrt(np.outer(level(hurst), level(hurst))) / level(twice / 2) / 2
    np.testing.assert_allclose(variance[10], 1 / np.linalg.inv(covariance)[-1, -1], rtol=1e-4)
    error = jf.sample(KEY, model, plan) - jf.sample(KEY, model, jf.plan(model, LINE, method="circulant"))
    assert (np.abs(error) <= 5 * np.sqrt(variance.max())).all()


@pytest.mark.thorough
def test_warping_keeps_the_roughness_at_the_pixel_scale():
    matrix, offset = np.array([[0.3, 0.1], [-0.2, 0.5]]), np.array([0.1, -0.2])
    model = jf.Warped.affine(jf.Elementary(0.2, 0.5, 0.3), matrix, offset)
    points = SQUARE.points().reshape(-1, 2) @ matrix.T + offset
    variogram = cone_variogram(0.2, 0.2, 0.8, points)
    expected = variogram[:, None] + variogram - cone_variogram(0.2, 0.2, 0.8, points[:, None] - points)
    plan = jf.plan(model, SQUARE, precision=0.01)
    assert_law(model, plan, 0.02, expected)
    lags = SQUARE.points()[1:]
    for found, tolerance in ((model.variogram(lags), 1e-4), (jf.simulated_variogram(model, plan, lags), 0.02)):
        np.testing.assert_allclose(found, cone_variogram(0.2, 0.2, 0.8, lags @ matrix.T), rtol=tolerance)


@pytest.mark.slow
def test_an_affine_warp_is_fitted():
    # Every other row of an isotropic field is that field through diag(2, 1).
    image = jf.sample(KEY, jf.FBF(0.6), jf.Grid((256, 128)))[::2]
    model = jf.fit(jf.Warped.affine(jf.FBF(0.5), np.eye(2)), jf.empirical_variogram(image)).model
    np.testing.assert_allclose(model.variogram([1.0, 0.0]) / model.variogram([0.0, 1.0]), 2**1.2, rtol=0.1)
    np.testing.assert_allclose(model.field.hurst, 0.6, atol=0.04)


@pytest.mark.slow
def test_a_warps_gradient_points_toward_the_warp_that_made_an_image():
    grid = jf.Grid((32, 32), 1 / 32)

    def model(angle):
        return jf.Warped.rotation(jf.FBF(0.7), angle)

    plan = jf.plan(model(0.3), grid, precision=0.1)
    target = jf.sample(KEY, model(0.3), plan)
    slope = jax.jit(jax.grad(lambda angle: ((jf.sample(KEY, model(angle), plan) - target) ** 2).mean()))
    assert slope(0.29) < 0 < slope(0.31)


@pytest.mark.slow
def test_a_traced_warp_is_sampled_and_a_traced_fold_gives_nan():
    @jax.jit
    def draw(bend):
        model = jf.Warped(jf.FBF(0.5), lambda x: x - bend * x**2)
        return jf.sample(KEY, model, jf.plan(model, SQUARE, precision=0.2))

    assert np.isfinite(draw(0.1)).all()
    assert np.isnan(draw(1.0)).all()


def test_errors():
    with pytest.raises(ValueError, match=r"array of the grid's shape \(4, 4\); got shape \(5, 4\)"):
        jf.plan(jf.LAFBF(0.5, np.zeros((5, 4)), 0.2), SQUARE, method="bands")
    with pytest.raises(ValueError, match=r"hurst must be in \(0, 1\); got 2"):
        jax.jit(lambda: jf.plan(jf.MBF(rising), jf.Grid(4), method="circulant"))()
    with pytest.raises(ValueError, match="half_width must be at least the gap"):
        jf.plan(jf.LAFBF(0.5, 0.0, 0.01), SQUARE, precision=0.1)
    with pytest.raises(ValueError, match="no variogram to hold it to a tolerance"):
        jf.plan(jf.MBF(0.5), LINE, method="circulant", tolerance=1e-4)
    with pytest.raises(ValueError, match="past its limit of 65,536"):
        jf.plan(jf.MBF(0.5), LARGE, method="kriging")
    with pytest.raises(ValueError, match="smallest pixels, past the limit"):
        jf.plan(jf.Warped.affine(jf.FBF(0.5), np.eye(2), [1e6, 0]), SQUARE, method="bands")


def test_narrow_cones_get_more_bands():
    assert jf.plan(jf.LAFBF(0.5, 0.0, 0.01), SQUARE, method="bands").lattice.fan.precision <= 0.01 / 3


@pytest.mark.slow
@pytest.mark.parametrize("half_width", [0.15, 0.5])
def test_elementary_fields_show_their_orientation(half_width):
    plan = jf.plan(jf.FBF(0.5), LARGE, method="bands")
    for index, angle in enumerate(np.radians([0, 30, -30, 45, -45, 90])):
        found = estimate_orientation(jf.sample(jax.random.key(index), jf.Elementary(0.5, angle, half_width), plan))
        assert gap(found.angle, angle) < np.radians(1)
        assert abs(found.coherency - np.sinc(2 * half_width / np.pi)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [jf.LAFBF(0.3, turning, 0.15), jf.Warped.conformal(jf.Elementary(0.3, 0.0, 0.15), turning)]
)
def test_local_fields_show_their_orientation_and_roughness(model):
    image = jf.sample(KEY, model, jf.plan(model, LARGE, tolerance=0.1))
    assert np.median(gap(local_orientation(image).angle, turning(LARGE.points()))) < np.radians(5)
    assert abs(local_hurst(image).mean() - 0.3) < 0.05


@pytest.mark.slow
def test_a_multifractional_field_shows_its_hurst_map():
    found = local_hurst(jf.sample(KEY, jf.MBF(rising), LARGE))
    assert np.abs(found - rising(LARGE.points())).mean() < 0.05


@pytest.mark.parametrize(
    "model",
    [
        jf.LAFBF(0.3, np.eye(4), 0.2, window="hard", grid=SQUARE),
        jf.GAFBF(np.full((4, 4), 0.4), np.ones((4, 4, 3))),
        jf.Warped.affine(jf.FBF(0.3), [[1, 2], [0, 1]]),
        jf.Warped.rotation(jf.FBF(0.3), np.eye(4), grid=SQUARE),
        jf.Warped.conformal(jf.Elementary(0.3, 0.0, 0.1), [0.0, 0.0, 1.0]),
    ],
)
def test_models_are_saved(model, tmp_path):
    jf.save_model(tmp_path / "model.json", model)
    chex.assert_trees_all_equal(jf.load_model(tmp_path / "model.json"), model)


def test_a_map_that_uses_numpy_is_told_so():
    with pytest.raises(TypeError, match=r"must use jax\.numpy"):
        jf.sample(KEY, jf.MBF(lambda x: 0.5 + 0.2 * np.sin(x[..., 0])), LINE)


@pytest.mark.thorough
def test_a_cone_along_an_axis_is_given_no_false_error():
    model, grid = jf.LAFBF(0.5, lambda x: -np.pi / 2 + x[..., 0], 0.1), jf.Grid((24, 24), 1 / 255)
    assert 1e-3 < jf.plan(model, grid).error(model, 5e-3) < 3e-3
