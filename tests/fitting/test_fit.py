import copy
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfields as jf
from tests.analysis.fields import paths, surface
from tests.laws import assert_calibrated

KEY = jax.random.key(0)
THETA = np.linspace(-np.pi / 2, np.pi / 2, 36, endpoint=False)
TRUTH = jf.AFBF(jf.Fourier(0.5, [0.2 * np.cos(0.8)], [0.2 * np.sin(0.8)]))
START = jf.AFBF(jf.Fourier(0.5, [0.0]), jf.Fourier(1.0, [0.0]))
SERIES = jf.Grid(4096)
PLANE = np.stack(np.mgrid[0:7, -6:7], axis=-1).reshape(-1, 2)[7:] * 1.0


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def exact(model, lags=PLANE, nugget=0.0):
    return jf.EmpiricalVariogram(lags, model.variogram(lags) + nugget, np.ones(len(lags)))


def cauchy(u):
    return 1 / (1 + (u**2).sum(-1))


def assert_survives_copying(result):
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert repr(twin) == repr(result)
        jax.tree.map(np.testing.assert_array_equal, twin, result)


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
def test_regions_of_any_size_and_spacing_share_one_compiled_fit(images):
    compiled = []

    def listen(event, duration, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda x: x + 1)(np.float32(0))
        assert len(compiled) == 1  # so the listener works
        repr(jf.fit(START, jf.empirical_variogram(images[0])))
        compiled.clear()
        for rows, columns in np.random.default_rng(0).integers(40, 200, (25, 2)):
            result = jf.fit(START, jf.empirical_variogram(images[1, :rows, :columns], spacing=1 / rows))
            assert "hurst.mean" in repr(result)
    finally:
        getattr(jax.monitoring, "unregister_event_duration_listener", id)(listen)  # JAX 0.8 has none
    assert compiled == []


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


@pytest.mark.slow
def test_the_unit_of_length_does_not_matter():
    values = jf.AFBF(jf.Fourier(0.4, [0.2], [0.1]), jf.Fourier(1, [0.3])).variogram(PLANE)
    fits = [jf.fit(START, jf.EmpiricalVariogram(PLANE * unit, values, np.ones(len(PLANE)))) for unit in (1, 1e-8, 300)]
    for other, unit in zip(fits[1:], (1e-8, 300), strict=True):
        np.testing.assert_allclose(other.model.hurst(THETA), fits[0].model.hurst(THETA), atol=5e-4)
        np.testing.assert_allclose(other.model.variogram(PLANE * unit), fits[0].model.variogram(PLANE), rtol=1e-3)
    assert "no standard errors" in repr(fits[0])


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


# Each is a truth, and a start for lengths in a given unit. Most starts ignore the unit, as users do.
FAMILIES = {
    "FBF": (jf.FBF(0.85, 2.0), lambda unit: jf.FBF(0.5)),
    "Elementary": (jf.Elementary(0.3, 1.4, 0.3, 50.0), lambda unit: jf.Elementary(0.5, 0.0, np.pi / 2)),
    "Fourier": (jf.AFBF(jf.Fourier(0.6, [0.2], [0.1]), jf.Exp(jf.Fourier(0, [0.3]))), lambda unit: START),
    "Steps": (
        jf.AFBF(jf.Steps([0, 1], [0.2, 0.9]), jf.Steps([0, 1], [3, 1])),
        lambda unit: jf.AFBF(jf.Steps([0, 1], [0.5, 0.5]), jf.Steps([0, 1], [1, 1])),
    ),
    "Matern": (jf.Matern(1.3, 4.0, 20.0), lambda unit: jf.Matern(0.5)),
    "Poisson": (jf.FractionalPoisson(0.3, 2.0), lambda unit: jf.FractionalPoisson(0.1)),
    "Gaussian": (jf.Gaussian((3.0, 6.0), 2.0, 0.4), lambda unit: jf.Gaussian((1.0, 1.0), 1.0, 0.0)),
    "Stationary": (jf.Stationary(cauchy, 3.0), lambda unit: jf.Stationary(cauchy)),
    "Sum": (jf.Sum([jf.FBF(0.7, 0.3), jf.Exponential(3.0)]), lambda unit: jf.Sum([jf.FBF(0.5), jf.Exponential()])),
    "SelfAffine": (jf.SelfAffine(0.7, roll_off=40.0), lambda unit: jf.SelfAffine(0.5, roll_off=10.0)),
    "FGN": (jf.FGN(0.8), lambda unit: jf.FGN(0.5, step=unit)),
    "AFBF3D": (jf.AFBF3D(0.7, scale=2.0), lambda unit: jf.AFBF3D(0.5)),
    "OperatorScaling": (
        jf.OperatorScaling((0.3, 0.5), 0.7, 2.0),
        lambda unit: jf.OperatorScaling((0.5, 0.5), 0.5, eigenvectors=np.eye(2) / unit),
    ),
}
# The rest are slow, since each compiles a fit of its own.
QUICK = {("Matern", False), ("Sum", False), ("FBF", True)}


