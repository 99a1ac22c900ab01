import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfields as jf
from tests.laws import assert_calibrated

KEY = jax.random.key(0)
THETA = np.linspace(-np.pi / 2, np.pi / 2, 36, endpoint=False)
TRUTH = jf.AFBF(jf.Fourier(0.5, [0.2 * np.cos(0.8)], [0.2 * np.sin(0.8)]))
START = jf.AFBF(jf.Fourier(0.5, [0.0]), jf.Fourier(1.0, [0.0]))
SERIES = jf.Grid(4096)
PLANE = np.stack(np.mgrid[0:7, -6:7], axis=-1).reshape(-1, 2)[7:] * 1.0


def exact(model, lags=PLANE, nugget=0.0):
    return jf.EmpiricalVariogram(lags, model.variogram(lags) + nugget, np.ones(len(lags)))


@pytest.fixture(scope="module")
def images():
    return np.asarray(jf.sample(KEY, TRUTH, jf.Grid((512, 512)), n=10), float)


def test_the_hurst_function_is_recovered_with_honest_bands(images):
    results = [jf.fit(START, jf.empirical_variogram(image)) for image in images]
    assert all(result.converged for result in results)
    bands = [result.band("hurst", THETA) for result in results]
    errors = np.array([band.value - TRUTH.hurst(THETA) for band in bands])
    assert np.abs(errors).mean() <= 0.012
    # Ten images give thirty independent errors.
    assert abs(np.log(np.sqrt(np.mean(errors**2)) / bands[0].stderr.mean())) < 4 / np.sqrt(60)
    topothesy = results[0].band("topothesy", THETA, level=0.9999)
    assert ((topothesy.low < 1) & (topothesy.high > 1)).all()
    assert np.median([result.p_value for result in results]) > 0.02
    np.testing.assert_allclose(np.sqrt(np.diag(results[0].covariance))[0], results[0].stderr.hurst.mean, rtol=1e-5)
    assert results[0].names[:2] == ["hurst.mean", "hurst.cos[0]"]


def test_offset_gain_tilt_and_transposition_change_nothing_but_the_angle(images):
    reference = jf.fit(START, jf.empirical_variogram(images[0])).model
    scaled = jf.fit(START, jf.empirical_variogram(1e-9 * (images[0] + 1e6))).model
    np.testing.assert_allclose(scaled.hurst(THETA), reference.hurst(THETA), atol=5e-4)
    np.testing.assert_allclose(scaled.topothesy(THETA), 1e-18 * reference.topothesy(THETA), rtol=2e-3)
    turned = jf.fit(START, jf.empirical_variogram(images[0].T)).model
    np.testing.assert_allclose(turned.hurst(np.pi / 2 - THETA), reference.hurst(THETA), atol=5e-4)
    tilted = jf.fit(START, jf.empirical_variogram(images[0] + 3 * np.arange(512))).model
    np.testing.assert_allclose(tilted.hurst(THETA), reference.hurst(THETA), atol=0.02)


def test_a_wrong_model_is_reported_and_gets_robust_weights(images):
    result = jf.fit(START, jf.empirical_variogram(images[0] + 3 * np.random.default_rng(0).normal(size=(512, 512))))
    assert result.p_value < 1e-3
    assert not result.optimal
    assert "does not describe the data" in repr(result)


def test_the_unit_of_length_does_not_matter():
    values = jf.AFBF(jf.Fourier(0.4, [0.2], [0.1]), jf.Fourier(1, [0.3])).variogram(PLANE)
    fits = [jf.fit(START, jf.EmpiricalVariogram(PLANE * unit, values, np.ones(len(PLANE)))) for unit in (1, 1e-8, 300)]
    for other, unit in zip(fits[1:], (1e-8, 300), strict=True):
        np.testing.assert_allclose(other.model.hurst(THETA), fits[0].model.hurst(THETA), atol=5e-4)
        np.testing.assert_allclose(other.model.variogram(PLANE * unit), fits[0].model.variogram(PLANE), rtol=1e-3)
    assert "no standard errors" in repr(fits[0])


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (jf.Elementary(0.3, 1.4, 0.3, 50.0), jf.Elementary(0.5, 0.0, np.pi / 2)),
        (
            jf.AFBF(jf.Steps([0, 1], [0.2, 0.7]), jf.Steps([0, 1], [3, 1])),
            jf.AFBF(jf.Steps([0, 1], [0.5, 0.5]), jf.Steps([0, 1], [1, 1])),
        ),
        (jf.OperatorScaling((0.3, 0.5), 0.7, 2.0), jf.OperatorScaling((0.5, 0.5), 0.5)),
        (jf.Matern(1.3, 4.0, 20.0), jf.Matern(0.5)),
        (jf.FractionalPoisson(0.3, 2.0), jf.FractionalPoisson(0.1)),
    ],
    ids=["elementary", "steps", "operator scaling", "Matern", "Poisson"],
)
def test_any_model_is_recovered_from_its_own_variogram(truth, start):
    result = jf.fit(start, exact(truth))
    assert result.converged
    for found, true in zip(jax.tree.leaves(result.model), jax.tree.leaves(truth), strict=True):
        np.testing.assert_allclose(found, true, rtol=5e-3, atol=1e-3)


