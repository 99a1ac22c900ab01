"""One plan for ranges of parameters."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.numerics.notices import FieldWarning, Refusal
from jaxfields.samplers.ranges import with_parameters
from tests.laws import all_lags, cone_variogram

KEY, GRID = jax.random.key(0), jf.Grid((24, 24))
CONES = {"angle": (-1.6, 1.6), "half_width": (0.05, 1.3)}
POINTS = np.random.default_rng(0).random((1600, 2))


@pytest.fixture(scope="module")
def cone_plan():
    return jf.plan(jf.Elementary(0.5, 0.0, 0.3), GRID, vary=CONES)


@hypothesis.given(st.floats(0.5, 0.99), st.floats(-1.6, 1.6), st.floats(np.log(0.05), np.log(1.3)).map(np.exp))
def test_every_cone_in_the_ranges_has_the_closed_form_s_variogram(cone_plan, hurst, angle, half_width):
    lags = all_lags(GRID)
    found = jf.simulated_variogram(jf.Elementary(hurst, angle, half_width), cone_plan, lags)
    np.testing.assert_allclose(found, cone_variogram(hurst, angle - half_width, angle + half_width, lags), rtol=5e-3)


@pytest.mark.thorough
def test_traced_values_are_served_inside_the_ranges_and_are_nan_outside(cone_plan):
    rows = np.array([[0.5, 1.6, 0.05], [0.8, -0.3, 1.3], [0.5, 0.0, 0.04], [0.5, 1.7, 0.3], [0.4, 0.0, 0.3]])
    fields = jax.jit(jax.vmap(lambda row, plan: jf.sample(KEY, jf.Elementary(*row), plan), (0, None)))(rows, cone_plan)
    assert np.isfinite(fields).mean((1, 2)).tolist() == [1, 1, 0, 0, 0]
    np.testing.assert_allclose(fields[1], jf.sample(KEY, jf.Elementary(*rows[1]), cone_plan), atol=1e-3)


def test_a_concrete_value_outside_the_ranges_is_named(cone_plan):
    assert "hurst from 0.5 to 1" in repr(cone_plan)
    with pytest.raises(Refusal, match=r"serves half_width from 0.05 to 1.3; got 0.04"):
        jf.sample(KEY, jf.Elementary(0.5, 0.0, 0.04), cone_plan)


PEAKED = jf.AFBF(0.5, jf.Exp(jf.Fourier(0.0, [1.0])))
SERIES = jf.AFBF(jf.Fourier(0.5, [0.1], [0.0]))
TOLERANCE_CASES = {
    "wide cones": (
        jf.Elementary(0.5, 0.0, 0.7),
        GRID,
        {"angle": (-1.6, 1.6), "half_width": (0.5, 1.5), "hurst": (0.2, 0.9)},
    ),
    "rough cones": (
        jf.Elementary(0.5, 0.0, 0.3),
        GRID,
        {"angle": (0.2, 0.9), "half_width": (0.1, 0.6), "hurst": (0.1, 0.9)},
    ),
    "peaks": (PEAKED, GRID, {"topothesy.log.cos": (-40, 40), "topothesy.log.sin": (-40, 40)}),
    "series": (SERIES, GRID, {"hurst.mean": (0.35, 0.65), "hurst.cos": (-0.2, 0.2), "hurst.sin": (-0.2, 0.2)}),
    "cut-off": (jf.SelfAffine(0.5, roll_off=16.0, cut_off=3.0), GRID, {"hurst": (0.1, 1.5), "cut_off": (2, 8)}),
    "sum": (
        jf.Sum([jf.Elementary(0.5, 0.0, 0.2), jf.Gaussian(1.0)]),
        GRID,
        {"models.0.angle": (0, 1), "models.1.length": (1, 20)},
    ),
    "cones at points": (jf.Elementary(0.6, 0.0, 0.4), POINTS, {"angle": (0.0, 1.0), "half_width": (0.3, 0.6)}),
}


def drawn_models(model, vary, count):
    random = np.random.default_rng(1)
    return [with_parameters(model, {name: random.uniform(*ends) for name, ends in vary.items()}) for _ in range(count)]


@pytest.mark.thorough
@pytest.mark.parametrize("name", TOLERANCE_CASES)
def test_the_tolerance_holds_between_the_members_that_were_measured(name):
    model, where, vary = TOLERANCE_CASES[name]
    plan = jf.plan(model, where, vary=vary)
    # Between scattered points, the tolerance holds from the distance of neighbours up.
    lags = None if where is GRID else (POINTS[:400] - POINTS[400:800]) + 0.02 * np.sign(POINTS[:400] - POINTS[400:800])
    assert max(jf.variogram_error(each, plan, lags).max for each in drawn_models(model, vary, 24)) < 5e-3


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "vary"),
    [
        (jf.Matern(1.0, (2.0, 2.0), angle=0.0), {"smoothness": (0.3, 3), "length": (1, 12), "angle": (0, 3)}),
        (jf.OperatorScaling((0.3, 0.4), 0.9), {"hurst": (0.1, 0.7), "power": (0.7, 0.95)}),
        (jf.Warped.conformal(jf.FBF(0.6), [0.0, 0.0, 0.0]), {"warp.angle": (-0.03, 0.03)}),
        (jf.LAFBF(0.6, 0.0, 0.5), {"angle": (-1.6, 1.6), "half_width": (0.1, 1.0)}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_plans_serve_their_ranges_quietly(model, vary):
    plan = jf.plan(model, GRID, vary=vary)
    draw = jax.jit(lambda model: jf.sample(KEY, model, plan))
    for each in drawn_models(model, vary, 6):
        np.testing.assert_allclose(draw(each), field := jf.sample(KEY, each, plan), atol=2e-2 * field.std())


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda value: jf.Elementary(0.5, value, 0.2), "angle"),
        (lambda value: jf.Elementary(0.5, 0.0, 1 + value), "half_width"),
        (lambda value: jf.AFBF(0.5, jf.Exp(jf.Fourier(0.0, [value], [0.0]))), "topothesy.log.cos"),
        (lambda value: jf.Sum([jf.FBF(0.5), jf.Matern(1.5, value)]), "models.1.length"),
        (lambda value: jf.Mapped(jf.Gaussian(value), jf.LogNormal(0.5)), "field.length"),
        (lambda value: jf.LAFBF(0.5, 0.0, value), "half_width"),
    ],
)
@pytest.mark.parametrize("planned", [False, True])
def test_a_traced_parameter_that_decides_the_accuracy_is_named_while_tracing(make, name, planned):
    grid = jf.Grid((8, 8))
    where = jf.plan(make(0.3), grid) if planned else grid
    with pytest.warns(FieldWarning, match=f'vary={{"{name}"') as heard:
        jax.eval_shape(lambda value: jf.sample(KEY, make(value), where), 0.3)
    assert [(warning.message.kind, warning.filename) for warning in heard] == [("traced-plan", __file__)]


@pytest.mark.parametrize(
    "make", [lambda value: jf.Elementary(value, 0.3, 0.7, value), lambda value: jf.Matern(1.5, 2.0, value)]
)
def test_other_traced_parameters_are_quiet(make):
    assert jax.eval_shape(lambda value: jf.sample(KEY, make(value), jf.Grid((8, 8))), 0.3).shape == (8, 8)


def test_bad_ranges_are_refused():
    with pytest.raises(TypeError, match="must map names to ranges"):
        jf.plan(jf.FBF(0.5), GRID, vary=lambda key: {"hurst": 0.3})
    with pytest.raises(ValueError, match="must name parameters"):
        jf.plan(jf.FBF(0.5), GRID, vary={"angle": (0, 1)})
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.eval_shape(lambda high: jf.plan(jf.FBF(0.5), GRID, vary={"hurst": (0.1, high)}), jnp.array(0.9))
