import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfields as jf
from benchmarks.accelerators import for_cuda, sequential_steps
from jaxfields.numerics import cache
from jaxfields.numerics.notices import FieldWarning
from jaxfields.samplers import plan_cache
from tests.laws import lapack_ranks

KEY = jax.random.key(0)
GRID = jf.Grid((12, 9))
MODEL = jf.AFBF(jf.Fourier(0.5, [0.2]))


@pytest.fixture(params=["spectral", "bands"])
def plan(request):
    return jf.plan(MODEL, GRID, method=request.param, precision=0.2 if request.param == "bands" else None)


@pytest.mark.thorough
def test_sample_i_depends_on_the_key_and_i_alone(plan):
    batch = jf.sample(KEY, MODEL, plan, n=5)
    np.testing.assert_allclose(jf.sample(KEY, MODEL, plan), batch[0], atol=1e-4)
    np.testing.assert_allclose(jf.from_noise(jf.noise(KEY, plan, n=3), MODEL, plan), batch[:3], atol=1e-4)
    assert not np.allclose(batch[0], batch[1], atol=0.1)
    assert not np.allclose(batch, jf.sample(jax.random.key(1), MODEL, plan, n=5), atol=0.1)


@pytest.mark.thorough
def test_new_values_do_not_retrace_and_bad_ones_give_nan(plan):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def draw(hursts, plan):
        return jax.vmap(lambda hurst: jf.sample(KEY, jf.AFBF(jf.Fourier(hurst, [0.2])), plan))(hursts)

    good, bad = draw(jnp.array([0.5, 0.9]), plan)
    np.testing.assert_allclose(good, jf.sample(KEY, MODEL, plan), atol=1e-3)
    assert np.isnan(bad).all()
    assert np.isfinite(draw(jnp.array([0.3, 0.7]), plan)).all()


@pytest.mark.thorough
def test_planning_under_jit_gives_the_same_field():
    model = jf.AFBF(jf.Steps([0, 1], [0.3, 0.6]))
    eager = jf.sample(KEY, model, GRID)
    np.testing.assert_allclose(jax.jit(jf.sample)(KEY, model, GRID), eager, atol=3e-3)
    reasons = []
    jax.eval_shape(lambda: reasons.append(jf.plan(model, GRID).reason))
    assert "measured" in reasons[0]
    np.testing.assert_array_equal(jf.sample(jax.random.PRNGKey(0), model, GRID), eager)


@pytest.mark.thorough
def test_optax_can_learn_a_parameter_through_samples():
    grid, optimiser = jf.Grid(64), optax.adam(0.02)
    target = jf.sample(KEY, jf.FBF(0.7, 1.5), grid)

    def step(carry, _):
        model, state = carry
        updates, state = optimiser.update(
            jax.grad(lambda m: jnp.mean((jf.sample(KEY, m, grid) - target) ** 2))(model), state
        )
        return (optax.apply_updates(model, updates), state), None

    start = jax.tree.map(jnp.asarray, jf.FBF(0.5, 1.0))
    (learned, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=3000)
    np.testing.assert_allclose([learned.hurst, learned.scale], [0.7, 1.5], atol=0.02)


@pytest.mark.thorough
def test_auto_takes_the_fastest_method_within_the_tolerance():
    grid, cone = jf.Grid((32, 32)), jf.Elementary(0.3, 1.0, 0.1)
    assert "method='spectral'" in repr(jf.plan(MODEL, grid))
    assert "cone is narrow" in repr(jf.plan(cone, grid))
    plan = jf.plan(cone, grid, tolerance=2e-4)
    assert jf.variogram_error(cone, plan).max < 3e-4
    assert jf.plan(jf.FBF(0.3), grid, tolerance=1e-9).method == "circulant"
    methods = []
    jax.eval_shape(lambda width: methods.append(jf.plan(jf.Elementary(0.3, 1.0, width), grid).method), 1.0)
    assert methods == ["bands"]


