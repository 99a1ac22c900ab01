import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, model_covariance, sampler_covariance

KEY = jax.random.key(0)
GRID = jf.Grid(12)
MODEL = jf.Sum([jf.FBF(0.3), jf.Exponential(3.0, 2.0)])


def test_the_terms_are_independent_even_when_equal_or_nested():
    term = jf.Exponential(3.0)
    model = jf.Sum([term, jf.Sum([term, jf.BrownianSheet()])])
    plan = jf.plan(model, GRID)
    t = np.arange(12)
    expected = 2 * np.exp(-np.abs(t[:, None] - t) / 3) + np.minimum(t[:, None], t)
    np.testing.assert_allclose(model_covariance(model, plan), expected, atol=1e-5)
    np.testing.assert_allclose(sampler_covariance(model, plan), expected, atol=1e-4)
    with pytest.raises(TypeError, match="each term of the sum must have a variogram"):
        model.variogram([1.0])


def test_gradients(float64):
    assert_gradient_matches_differences(lambda model: jnp.sin(jf.sample(KEY, model, GRID)).sum(), MODEL)


def test_the_fitting_hooks_reach_every_term():
    lags = np.array([[1.0], [4.0]])
    changed = MODEL.transformed(True).transformed(False).rescaled(np.log(5), np.log(3))
    np.testing.assert_allclose(changed.variogram(5 * lags), 9 * MODEL.variogram(lags), rtol=1e-5)
    assert MODEL.holder_exponent() == pytest.approx(0.3)
    assert {jax.tree.structure(start) for start in MODEL.starts()} == {jax.tree.structure(MODEL)}


def test_a_sum_with_a_poisson_term_is_not_gaussian():
    plan = jf.plan(jf.Sum([jf.FBF(0.3), jf.FractionalPoisson(0.3)]), GRID)
    with pytest.raises(TypeError, match="not a linear map"):
        jf.noise(KEY, plan)


def test_poisson_terms_are_independent():
    model = jf.Sum([jf.FractionalPoisson(0.3)] * 2)
    halves = np.asarray(jf.sample(KEY, model, GRID, 2000))[:, 5] ** 2 / 2
    assert abs(halves.mean() - model.variogram([5.0])) < 4 * halves.std() / 2000**0.5


def test_bad_sums_and_plans_are_named():
    with pytest.raises(TypeError, match=r"as in Sum\(\[a, b\]\)"):
        jf.Sum(jf.FBF(0.3))
    with pytest.raises(ValueError, match="at least one"):
        jf.Sum([])
    with pytest.raises(ValueError, match="same dimension"):
        jf.Sum([jf.FGN(0.3), jf.AFBF(0.3)])
    plan = jf.plan(MODEL, GRID)
    with pytest.raises(ValueError, match="sum of 2 models; got 1"):
        jf.sample(KEY, jf.Sum([jf.FBF(0.3)]), plan)
    with pytest.raises(TypeError, match="another kind of model"):
        jf.sample(KEY, jf.Sum(MODEL.models[::-1]), plan)
