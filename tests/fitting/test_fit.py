import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfields as jf
from tests.analysis.fields import paths
from tests.fitting.cases import KEY, PLANE, START, THETA, assert_survives_copying, slow

TRUTH = jf.AFBF(jf.Fourier(0.5, [0.2 * np.cos(0.8)], [0.2 * np.sin(0.8)]))


def exact(model, lags=PLANE, nugget=0.0):
    return jf.EmpiricalVariogram(lags, model.variogram(lags) + nugget, np.ones(len(lags)))


@pytest.fixture(scope="module")
def images():
    return np.asarray(jf.sample(KEY, TRUTH, jf.Grid((512, 512)), n=10), float)


@pytest.mark.thorough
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


def test_the_error_at_an_angle_is_that_of_the_value_there(images):
    result = jf.fit(START, jf.empirical_variogram(images[0]))
    terms, covariance = np.stack([THETA**0, np.cos(2 * THETA), np.sin(2 * THETA)]), np.asarray(result.covariance, float)
    of_h, of_log_c = (np.sqrt(np.diag(terms.T @ part @ terms)) for part in (covariance[:3, :3], covariance[3:, 3:]))
    for errors in (result.stderr, pickle.loads(pickle.dumps(result.stderr)), copy.deepcopy(result.stderr)):
        np.testing.assert_allclose(errors.hurst(THETA), of_h, rtol=1e-3)
    np.testing.assert_allclose(result.stderr.topothesy(THETA), result.model.topothesy(THETA) * of_log_c, rtol=1e-3)
    assert_survives_copying(result)

    np.testing.assert_allclose(jax.device_get(result.stderr).hurst(THETA), of_h, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(lambda fit: fit.stderr.hurst(THETA))(result), of_h, rtol=1e-3)
    raised = jax.tree.map(lambda value, error: value + error, result.model, result.stderr)
    np.testing.assert_allclose(raised.hurst(0.0), raised.hurst.mean + raised.hurst.cos[0], rtol=1e-5)
    returned = jax.jit(lambda fit: fit.stderr)(result)
    for rebuilt in (jax.tree.map(lambda leaf: 2 * leaf, result.stderr), returned, pickle.loads(pickle.dumps(returned))):
        with pytest.warns(UserWarning, match="not standard errors"):
            rebuilt.hurst(THETA)


@pytest.mark.thorough
def test_regions_of_any_size_and_spacing_share_one_compiled_fit(images, jax_events):
    def compiled():
        return [event for event in jax_events if event.endswith("backend_compile_duration")]

    jax.jit(lambda x: x + 1)(np.float32(0))
    assert len(compiled()) == 1  # so the listener works
    repr(jf.fit(START, jf.empirical_variogram(images[0])))
    jax_events.clear()
    for rows, columns in np.random.default_rng(0).integers(40, 200, (25, 2)):
        result = jf.fit(START, jf.empirical_variogram(images[1, :rows, :columns], spacing=1 / rows))
        assert "hurst.mean" in repr(result)
    assert compiled() == []


@pytest.mark.thorough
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


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("truth", "start"),
    [
        slow(jf.Elementary(0.3, 1.4, 0.3, 50.0), jf.Elementary(0.5, 0.0, np.pi / 2)),
        slow(
            jf.AFBF(jf.Steps([0, 1], [0.2, 0.7]), jf.Steps([0, 1], [3, 1])),
            jf.AFBF(jf.Steps([0, 1], [0.5, 0.5]), jf.Steps([0, 1], [1, 1])),
        ),
        slow(jf.OperatorScaling((0.3, 0.5), 0.7, 2.0), jf.OperatorScaling((0.5, 0.5), 0.5)),
        (jf.Matern(1.3, 4.0, 20.0), jf.Matern(0.5)),
        slow(jf.FractionalPoisson(0.3, 2.0), jf.FractionalPoisson(0.1)),
    ],
    ids=["elementary", "steps", "operator scaling", "Matern", "Poisson"],
)
def test_any_model_is_recovered_from_its_own_variogram(truth, start):
    result = jf.fit(start, exact(truth))
    assert result.converged
    for found, true in zip(jax.tree.leaves(result.model), jax.tree.leaves(truth), strict=True):
        np.testing.assert_allclose(found, true, rtol=5e-3, atol=1e-3)


def test_a_start_on_a_plateau_has_not_converged():
    # Its own length is a billion times too short, and the fit is told nothing of it.
    stuck = jf.Stationary(
        jax.tree_util.Partial(lambda log, u: jnp.exp(-(u**2).sum(-1) / jnp.exp(log)), jnp.array(-40.0))
    )
    observed = exact(jf.Gaussian(3.0), np.arange(1.0, 9)[:, None])
    result = jf.fit(stuck, observed, fixed="length", nugget=0.1)  # with a nugget the scale does move
    assert not result.converged
    assert "not-converged" in [notice.kind for notice in result.warnings]


@pytest.mark.slow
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
    assert_survives_copying(result)


def test_non_convergence_and_the_edge_of_the_range_are_reported():
    lags = np.arange(1.0, 9)[:, None]
    stopped = jf.fit(jf.FBF(0.9), exact(jf.FBF(0.1), lags), max_steps=1)
    assert not stopped.converged
    assert "did not converge" in repr(stopped)
    smooth = jf.fit(jf.FBF(0.5), jf.EmpiricalVariogram(lags, 1 - np.cos(lags[:, 0] / 6), np.ones(8)))
    assert 0.98 < smooth.model.hurst < 1
    assert "reached 1" in repr(smooth)


def test_a_batch_is_not_taken_for_one_field():
    batch = paths(0, [0.8] * 50, 200)
    with pytest.warns(UserWarning, match="ndim=1"):
        jf.empirical_variogram(batch)
    variograms = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), jf.empirical_variogram(batch[0]))
    with pytest.raises(ValueError, match="batch of variograms"):
        jf.fit(jf.FBF(0.5), variograms)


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
