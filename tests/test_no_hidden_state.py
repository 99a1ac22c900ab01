"""A result depends on a call's arguments alone, and a call leaves the process as it was."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.numerics import cache, double
from jaxfields.numerics.notices import FieldWarning, ignoring
from tests.leaks import checking_leaks

KEY, X, Y = jax.random.key(0), [0.5, 0.25], [1.0, 2.0]
# Each makes a model from a function that gives its parameter.
MODELS = {
    "AFBF": lambda value: jf.AFBF(lambda theta: value() + 0 * theta),
    "MBF": lambda value: jf.MBF(lambda x: value() + 0 * x[..., 0]),
    "GAFBF": lambda value: jf.GAFBF(0.5, lambda x, theta: value() * jnp.cos(theta + x[..., 0]) ** 2),
    "Stationary": lambda value: jf.Stationary(lambda u: jnp.exp(-value() * (u**2).sum(-1))),
    "Spectral": lambda value: jf.Spectral(lambda xi: jnp.exp(-value() * (xi**2).sum(-1)), ndim=2),
    "Warped": lambda value: jf.Warped(jf.FBF(0.5), lambda x: x * jnp.stack([value(), 1.0])),
}


def test_a_new_model_reads_a_changed_global_and_an_old_one_does_not():
    settings = {"hurst": 0.2}

    def hurst(theta):
        return settings["hurst"] + 0 * theta

    def slope(model, lags):
        near, *_, far = model.variogram(np.outer(np.geomspace(1, 8, lags), [1, 0]))
        return np.log(far / near) / np.log(64)

    old = jf.AFBF(hurst)
    assert slope(old, 2) == pytest.approx(0.2, abs=1e-4)
    settings["hurst"] = 0.8
    assert slope(jf.AFBF(hurst), 2) == pytest.approx(0.8, abs=1e-4)
    assert slope(old, 3) == pytest.approx(0.2, abs=1e-4)  # a new shape, so it is traced after the change


def test_an_array_that_a_function_reads_is_part_of_its_value():
    table = np.ones(2000)

    def topothesy(theta):
        return jnp.interp(theta, np.linspace(-2, 2, len(table)), table)

    before = jf.AFBF(0.5, topothesy).variogram(Y)
    table[500:1500] = 3
    assert jf.AFBF(0.5, topothesy).variogram(Y) > 1.5 * before


def test_equal_functions_share_their_compiled_code():
    first, second, other = (jf.MBF(lambda x, slope=slope: 0.3 + slope * x[..., 0]) for slope in (0.1, 0.1, 0.1 + 1e-12))
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(other)


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_a_function_may_close_over_a_tracer_and_leaks_none(name, precision):
    def covariance(value):
        return MODELS[name](lambda: value).covariance(X, Y)

    with checking_leaks():
        traced, slope = jax.jit(jax.value_and_grad(covariance))(0.4)
    np.testing.assert_allclose(traced, covariance(0.4), rtol=1e-4)
    np.testing.assert_allclose(slope, (covariance(0.41) - covariance(0.39)) / 0.02, rtol=1e-2)


def test_the_check_finds_a_tracer_that_leaks_into_an_older_object():
    kept = []
    with pytest.raises(Exception, match="Leaked trace"), checking_leaks():
        jax.jit(lambda value: kept.append(value))(0.4)


def test_a_plan_keeps_its_own_tolerance_and_reason_through_jit():
    plans = [jf.plan(jf.FBF(0.5), jf.Grid((8, 8)), tolerance=tolerance) for tolerance in (0.5, 0.01)]
    identity = jax.jit(lambda plan: plan)
    assert [(each.tolerance, each.reason) for each in map(identity, plans)] == [
        (each.tolerance, each.reason) for each in plans
    ]


def test_threads_leave_the_warning_filters_alone():
    images = [np.random.default_rng(seed).normal(size=(32, 32)).cumsum(0).cumsum(1) for seed in range(4)]
    jf.analyze(images[0])
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(jf.analyze, 2 * images))
    assert warnings.filters == before


def test_ignoring_a_warning_silences_no_other_thread():
    before, inside, done = list(warnings.filters), threading.Event(), threading.Event()

    def quiet():
        with ignoring(FieldWarning):
            warnings.warn("unheard", FieldWarning, stacklevel=1)
            inside.set()
            done.wait(10)

    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(quiet)
        inside.wait(10)
        with pytest.raises(FieldWarning):  # the tests turn warnings into errors
            warnings.warn("heard", FieldWarning, stacklevel=1)
        done.set()
        result.result()
    assert warnings.filters == before


def test_the_cache_is_keyed_by_value_and_bounded_in_bytes(monkeypatch):
    calls = []

    @cache.cached(most=100)
    def table(values):
        calls.append(values[0])
        return np.zeros(1000)

    monkeypatch.setattr(cache, "MAX_BYTES", 50_000)
    values = np.zeros(100)
    for first in (0, 0, 1, 0, *range(2, 20), 0):
        values[0] = first
        table(values.copy() if first else values)
    assert calls == [0, 1, *range(2, 20), 0]
    assert 40_000 < cache.size() <= 50_000


def test_a_tpu_with_no_cpu_back_end_is_told_what_to_set(monkeypatch):
    def no_cpu(backend=None):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(double, "place_for", lambda platform: "host")
    monkeypatch.setattr(jax, "local_devices", no_cpu)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=tpu,cpu"):
        double.in_float64(jnp.sin, jnp.ones(3))