@pytest.mark.parametrize(
    ("name", "x64"),
    [
        pytest.param(*case, marks=[] if case in QUICK else [pytest.mark.slow])
        for case in itertools.product(FAMILIES, (False, True))
    ],
)
def test_no_unit_of_length_or_of_value_changes_a_fit(name, x64):
    truth, start = FAMILIES[name]
    lags = {1: np.arange(1.0, 33)[:, None], 3: np.column_stack([PLANE, PLANE[::-1, 0]])}.get(truth.ndim, PLANE)
    with jax.enable_x64(x64):
        values = np.asarray(truth.variogram(lags), float)
        for unit, gain in itertools.product((1, 1e-9, 1e9), repeat=2):
            result = jf.fit(start(unit), jf.EmpiricalVariogram(lags * unit, values * gain**2, np.ones(len(lags))))
            assert result.converged
            np.testing.assert_allclose(result.model.variogram(lags * unit), values * gain**2, rtol=5e-4)


@pytest.mark.slow
def test_a_family_that_depends_on_the_unit_says_so():
    lags = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 0], [0, 2], [4, 0], [0, 4]])
    image = paths(0, 0.2, 200).T + paths(1, 0.6, 200) + surface(0, shape=(200, 200))
    observed = jf.empirical_variogram(image, spacing=1e-6, lags=1e-6 * lags, order=2)
    result = jf.fit(jf.OperatorScaling((0.5, 0.5), 0.5), observed, weighting="robust")
    assert "unit-dependent" in [notice.kind for notice in result.warnings]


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


@pytest.mark.parametrize(("gain", "spacing"), [(1, 1e-9), (1, 1e9), (1e-9, 1e-9), (1e14, 1e-9)])
def test_no_unit_moves_the_fit_of_a_smooth_path(gain, spacing):
    path = paths(0, 0.9, 4096)[0]
    plain = jf.fit(jf.FBF(0.5), jf.empirical_variogram(path))
    result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(gain * path, spacing=spacing))
    assert not result.warnings
    # A converged fit is within 0.2 standard errors of the minimum. Float32 uses most of that at this H.
    np.testing.assert_allclose(result.model.hurst, plain.model.hurst, atol=0.2 * plain.stderr.hurst)
    np.testing.assert_allclose(result.stderr.hurst, plain.stderr.hurst, rtol=0.05)


def test_the_covariance_is_kept_where_float32_cannot_hold_it():
    result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(1e-13 * paths(0, 0.9, 4096)[0], spacing=1e9))
    errors = np.array([result.stderr.hurst, result.stderr.scale], float)
    assert not 1e-19 < errors[1] < 2e19
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), errors, rtol=1e-4)


def test_a_batch_is_not_taken_for_one_field():
    batch = paths(0, [0.8] * 50, 200)
    with pytest.warns(UserWarning, match="ndim=1"):
        jf.empirical_variogram(batch)
    variograms = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), jf.empirical_variogram(batch[0]))
    with pytest.raises(ValueError, match="batch of variograms"):
        jf.fit(jf.FBF(0.5), variograms)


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