@pytest.mark.thorough
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_samplers_and_the_fit_lower_for_accelerators(platform, plan):
    def work(model, plan):
        loss, gradient = jax.value_and_grad(lambda m: jf.sample(KEY, m, plan).var())(model)
        if plan.method == "bands":
            return loss, jax.tree.leaves(gradient)
        result = jf.fit(model, jf.empirical_variogram(jf.sample(KEY, model, plan)))
        return loss, jax.tree.leaves((gradient, result.model))

    leaves, structure = jax.tree.flatten((MODEL, plan))
    flat = jax.jit(lambda *leaves: work(*structure.unflatten(leaves)))
    text = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
    assert "stablehlo.fft" in text
    assert "xf64>" not in text
    assert not any("callback" in target for target in re.findall(r"custom_call @([\w.]+)", text))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jf.sample(0, MODEL, GRID), TypeError, "key must be a JAX key"),
        (lambda: jf.sample(jax.random.split(KEY), MODEL, GRID), ValueError, "single key"),
        (lambda: jf.sample(KEY, 0.5, GRID), TypeError, "jaxfields model"),
        (lambda: jf.sample(KEY, MODEL, (8, 8)), TypeError, "must be a Grid"),
        (lambda: jf.sample(KEY, MODEL, jf.Grid(8)), ValueError, "lives in 2-D"),
        (lambda: jf.sample(KEY, MODEL, GRID, n=0), ValueError, "n must be at least 1"),
        (lambda: jf.sample(KEY, MODEL, GRID, n=10**8), ValueError, "past the limit"),
        (lambda: jf.sample(KEY, MODEL, jf.plan(jf.FBF(0.5), jf.Grid(8))), TypeError, "another kind of model"),
        (lambda: jf.plan(MODEL, GRID, method="fft"), ValueError, "method must be one of"),
        (lambda: jf.plan(MODEL, GRID, method="circulant"), ValueError, "methods that can: 'spectral', 'bands'"),
        (lambda: jf.plan(MODEL, GRID, method="spectral", precision=0.1), ValueError, "belong to method='bands'"),
        (lambda: jf.plan(MODEL, GRID, precision=1e-7), ValueError, "past the limit"),
        (lambda: jf.plan(MODEL, GRID, rule="simpson"), ValueError, "rule must be one of"),
        (lambda: jf.plan(MODEL, jf.Grid((2, 10**7))), ValueError, "past the limit"),
        (lambda: jf.from_noise(np.zeros(3), MODEL, jf.plan(MODEL, GRID)), ValueError, "noise must have shape"),
    ],
)
def test_bad_requests_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_plan_belongs_to_one_precision():
    plan = jf.plan(jf.FBF(0.5), jf.Grid(8))
    with jax.enable_x64(True):
        assert jf.sample(KEY, jf.FBF(0.5), jf.Grid(8)).dtype == np.float64
        with pytest.raises(ValueError, match="built in float32"):
            jf.sample(KEY, jf.FBF(0.5), plan)


@pytest.mark.thorough
def test_auto_allows_for_a_spacing_far_from_one():
    model = jf.AFBF(jf.Fourier(0.5, [0.4]))
    for spacing in (1e-9, 1e6):
        assert jf.variogram_error(model, jf.plan(model, jf.Grid((12, 9), spacing))).max < 5e-3


def test_a_callable_may_close_over_a_traced_value():
    def draw(swing):
        return jf.sample(KEY, jf.AFBF(lambda theta: 0.5 + swing * jnp.cos(2 * theta)), GRID).sum()

    assert jax.eval_shape(jax.grad(draw), 0.2).shape == ()
    with pytest.raises(TypeError, match=r"must use jax\.numpy"):
        jf.AFBF(0.5, lambda theta: 2 + np.cos(theta))


SHIFTED = jf.Grid((6, 5), origin=(0.3, 2.0))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "draw",
    [
        lambda hurst: jf.sample(KEY, jf.FBF(hurst), jf.Grid(9, origin=0.5)),
        lambda hurst: jf.sample(KEY, jf.FBF(hurst), SHIFTED.points().reshape(-1, 2)),
        lambda hurst: jf.sample_conditional(KEY, jf.FBF(hurst), jf.Grid(9), [1.0, 2.0], points=[[0.5], [3.2]]),
        lambda hurst: jf.sample(
            KEY, model := jf.MBF(hurst * jnp.ones(9)), jf.plan(model, jf.Grid(9), method="kriging")
        ),
        lambda hurst: jf.sample(KEY, model := jf.LAFBF(hurst, 0.2, 0.5), jf.plan(model, SHIFTED, precision=0.3)),
    ],
)
def test_a_batch_of_gradients_makes_no_lapack_call_that_can_deadlock(draw, float64):
    slopes = jax.vmap(jax.grad(lambda hurst: (draw(hurst) ** 2).sum()))
    assert lapack_ranks(slopes, jnp.array([0.3, 0.5, 0.7])) == {2}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "shape", "options", "n", "most"),
    [
        (MODEL, (512, 512), {}, 64, 8),
        (jf.FBF(0.3), 1000, {}, 10_007, 8),
        (MODEL, (512, 512), {"rule": "trapezoid"}, None, 64),
    ],
)
def test_an_accelerator_takes_few_sequential_steps(model, shape, options, n, most):
    plan = jf.plan(model, jf.Grid(shape), **options)
    assert sequential_steps(for_cuda(lambda key: jf.sample(key, model, plan, n), KEY)) <= most


