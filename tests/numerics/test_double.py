"""The float64 step: its derivatives, and the two forms that it takes for a TPU, run here on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.numerics import double
from tests.laws import traces_with_no_ranges

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
POINTS, VALUES = RANDOM.random((40, 2)), RANDOM.normal(size=40)
slow = pytest.mark.slow

CALLS = {
    "kriging": lambda h: jf.krige(jf.FBF(h), POINTS[:3] + 0.01, VALUES, points=POINTS).mean,
    "volume": lambda h: jf.sample(KEY, jf.FBF(h), jf.Grid((12, 12, 12))),
    "matern": lambda h: jf.sample(KEY, jf.Matern(2.5, 8 * h), jf.plan(jf.Matern(2.5, 8.0), jf.Grid((48, 48)))),
    "cholesky": lambda h: jf.sample(KEY, jf.FBF(h), POINTS),
    "conditional": lambda h: jf.sample_conditional(KEY, jf.FBF(h), POINTS[:3] + 0.01, VALUES, points=POINTS),
    "path": lambda h: jf.sample(KEY, jf.FBF(h), jf.Grid(9, origin=0.5)),
    "scaling": lambda h: jf.sample(KEY, jf.OperatorScaling((0.3, 0.5), h), jf.Grid((5, 5))),
    "turned": lambda h: jf.sample(KEY, turned(h), jf.plan(turned(0.9), jf.Grid((5, 5)), method="turned")),
    "sheet": lambda h: jf.sample(KEY, jf.BrownianSheet(h), jf.Grid((5, 5))),
    "lines": lambda h: jf.sample(KEY, jf.Exponential(h), jf.plan(jf.Exponential(), POINTS, method="lines")),
}


def turned(power):
    return jf.OperatorScaling((0.3, 0.5), power, angle=0.4)


def cancelling(x):
    return double.in_float64(lambda x: (1e6 + x**3) - 1e6, x)


def for_tpu(function, argument):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    program = jax.export.export(jax.jit(function), platforms=["tpu"], disabled_checks=anywhere)(argument)
    assert "f64>" not in program.mlir_module()
    return program.call(argument)


def test_the_step_keeps_its_digits_under_every_transformation():
    x = jnp.array([0.1, 0.2])
    np.testing.assert_allclose(jax.jit(jax.vmap(cancelling))(x), x**3, rtol=1e-6)
    for outer in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(jax.vmap(outer(jax.grad(cancelling))))(x), 6 * x, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["kriging", *(pytest.param(name, marks=slow) for name in list(CALLS)[1:])])
@traces_with_no_ranges
def test_forward_and_second_derivatives_match_differences(name):
    def total(h):
        return CALLS[name](h).ravel()[-3:].sum()

    both = jax.jit(lambda h: (total(h), jax.jacfwd(total)(h), jax.hessian(total)(h)))
    (low, low_slope, _), (_, slope, curvature), (high, high_slope, _) = np.array([both(h) for h in (0.69, 0.7, 0.71)])
    assert slope == pytest.approx((high - low) / 0.02, rel=1e-2)
    assert curvature == pytest.approx((high_slope - low_slope) / 0.02, rel=1e-2)
    assert curvature != 0


@pytest.mark.parametrize("name", [pytest.param("kriging", marks=slow), "volume", pytest.param("matern", marks=slow)])
@traces_with_no_ranges
def test_on_a_tpu_the_step_runs_on_the_host(monkeypatch, name):
    expected, hosted, on_host = jax.jit(CALLS[name])(0.9), [], double._on_host
    monkeypatch.setattr(double, "place_for", lambda platform: "host")
    monkeypatch.setattr(double, "_on_host", lambda *args: hosted.append(name) or on_host(*args))
    lowered = jax.jit(lambda h: CALLS[name](h)).lower(0.9)
    assert hosted
    assert "f64>" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(0.9), expected, rtol=1e-5, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("name", [pytest.param(name, marks=slow) for name in ("kriging", "volume", "matern")])
@traces_with_no_ranges
def test_exported_for_a_tpu_the_result_is_right_or_nan(name):
    for hurst in (0.2, 0.99):
        found, expected = for_tpu(CALLS[name], np.float32(hurst)), jax.jit(CALLS[name])(hurst)
        if hurst == 0.2 or not np.isnan(found).all():
            np.testing.assert_allclose(found, expected, atol=1e-2 * np.std(expected), equal_nan=False)


def test_exported_for_a_tpu_map_coordinates_keep_their_lags():
    points = np.random.default_rng(0).uniform(0, 10, (12, 2))

    def draw(offset):
        return lambda length: jf.sample(jax.random.key(0), jf.Exponential(length), points + offset)

    np.testing.assert_allclose(for_tpu(draw(5e6), np.float32(3)), draw(0)(3.0), atol=1e-4)
