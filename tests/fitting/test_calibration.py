"""A fit's standard errors and intervals match the scatter of repeated fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from tests.analysis.fields import paths
from tests.fitting.cases import KEY, assert_survives_copying, slow
from tests.laws import assert_calibrated

SERIES = jf.Grid(4096)


@jax.jit
@jax.vmap
def fit_each(path):
    return jf.fit(jf.FBF(0.5), jf.empirical_variogram(path))


@pytest.mark.slow
@pytest.mark.parametrize("holes", [False, True])
def test_errors_are_true_under_jit_and_vmap(holes):
    for hurst in (0.2, 0.8):
        drawn = jf.sample(KEY, jf.FBF(hurst), SERIES, n=200)
        results = fit_each(jnp.where(holes & (np.arange(4096) % 700 < 90), jnp.nan, drawn))
        assert results.converged.all()
        assert results.optimal.mean() < 0.01 if holes else results.optimal.mean() > 0.95
        assert_calibrated(results.model.hurst, results.stderr.hurst, hurst)
        assert np.mean(results.p_value < 0.05) < 0.05 + 4 * np.sqrt(0.05 * 0.95 / 200) + 0.03


@pytest.mark.thorough
@pytest.mark.parametrize("holes", [False, slow(True)])
def test_an_interval_holds_the_truth_as_often_as_its_level_says(holes):
    def quantity(model):
        return jnp.log(model.variogram([10.0]))

    missing, truth, levels = holes & (np.arange(4096) % 700 < 90), np.log(10**0.6 / 2), np.array([0.5, 0.8, 0.95])
    covered = []
    for seed in range(2):
        batch = jax.device_get(fit_each(np.where(missing, np.nan, paths(seed, [0.3] * 200, 4096)).astype(np.float32)))
        for index in range(200):
            result = jax.tree.map(lambda leaf, index=index: leaf[index], batch)
            covered.append([low < truth < high for *_, low, high in (result.interval(quantity, p) for p in levels)])
    assert (np.abs(np.mean(covered, axis=0) - levels) < 4 * np.sqrt(levels * (1 - levels) / len(covered))).all()
    with pytest.raises(ValueError, match="level"):
        result.interval(quantity, 95)


@pytest.mark.thorough
@pytest.mark.parametrize(("members", "scatter"), [(4, 0.05), slow(4, 0.0), slow(20, 0.0), slow(20, 0.03)])
def test_the_error_of_a_stack_includes_the_scatter_between_its_members(members, scatter):
    hursts = 0.4 + scatter * np.random.default_rng(0).normal(size=(80, members))
    stacks = (paths(seed, row, 4096) for seed, row in enumerate(hursts))
    results = [jf.fit(jf.FBF(0.5), jf.empirical_variogram(stack, ndim=1)) for stack in stacks]
    assert np.mean([result.optimal for result in results]) > 0.7  # the test of fit does not see the scatter
    assert_calibrated([r.model.hurst for r in results], [r.stderr.hurst for r in results], 0.4 + 3 * scatter**2)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_standard_error():
    result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(jf.sample(KEY, jf.FBF(0.3), SERIES)))
    replicates = jf.bootstrap(jax.random.key(1), result, n=200)
    assert_calibrated(replicates.model.hurst, [result.stderr.hurst], result.model.hurst)
    with pytest.raises(ValueError, match="FitResult is a batch"):
        _ = replicates.warnings
    assert_survives_copying(replicates)


@pytest.mark.slow
def test_scattered_data():
    points = np.random.default_rng(0).random((1500, 2)) * 1000
    fields = np.asarray(jf.sample(KEY, jf.FBF(0.6, 3.0), points, n=25))
    results = [jf.fit(jf.FBF(0.5), jf.empirical_variogram(field, points=points)) for field in fields]
    assert_calibrated([r.model.hurst for r in results], [r.stderr.hurst for r in results], 0.6)
    on_a_map = jf.fit(jf.FBF(0.5), jf.empirical_variogram(fields[0], points=points / 100 + [4.1e6, 5.2e5]))
    np.testing.assert_allclose(on_a_map.model.hurst, results[0].model.hurst, atol=1e-4)
    np.testing.assert_allclose(on_a_map.stderr.hurst, results[0].stderr.hurst, rtol=1e-2)