@pytest.mark.thorough
def test_the_wide_form_gives_the_same_numbers(plan, monkeypatch):
    monkeypatch.setattr(plan_cache, "_NUMBERS_AT_ONCE", 1)
    wide = for_cuda(lambda key: jf.sample(key, MODEL, plan, n=2), KEY)
    assert sequential_steps(wide) == 1
    np.testing.assert_allclose(wide.call(KEY), jf.sample(KEY, MODEL, plan, n=5)[:2], atol=1e-4)


def test_an_unchanged_model_is_prepared_once_and_a_changed_one_again(monkeypatch):
    calls, prepare, grid = [], plan_cache._preparer, jf.Grid(8)
    unit = np.asarray(jf.sample(KEY, jf.FBF(0.5), grid))
    monkeypatch.setattr(plan_cache, "_preparer", lambda *args: calls.append(args) or prepare(*args))
    np.testing.assert_array_equal(jf.sample(KEY, jf.FBF(0.5), jf.Grid(8)), unit)
    assert not calls
    model = jax.tree.map(np.array, jf.FBF(0.5))
    for scale in range(2, 9):
        model.scale[...] = scale
        np.testing.assert_allclose(jf.sample(KEY, model, grid), scale * unit, atol=1e-5)
    assert len(calls) == 7
    assert sum(key[0] is plan_cache._prepared_plan for key in cache._entries) <= 4
    # A trace leaves nothing of its own behind.
    np.testing.assert_allclose(jax.jit(lambda: jf.sample(KEY, jf.FBF(0.5, 9), grid))(), 9 * unit, atol=1e-5)
    np.testing.assert_allclose(jf.sample(KEY, jf.FBF(0.5, 9), grid), 9 * unit, atol=1e-5)


@pytest.mark.parametrize(
    "model", [jf.FBF(0.9), MODEL, jf.Elementary(0.9, 0, 1), jf.MBF(0.9), jf.Warped.affine(jf.FBF(0.9), np.eye(2))]
)
def test_parameters_that_were_stepped_out_of_range_are_refused(model, plan):
    stepped = jax.tree.map(lambda leaf: leaf + 0.3, model)
    with pytest.raises(ValueError, match="hurst must be in"):
        jf.sample(KEY, stepped, GRID)
    with pytest.raises(ValueError, match="hurst must be in"):
        jf.from_noise(np.zeros(plan.noise_size), stepped, plan)


@pytest.mark.thorough
def test_a_reused_plan_says_by_how_much_it_misses():
    plan, narrow = jf.plan(jf.Elementary(0.5, 0.3, 1.0), GRID), jf.Elementary(0.5, 0.3, 0.02)
    jf.sample(KEY, jf.Elementary(0.3, 1.0, 0.8), plan)
    for _ in range(2):
        with pytest.warns(FieldWarning, match=f"off by up to {jf.variogram_error(narrow, plan).max:.0%}"[:-2]) as heard:
            jf.sample(KEY, narrow, plan)
        assert heard[0].message.kind == "tolerance"


@pytest.mark.thorough
def test_a_traced_cone_gives_the_plain_call_s_field_if_wide_and_a_warning():
    cone = jf.Elementary(0.5, 0.3, 0.7)
    with pytest.warns(FieldWarning, match="pass that plan") as heard:
        traced = jax.jit(lambda model: jf.sample(KEY, model, GRID))(cone)
    assert heard[0].message.kind == "traced-plan"
    np.testing.assert_allclose(traced, jf.sample(KEY, cone, GRID), atol=1e-3)