def test_equal_terms_of_a_sum_come_apart():
    observed = exact(jf.Sum([jf.FBF(0.1), jf.FBF(0.7, 0.4)]), np.arange(1.0, 33)[:, None])
    terms = jf.fit(jf.Sum([jf.FBF(0.5), jf.FBF(0.5)]), observed).model.models
    np.testing.assert_allclose(sorted(term.hurst for term in terms), [0.1, 0.7], atol=0.01)


def test_fixed_parameters_a_nugget_and_another_optimiser(float64):
    observed = exact(jf.FBF(0.7, 2.0), nugget=0.5)
    result = jf.fit(jf.FBF(0.5, 2.0), observed, fixed="scale", nugget=True, optimizer=optax.adam(0.05))
    assert result.converged
    assert result.model.scale == 2
    np.testing.assert_allclose([result.model.hurst, result.nugget], [0.7, 0.5], rtol=1e-3)
    assert result.names == ["hurst", "nugget"]


def test_non_convergence_and_the_edge_of_the_range_are_reported():
    lags = np.arange(1.0, 9)[:, None]
    stopped = jf.fit(jf.FBF(0.9), exact(jf.FBF(0.1), lags), max_steps=1)
    assert not stopped.converged
    assert "did not converge" in repr(stopped)
    smooth = jf.fit(jf.FBF(0.5), jf.EmpiricalVariogram(lags, 1 - np.cos(lags[:, 0] / 6), np.ones(8)))
    assert 0.98 < smooth.model.hurst < 1
    assert "reached 1" in repr(smooth)


@pytest.mark.parametrize("holes", [False, True])
def test_errors_are_true_under_jit_and_vmap(holes):
    fit_each = jax.jit(jax.vmap(lambda path: jf.fit(jf.FBF(0.5), jf.empirical_variogram(path))))
    for hurst in (0.2, 0.8):
        paths = jf.sample(KEY, jf.FBF(hurst), SERIES, n=200)
        results = fit_each(jnp.where(holes & (np.arange(4096) % 700 < 90), jnp.nan, paths))
        assert results.converged.all()
        assert results.optimal.mean() < 0.01 if holes else results.optimal.mean() > 0.95
        assert_calibrated(results.model.hurst, results.stderr.hurst, hurst)
        assert np.mean(results.p_value < 0.05) < 0.05 + 4 * np.sqrt(0.05 * 0.95 / 200) + 0.03


def test_the_bootstrap_agrees_with_the_standard_error():
    result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(jf.sample(KEY, jf.FBF(0.3), SERIES)))
    replicates = jf.bootstrap(jax.random.key(1), result, n=200)
    assert_calibrated(replicates.model.hurst, [result.stderr.hurst], result.model.hurst)
    with pytest.raises(ValueError, match="batch of fits"):
        _ = replicates.warnings


def test_scattered_data():
    points = np.random.default_rng(0).random((1500, 2)) * 1000
    fields = np.asarray(jf.sample(KEY, jf.FBF(0.6, 3.0), points, n=25))
    results = [jf.fit(jf.FBF(0.5), jf.empirical_variogram(field, points=points)) for field in fields]
    assert_calibrated([r.model.hurst for r in results], [r.stderr.hurst for r in results], 0.6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jf.fit(START, np.zeros((8, 8))), TypeError, "empirical_variogram"),
        (lambda: jf.fit(jf.BrownianSheet(), exact(TRUTH)), TypeError, "must have a variogram"),
        (lambda: jf.fit(START, exact(jf.FBF(0.5), PLANE[:9, 1:] + 9)), ValueError, "lives in 2-D"),
        (lambda: jf.fit(START, exact(TRUTH), fixed="angle"), ValueError, "hurst.mean"),
        (lambda: jf.fit(START, exact(TRUTH), fixed=["hurst", "topothesy"]), ValueError, "free parameters"),
        (lambda: jf.fit(START, exact(TRUTH, PLANE[:3])), ValueError, "free parameters"),
        (lambda: jf.fit(START, exact(TRUTH), nugget=-1), ValueError, "nugget"),
        (lambda: jf.fit(START, exact(TRUTH), weighting="optimal"), ValueError, "nothing missing"),
        (lambda: jf.fit(START, exact(TRUTH), optimizer="adam"), TypeError, "optax"),
        (lambda: jf.fit_flexible(exact(TRUTH), "splines"), ValueError, "family must be one of"),
        (lambda: jf.fit_flexible(exact(TRUTH), size=500), ValueError, "past the limit"),
    ],
)
def test_bad_requests_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
