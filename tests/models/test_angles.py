import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from jaxfields.models.polar import support
from jaxfields.numerics.checks import POSITIVE, UNIT

THETA = np.linspace(-1.5, 1.5, 41) + 1e-3
QUARTER = np.pi / 4


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (jf.Steps([-QUARTER, QUARTER], [0.2, 0.8]), np.where(abs(THETA) < QUARTER, 0.2, 0.8)),
        (jf.PiecewiseLinear([-np.pi / 2, 0], [0.8, 0.2]), 0.2 + 0.6 * abs(THETA) / (np.pi / 2)),
        (jf.Fourier(0.5, cos=[-0.3]), 0.8 - 0.6 * (1 + np.sin(2 * abs(THETA) + np.pi / 2)) / 2),
        (jf.Fourier(1, cos=[0.1], sin=[0, 0, 0.3]), 1 + 0.1 * np.cos(2 * THETA) + 0.3 * np.sin(6 * THETA)),
        (jf.Exp(jf.Fourier(0, sin=[2])), np.exp(2 * np.sin(2 * THETA))),
        (jf.Custom(lambda theta: theta**2), THETA**2),
    ],
    ids=["g1", "g2", "g3", "harmonics", "exp", "callable"],
)
def test_functions_have_their_values_and_period_pi(function, expected):
    values = jax.jit(lambda f, theta: f(theta))(function, THETA + np.pi * np.array([[0], [1], [-2]]))
    np.testing.assert_allclose(values, np.tile(expected, (3, 1)), rtol=1e-5, atol=1e-5)


def test_a_step_holds_from_its_own_break():
    assert jf.Steps([0, 1, 2], [5, 6, 7]).evaluate(np.array([0.0, 1.0, 2.0, -0.1])).tolist() == [5, 6, 7, 7]


@given(st.lists(st.floats(0, 3), min_size=1, max_size=5, unique_by=lambda x: round(x, 1)), st.floats(0.01, 3))
def test_smooth_steps_are_a_moving_average_of_steps(breaks, width):
    breaks, values = np.sort(breaks), np.arange(1.0, len(breaks) + 1)
    t = (np.arange(4000) + 0.5) / 4000
    kernel = 30 * t**2 * (1 - t) ** 2 / len(t)
    expected = jf.Steps(breaks, values).evaluate(THETA[:, None] + width * (t - 0.5)) @ kernel
    np.testing.assert_allclose(jf.SmoothSteps(breaks, values, width).evaluate(THETA), expected, atol=5e-3)


@jax.jit
def constrain(function):
    hurst, topothesy = function.transformed(UNIT, False), function.transformed(POSITIVE, False)
    theta = jnp.linspace(0, np.pi, 3001)
    return hurst(theta), topothesy(theta), hurst.transformed(UNIT, True).transformed(UNIT, False)(theta)


@given(st.lists(st.floats(-8, 8), min_size=5, max_size=5))
def test_any_free_numbers_give_a_series_in_range(free):
    hurst, topothesy, again = constrain(jf.Fourier(free[0] / 2, free[1:3], free[3:]))
    assert 0 < hurst.min() <= hurst.max() < 1
    assert topothesy.min() > 0
    np.testing.assert_allclose(again, hurst, atol=0.01)


def test_support_finds_arcs_that_wrap():
    np.testing.assert_allclose(support(jf.Steps([-1.2, 0, 0.5, 1.2], [0, 2, 0, 1])), [(0, 0.5), (1.2, np.pi - 1.2)])
    np.testing.assert_allclose(support(jf.PiecewiseLinear([0, 0.5, 1], [0, 1, 0])), [(0, 1)], atol=1e-12)
    assert support(jf.Fourier(1, cos=[1])) is None


def test_a_module_s_arrays_are_parameters():
    class Bump(eqx.Module):
        height: jax.Array

        def __call__(self, theta):
            return 1 + self.height * jnp.cos(2 * theta)

    gradient = jax.jit(jax.grad(lambda model: model.variogram([1.0, 0.0])))(jf.AFBF(0.5, Bump(jnp.array(0.3))))
    # ½ γ(½) ∫ cos 2θ |cos θ| dθ
    np.testing.assert_allclose(gradient.topothesy.function.function.height, 2 * np.pi / 3, rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.Steps([1, 0], [1, 2]), "sorted"),
        (lambda: jf.Steps([0, 4], [1, 2]), "span less than π"),
        (lambda: jf.Steps([0, 1], [1]), "same length"),
        (lambda: jf.PiecewiseLinear([0, 1], [1, np.nan]), "values must be finite; got NaN"),
        (lambda: jf.SmoothSteps([0, 1], [1, 2], width=0), "width"),
        (lambda: jf.Fourier(0.5, cos=0.1), "cos must be 1-dimensional"),
        (lambda: jf.AFBF(lambda theta: jnp.zeros(3)), "must return shape"),
    ],
)
def test_bad_functions_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
