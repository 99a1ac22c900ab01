import jax
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.numerics.special import wrap_angle
from tests.laws import (
    assert_gradient_matches_differences,
    cone_variogram,
    gamma_factor,
    pair_lags,
    pair_variogram,
    sampler_covariance,
    traces_with_no_ranges,
)

KEY = jax.random.key(0)
VARYING = jf.AFBF(jf.Fourier(0.5, [0.3], [0.1]), jf.Steps([-0.5, 0.7], [1.0, 3.0]))
UNIT_SQUARE = np.stack(np.mgrid[1:65, 1:65], axis=-1) / 64


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "grid", "gap"),
    [
        (VARYING, jf.Grid((4, 5), (1, 0.6), origin=(-1, -1.2)), 0.2),
        (jf.Elementary(0.9, 1.5, 0.3), jf.Grid((7, 2)), 0.05),
        (jf.FBF(0.05), jf.Grid((1, 6), 0.01), 0.3),
    ],
)
def test_samples_have_the_simulated_variogram(model, grid, gap):
    plan = jf.plan(model, grid, precision=gap)
    covariance = sampler_covariance(model, plan)
    expected = jf.simulated_variogram(model, plan, pair_lags(plan))
    np.testing.assert_allclose(pair_variogram(covariance), expected, rtol=1e-4, atol=1e-7)
    at_points = jf.simulated_variogram(model, plan, grid.points())
    np.testing.assert_allclose(np.diag(covariance) / 2, at_points.ravel(), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("rule", ["rectangle", "trapezoid"])
def test_weights_are_the_paper_s(rule, float64):
    model = jf.Elementary(0.3, 0.2, 0.7)
    plan = jf.plan(model, jf.Grid((8, 8)), precision=0.1, rule=rule)
    angles = np.asarray(plan.lattice.fan.angles)
    inner = angles[1:] if rule == "rectangle" else (angles[1:] + angles[:-1]) / 2
    projections = np.abs(np.cos(angles) * 1.7 + np.sin(angles) * 0.4)
    expected = gamma_factor(0.3) / 2 * np.diff([-0.5, *inner, 0.9]) @ projections**0.6
    np.testing.assert_allclose(jf.simulated_variogram(model, plan, [1.7, 0.4]), expected, rtol=1e-10)
    bound = 2 * abs(expected / cone_variogram(0.3, -0.5, 0.9, [1.7, 0.4]) - 1)
    np.testing.assert_allclose(jf.kolmogorov_bound(model, plan, [[1.7, 0.4], [0, 0]]), [bound, 0], rtol=1e-5)


@pytest.mark.parametrize("half_width", [np.pi / 6, np.pi / 3, np.pi / 2])
def test_the_mean_error_is_under_one_percent_at_the_paper_s_precision(half_width):
    plan = jf.plan(jf.Elementary(0.5, 0, half_width), jf.Grid((65, 65), 1 / 64), precision=0.02)
    for hurst in (0.2, 0.5, 0.8):
        simulated = jf.simulated_variogram(jf.Elementary(hurst, 0, half_width), plan, UNIT_SQUARE)
        assert np.abs(simulated / cone_variogram(hurst, -half_width, half_width, UNIT_SQUARE) - 1).mean() < 0.01


def test_a_narrow_cone_is_served_as_well_as_the_full_circle():
    errors = []
    for half_width in (0.02, np.pi / 2):
        model = jf.Elementary(0.2, 0.3, half_width)
        plan = jf.plan(model, jf.Grid((64, 64)), method="bands")
        assert np.abs(np.sin(plan.lattice.fan.angles - 0.3)).max() <= np.sin(half_width)
        errors.append(jf.variogram_error(model, plan))
    assert errors[0].mean < errors[1].mean
    assert errors[0].max < 2 * errors[1].max < 2e-3


def test_cells_meet_where_the_hurst_index_jumps():
    model = jf.AFBF(jf.Steps([-0.7, 0.7], [0.2, 0.8]), jf.Steps([-1.2, 1.0, 1.2, 1.4], [1, 0, 2, 0]))
    assert jf.variogram_error(model, jf.plan(model, jf.Grid((64, 64)), method="bands")).max < 5e-4


@pytest.mark.thorough
@pytest.mark.parametrize("model", [VARYING, jf.Elementary(0.3, 1.4, 0.4, 2.0)])
@traces_with_no_ranges
def test_gradients_match_differences(model, float64):
    plan = jf.plan(model, jf.Grid((5, 6)), precision=0.2)
    weights = np.random.default_rng(0).normal(size=(5, 6))
    assert_gradient_matches_differences(lambda model: (jf.sample(KEY, model, plan) * weights).sum(), model)


@pytest.mark.thorough
def test_a_gradient_does_not_hold_bands_times_pixels():
    model = jf.FBF(0.3)
    plan = jf.plan(model, jf.Grid((256, 256)), precision=0.02)
    gradient = jax.jit(jax.grad(lambda model, plan: (jf.sample(KEY, model, plan) ** 2).sum()))
    held = gradient.lower(model, plan).compile().memory_analysis().temp_size_in_bytes
    assert held < len(plan.lattice.p) * plan.domain.size * 4 / 4


def test_a_plan_must_cover_the_model():
    plan = jf.plan(jf.Elementary(0.5, 0.0, 0.3), jf.Grid((4, 4)), precision=0.1)
    for model in (jf.Elementary(0.5, 1.0, 0.3), jf.FBF(0.5)):
        with pytest.raises(ValueError, match="does not cover the model's support"):
            jf.sample(KEY, model, plan)
    draw = jax.jit(lambda angle: jf.simulated_variogram(jf.Elementary(0.5, angle, 0.3), plan, [1.0, 1.0]))
    assert [bool(np.isnan(draw(angle))) for angle in (0.1, np.pi - 0.1, 0.3)] == [False, False, True]


def correlation(a, b):
    return np.corrcoef(np.diff(a).ravel(), np.diff(b).ravel())[0, 1]


def test_the_bands_of_a_narrow_cone_follow_the_tolerance():
    random = np.random.default_rng(0)
    for hurst, tolerance in [(0.02, 5e-3), (0.1, 5e-3), (0.1, 5e-2), (0.95, 5e-2)]:
        angle, half_width = random.uniform(-2, 2), random.uniform(0.02, 0.4)
        plan = jf.plan(jf.Elementary(hurst, angle, half_width), jf.Grid((512, 512)), tolerance=tolerance)
        p, q = np.asarray(plan.lattice.paths.labels).T
        assert len(p) < 1.3 / tolerance  # the roughest case takes 250 bands
        across = np.stack([p, -q], axis=1)  # where the error is largest
        weights = np.diff(
            np.clip(
                np.append([-9], plan.lattice.fan.angles + plan.lattice.fan.after),
                *(wrap_angle(angle - half_width) + np.array([0, 2 * half_width])),
            )
        )
        projections = np.abs(across @ np.stack([q, p])) / np.hypot(p, q)
        simulated = gamma_factor(hurst) / 2 * projections ** (2 * hurst) @ weights
        errors = np.abs(simulated / cone_variogram(hurst, angle - half_width, angle + half_width, across) - 1)
        assert errors.max() < tolerance


@pytest.mark.thorough
def test_a_narrow_cone_has_one_field_for_a_key_and_nearby_cones_have_nearby_fields():
    grid = jf.Grid((24, 24))

    def draw(hurst=0.5, half_width=0.397):
        return jf.sample(KEY, jf.Elementary(hurst, 0.6, half_width), grid)

    field = draw()
    np.testing.assert_allclose(jax.jit(draw)(0.5), field, atol=1e-3)
    mixed = jf.Elementary(0.5, 0.6, 0.406)  # the spectral sampler has a small share of this one
    plan = jf.plan(mixed, grid)
    nearby = jf.sample(KEY, mixed, plan)
    assert correlation(field, nearby) > 0.9
    np.testing.assert_allclose(jf.from_noise(jf.noise(KEY, plan), mixed, plan), nearby, atol=1e-3)


def test_a_derivative_outside_jit_plans_as_the_plain_call_does():
    plans, cone = [], jf.Elementary(0.5, 0.6, 0.1)
    jax.jvp(lambda model: plans.append(jf.plan(model, jf.Grid((24, 24)))), (cone,), (cone,))
    assert plans[0].is_labelled
