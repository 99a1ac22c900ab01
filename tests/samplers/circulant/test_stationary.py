import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxfields as jf
from jaxfields.samplers.sampling import sample_indices
from tests.laws import assert_gradient_matches_differences, model_covariance, sampler_covariance, traces_with_no_ranges

KEY = jax.random.key(0)
GRID = jf.Grid((6, 7), spacing=(1.0, 0.5))


def damped_wave(lags):
    return 3 * jnp.exp(-jnp.abs(lags[..., 0])) * jnp.cos(2 * lags[..., 0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (jf.Matern(1.3, (2.0, 9.0), 2.0, 0.4), GRID),
        (jf.Stationary(damped_wave, 5.0), jf.Grid(20)),
        (jf.Exponential((1.0, 2.0, 1.5), angle=(0.1, 0.5, 0.7)), jf.Grid((3, 4, 2))),
        pytest.param(jf.Gaussian(30.0), jf.Grid((1, 20)), marks=pytest.mark.slow),
    ],
)
def test_the_covariance_is_exact(precision, model, grid):
    plan = jf.plan(model, grid, method="circulant")
    tolerance = 2e-5 if precision == "float32" else 1e-9
    np.testing.assert_allclose(sampler_covariance(model, plan), model_covariance(model, plan), atol=tolerance)


@pytest.mark.parametrize(
    "model",
    [jf.Stationary(lambda u: jnp.exp(-(u * u).sum(-1) / 2), (2.0, 3.0), 1.0, 0.4), jf.Gaussian((2.0, 3.0), 1.0, 0.4)],
    ids=["own", "built in"],
)
def test_a_periodic_field_sums_the_covariance_over_its_tiles(model):
    assert model.is_stationary()
    plan = jf.plan(model, jf.Grid((10, 9)), periodic=True)
    tiles = (np.indices((7, 7)).reshape(2, -1).T - 3) * (10, 9)
    lags = plan.domain.points().reshape(-1, 1, 2) + tiles
    along, across = lags @ [np.cos(0.4), np.sin(0.4)], lags @ [-np.sin(0.4), np.cos(0.4)]
    summed = np.exp(-((along / 2) ** 2 + (across / 3) ** 2) / 2).sum(1)
    np.testing.assert_allclose(sampler_covariance(model, plan)[0], summed - summed.mean(), atol=1e-4)


@pytest.mark.thorough
def test_a_larger_torus_keeps_the_field_that_a_key_gives():
    grid, lengths = jf.Grid((32, 32)), 2 * 1.02 ** np.arange(60)
    first = next(i for i, length in enumerate(lengths) if len(jf.plan(jf.Matern(1.5, length), grid).tori) > 1)
    before, after = (jf.sample(KEY, jf.Matern(1.5, length), grid) for length in lengths[first - 1 : first + 1])
    assert np.corrcoef(before.ravel(), after.ravel())[0, 1] > 0.99


@traces_with_no_ranges
def test_a_smooth_field_is_right_in_float32():
    # Its second differences have a millionth of its variance, which float32 eigenvalues would swamp.
    plan = jf.plan(jf.Matern(2.5, 100.0), jf.Grid(4096))
    paths = np.asarray(jax.jit(lambda length: jf.sample(KEY, jf.Matern(2.5, length), plan, 64))(100.0), float)
    z = 5**0.5 * np.array([1, 2]) / 100
    near, far = scipy.special.gammainc(3, z) + z * z * np.exp(-z) / 6
    ratios = np.mean(np.diff(paths, 2) ** 2, axis=1) / (8 * near - 2 * far)
    assert abs(ratios.mean() - 1) < 4 * ratios.std(ddof=1) / 8 < 0.1


@pytest.mark.thorough
@traces_with_no_ranges
def test_gradients_in_both_precisions_and_under_vmap():
    model = jf.Exponential((2.0, 1.0), 2.0, 0.4)

    def loss(model):
        return jnp.sin(jf.sample(KEY, model, GRID)).sum()

    with jax.enable_x64(True):
        assert_gradient_matches_differences(loss, model)
        expected = np.hstack(jax.tree.leaves(jax.jit(jax.grad(loss))(model)))
    batch = jax.jit(jax.vmap(jax.grad(loss)))(jax.tree.map(lambda leaf: np.stack([0.9 * leaf, leaf]), model))
    np.testing.assert_allclose(np.hstack([leaf[1] for leaf in jax.tree.leaves(batch)]), expected, rtol=1e-3)


def test_padding_is_automatic_and_a_small_torus_is_never_clipped(monkeypatch):
    short, long = jf.Gaussian((1.0, 1.0)), jf.Gaussian((20.0, 1.0))
    small, large = (jf.plan(model, GRID) for model in (short, long))
    assert large.torus[0] > small.torus[0]
    assert large.torus[1] == small.torus[1]
    assert np.isfinite(jf.sample(KEY, short, GRID)).all()
    assert np.isnan(sample_indices(KEY, long, small, np.zeros((), np.uint32))).all()
    monkeypatch.setattr(type(small), "prepare", lambda *_: pytest.fail("retraced"))
    assert np.isfinite(jf.sample(KEY, jf.Gaussian((2.0, 0.3), 5.0), GRID)).all()
    with pytest.raises(ValueError, match="negative eigenvalues"):
        jf.sample(KEY, long, small)


def test_a_refusal_names_a_length_that_works(monkeypatch):
    monkeypatch.setattr("jaxfields.samplers.circulant.validity.padding_limit", lambda least: 2**16)
    with pytest.raises(ValueError, match="nearest that works") as error:
        jf.plan(jf.Exponential(1001.0), GRID, method="circulant")
    length = float(re.search(r"length=([\d.]+)", str(error.value))[1])
    jf.plan(jf.Exponential(length), GRID, method="circulant")
    assert jf.plan(jf.Exponential(2 * length), GRID).method == "cholesky"


def test_a_function_that_is_no_covariance_is_refused():
    box = jf.Stationary(lambda lags: (jnp.abs(lags[..., 0]) < 1).astype(lags.dtype), 3.0)
    with pytest.raises(ValueError, match="positive definite"):
        jf.plan(box, jf.Grid(20), method="circulant")


@traces_with_no_ranges
def test_it_lowers_for_a_tpu_without_float64():
    model = jf.Matern(1.3, 2.0)
    traced = jax.jit(lambda model: jf.sample(KEY, model, GRID)).trace(model)
    assert "f64>" not in traced.lower(lowering_platforms=("tpu",)).as_text()
    assert "f64>" in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("shape", [(9, 40), (1, 12), (5, 3, 9)])
def test_a_covariance_that_is_even_in_each_axis_draws_as_any_other(shape, float64):
    lengths, key = 1.0 + np.arange(len(shape)), jax.random.key(0)
    unturned = np.zeros(3) if len(shape) == 3 else 0.0
    fields = [jf.sample(key, jf.Exponential(lengths, angle=angle), jf.Grid(shape)) for angle in (None, unturned)]
    np.testing.assert_allclose(*fields, atol=1e-9)
