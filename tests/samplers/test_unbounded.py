import itertools

import chex
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences

KEY = jax.random.key(0)
PATH = jf.FBF(0.7)


def windows(model, shape, **options):
    return jf.plan(model, jf.Grid(shape), unbounded=True, **options)


def assert_mean_squares(steps, expected):
    """``steps`` has independent samples on its first axis."""
    squares = np.square(np.asarray(steps, float)).reshape(len(steps), -1).mean(1)
    assert abs(squares.mean() - expected) < 4 * squares.std() / np.sqrt(len(squares))


@hypothesis.given(origin=st.integers(-(10**8), 10**8), shift=st.integers(0, 59))
def test_windows_of_two_shapes_agree_wherever_they_lie(origin, shift):
    long = np.asarray(jf.sample(KEY, PATH, windows(PATH, 100).at(origin, relative=True)))
    short = jf.sample(KEY, PATH, windows(PATH, 41).at(origin + shift, relative=True))
    np.testing.assert_allclose(short, long[shift : shift + 41] - long[shift], atol=2e-4)


@pytest.mark.parametrize("hurst", [0.1, 0.95])
def test_a_path_is_fractional_brownian_motion_from_one_step_to_a_hundred_million(hurst):
    model, plan = jf.FBF(hurst), windows(PATH, 100)
    near, far = (np.asarray(jf.sample(KEY, model, plan.at(origin), n=1000)) for origin in (0, 10**8))
    assert not near[:, 0].any()
    for steps, lag in ((np.diff(near), 1), (near[:, 7], 7), (near[:, 99], 99), (far[:, 0], 1e8)):
        assert_mean_squares(steps, lag ** (2 * hurst))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (jf.AFBF(jf.Fourier(0.5, [0.2]), jf.Fourier(1.0, [0.5])), (40, 33)),
        (jf.Sum([jf.FBF(0.8), jf.Matern(1.5, (3.0, 9.0), angle=0.5)]), (40, 33)),
        pytest.param(jf.SelfAffine(0.0, blur=0.7, stretch=(1, 1, 3)), (12, 13, 14), marks=pytest.mark.slow),
    ],
    ids=["AFBF", "Sum", "volume"],
)
def test_the_variogram_holds_far_out_and_windows_overlap(model, shape):
    plan, origin, count = windows(model, shape), np.array([10**6, -501, 3][: len(shape)]), 30 if len(shape) == 2 else 8
    fields = np.asarray(jf.sample(KEY, model, plan.at(origin, relative=True), n=count))
    moved = jf.sample(KEY, model, plan.at(origin + 5, relative=True), n=count)
    common = fields[(slice(None), *[slice(5, None)] * len(shape))]
    np.testing.assert_allclose(np.diff(common), np.diff(moved[(slice(None), *[slice(-5)] * len(shape))]), atol=2e-3)
    for axis, lag in itertools.product((0, len(shape) - 1), (1, min(shape) // 4)):
        steps = np.diff(np.moveaxis(fields, axis + 1, -1)[..., ::lag])
        assert_mean_squares(steps, 2 * model.variogram(lag * np.eye(len(shape))[axis]))
    assert jf.variogram_error(model, plan, 3.0 * np.eye(len(shape))).max < 5e-3


def test_a_traced_origin_compiles_once_and_one_off_the_lattice_is_nan():
    plan = jf.plan(PATH, jf.Grid(41, 0.5), unbounded=True)
    chex.clear_trace_counter()
    draw = jax.jit(chex.assert_max_traces(lambda origin: jf.sample(KEY, PATH, plan.at(origin)), n=1))
    np.testing.assert_allclose(draw(-7.5), jf.sample(KEY, PATH, plan.at(-7.5)), atol=1e-4)
    assert np.isnan(draw(0.3)).all()
    assert np.isnan(draw(1e9)).all()


def test_a_moved_window_compiles_nothing(jax_events):
    plan = windows(PATH, 41)
    jf.sample(KEY, PATH, plan)
    jax_events.clear()
    jf.sample(KEY, PATH, plan.at(12345, relative=True))
    assert not jax_events


@pytest.mark.thorough
def test_gradients(float64):
    plan = windows(PATH, 20).at(1000)
    assert_gradient_matches_differences(lambda model: jnp.square(jf.sample(KEY, model, plan)).sum(), PATH)


@pytest.mark.thorough
def test_a_mapped_field_has_the_model_s_marginal_law_and_not_each_window_s():
    model = jf.Mapped(jf.Exponential(500.0), jf.Quantiles([0.0, 1.0]))
    fields = np.asarray(jf.sample(KEY, model, windows(model, 20), n=1000))
    assert np.ptp(fields, axis=1).max() < 0.5
    assert_mean_squares(fields - 0.5, 1 / 12)


@pytest.mark.modes
def test_each_device_draws_its_own_part():
    plan, mesh = windows(PATH, 41), jax.make_mesh((jax.device_count(),), ("x",))

    @jax.shard_map(mesh=mesh, in_specs=jax.P(), out_specs=jax.P("x"))
    def whole(key):
        return jf.sample(key, PATH, plan.at(41 * jax.lax.axis_index("x")))

    expected = jf.sample(KEY, PATH, windows(PATH, 41 * jax.device_count()))
    np.testing.assert_allclose(jax.jit(whole)(KEY), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: windows(PATH, 41).at(0.5), "off the lattice"),
        (lambda: jf.plan(PATH, jf.Grid(41, origin=0.5), unbounded=True), "off the lattice"),
        (lambda: windows(PATH, 41).at(2**28 - 40), "goes beyond"),
        (lambda: jf.plan(PATH, jf.Grid(41)).at(3), "unbounded=True"),
        (lambda: windows(PATH, 41, periodic=True), "not both"),
        (lambda: windows(jf.BrownianSheet(), (4, 4)), "spectral density"),
        (lambda: jf.sample(KEY, PATH, jf.Grid((2**15, 2**15))), "write_field"),
        (lambda: windows(PATH, 41, tolerance=1e-7), "too sharp"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
