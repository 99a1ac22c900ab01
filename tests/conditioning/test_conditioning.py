import copy
import pickle

import chex
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxfields as jf
from jaxfields.conditioning.dense.points import Simulation
from jaxfields.conditioning.observations import KrigingData, observe
from jaxfields.numerics.notices import FieldWarning
from tests.laws import assert_gradient_matches_differences

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
GRID = jf.Grid((7, 6), spacing=(1.0, 0.5), origin=(1.0, 2.0))
NODES = GRID.points().reshape(-1, 2)
POINTS = np.vstack([NODES[[4, 30]], RANDOM.uniform((1, 2), (7, 4.5), (6, 2))])
VALUES = RANDOM.normal(size=8)


def fbf(hurst):
    def covariance(x, y):
        powers = [np.linalg.norm(x, axis=1)[:, None], np.linalg.norm(y, axis=1)[None], cdist(x, y)]
        return (powers[0] ** (2 * hurst) + powers[1] ** (2 * hurst) - powers[2] ** (2 * hurst)) / 2

    return covariance


def dense(covariance, targets, points, values, noise=0.0, mean=None):
    """The textbook mean and covariance, with a Lagrange multiplier if the mean is unknown."""
    matrix, right = covariance(points, points) + np.eye(len(points)) * noise, covariance(points, targets)
    if mean is None:
        matrix = np.block([[matrix, np.ones((len(points), 1))], [np.ones(len(points)), 0]])
        right = np.vstack([right, np.ones(len(targets))])
    weights, level = np.linalg.solve(matrix, right), mean or 0
    return level + (values - level) @ weights[: len(points)], covariance(targets, targets) - weights.T @ right


def assert_matches(result, expected, atol, chosen=slice(None)):
    np.testing.assert_allclose(np.ravel(result.mean)[chosen], expected[0], atol=atol)
    np.testing.assert_allclose(np.ravel(result.variance)[chosen], np.diag(expected[1]), atol=atol)


@pytest.mark.thorough
@pytest.mark.parametrize(("noise", "mean"), [(0.0, None), (np.linspace(0, 1, 8), 0.5)], ids=["ordinary", "simple"])
def test_scattered_values(precision, noise, mean):
    result = jf.krige(jf.FBF(0.9), GRID, VALUES, points=POINTS, nugget=noise, mean=mean)
    assert result.mean.dtype == precision
    expected = dense(fbf(0.9), NODES, POINTS, VALUES, noise, mean)
    assert_matches(result, expected, {"float32": 1e-5, "float64": 1e-10}[precision])


@hypothesis.given(hurst=st.floats(0.05, 0.95), noise=st.floats(1e-3, 10), shift=st.floats(-1e6, 1e6))
def test_with_an_unknown_mean_the_origin_does_not_matter(hurst, noise, shift):
    targets = NODES[:5] + 0.1
    result = jf.krige(jf.FBF(hurst), targets + shift, VALUES, points=POINTS + shift, nugget=noise)
    assert_matches(result, dense(fbf(hurst), targets, POINTS, VALUES, noise), 2e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "covariance", "mean"),
    [
        (jf.Matern(0.5, 3.0), lambda x, y: np.exp(-cdist(x, y) / 3), -1.0),
        (jf.Sum([jf.BrownianSheet((0.5, 0.5))]), lambda x, y: np.minimum(x[:, None], y[None]).prod(-1), None),
    ],
    ids=["stationary", "no variogram"],
)
def test_a_masked_image(model, covariance, mean):
    image = np.ma.masked_less(np.random.default_rng(1).normal(size=GRID.shape), 0)
    known = ~image.mask.ravel()
    result = jf.krige(model, GRID, image, mean=mean)
    assert_matches(result, dense(covariance, NODES, NODES[known], image.compressed(), mean=mean), 1e-5)
    assert not np.ravel(result.variance)[known].any()


def test_samples_have_the_dense_mean_and_covariance():
    model, noise, count = jf.FBF(0.7), np.array([0.0, 0.3] * 4), 4000
    samples = jf.sample_conditional(KEY, model, GRID, VALUES, points=POINTS, nugget=noise, n=count)
    samples = np.asarray(samples, float).reshape(count, -1)
    assert (samples[:, 4] == np.float32(VALUES[0])).all()
    mean, covariance = dense(fbf(0.7), NODES, POINTS, VALUES, noise)
    variance = np.abs(np.diag(covariance))
    assert (np.abs(samples.mean(0) - mean) < 4.5 * np.sqrt(variance / count) + 1e-6).all()
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert (np.abs(np.cov(samples.T) - covariance) < 5 * errors + 1e-9).all()


@pytest.mark.thorough
def test_exact_covariance_with_values_between_the_nodes_of_a_plan():
    model = jf.FBF(0.7)
    plan = jf.plan(model, GRID, method="cholesky")
    simulation = Simulation.of(model, GRID, plan, observe(GRID, KrigingData.of(GRID, 0 * VALUES, POINTS)))
    basis = np.eye(plan.noise_size + 16)
    fields = jf.from_noise(basis[:, :-16], model, plan).reshape(len(basis), -1)
    rows, _ = jax.jit(Simulation.condition)(simulation, model, fields, basis[:, -16:].reshape(-1, 2, 8))
    rows = np.asarray(rows, float).reshape(len(basis), -1)
    np.testing.assert_allclose(rows.T @ rows, dense(fbf(0.7), NODES, POINTS, VALUES)[1], atol=1e-4)


@pytest.mark.slow
def test_a_gap_in_a_long_path_is_a_brownian_bridge():
    path = np.sin(np.arange(6000.0))
    path[3001:3010] = np.nan
    samples = np.asarray(jf.sample_conditional(KEY, jf.FBF(0.5), jf.Grid(6000), path, n=400))
    assert (samples[:, :3001] == path[:3001].astype(np.float32)).all()
    standard = (samples[:, 3005] - (path[3000] + path[3010]) / 2) / np.sqrt(2.5)
    assert abs(standard.mean()) < 4 / np.sqrt(400)
    assert abs(standard.var() - 1) < 4 * np.sqrt(2 / 400)


@pytest.mark.thorough
def test_gradients_in_the_model_the_values_and_the_noise(float64):
    def total(tree):
        result = jf.krige(tree[0], GRID, tree[1], points=POINTS, nugget=tree[2])
        return (result.mean**2 + result.variance).sum()

    assert_gradient_matches_differences(total, (jf.FBF(0.6), VALUES, 0.1))


@pytest.mark.slow
def test_jit_vmap_and_grad_of_a_sample_in_float32():
    def total(hurst):
        return jf.sample_conditional(KEY, jf.FBF(hurst), GRID, VALUES, points=POINTS).sum()

    chex.clear_trace_counter()
    batch = jax.jit(jax.vmap(jax.value_and_grad(chex.assert_max_traces(total, n=1))))
    totals, slopes = batch(jnp.array([0.59, 0.6, 0.61]))
    np.testing.assert_allclose(slopes[1], (totals[2] - totals[0]) / 0.02, rtol=5e-3)
    np.testing.assert_array_equal(np.isnan(batch(jnp.array([0.5, 1.5, 0.2]))[0]), [False, True, False])


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (VALUES, {}, r"values must have the shape \(7, 6\)"),
        (np.full(8, np.nan), {"points": POINTS}, "all are missing"),
        (VALUES, {"points": POINTS[:, :1]}, r"points must have shape \(n, 2\)"),
        (VALUES, {"points": POINTS, "nugget": -1.0}, "nugget must be in"),
        (VALUES, {"points": POINTS, "mean": np.inf}, "mean must be finite"),
        (VALUES, {"points": POINTS[[0] * 8]}, "values differ at the repeated point"),
        (VALUES, {"points": POINTS, "drift": 3}, "cannot determine the drift"),
        (VALUES, {"points": POINTS, "drift": np.ones(GRID.shape)}, "give a pair"),
        (np.ones(7), {"operator": lambda field: (field**2).sum(1)}, "must be linear"),
        (np.ones(7), {"operator": lambda field: field.sum(1) + 1}, "must be linear"),
        (np.ones(7), {"operator": lambda field: field.sum(0)}, r"the values' shape \(7,\); it gives \(6,\)"),
        (VALUES, {"points": np.vstack([POINTS[:7], [0, 0]]), "mean": 0.0}, "has no variance"),
    ],
)
def test_bad_observations(values, options, message):
    with pytest.raises(ValueError, match=message):
        jf.krige(jf.FBF(0.9), GRID, values, **options)


def test_only_gaussian_fields_are_simulated():
    with pytest.raises(TypeError, match="must be Gaussian"):
        jf.sample_conditional(KEY, jf.FractionalPoisson(0.3), GRID, VALUES, points=POINTS)


def test_a_measurement_brings_its_own_points():
    measured = jf.Measurement(np.asarray(VALUES, float), None, points=np.asarray(POINTS, float))
    expected = jf.krige(jf.FBF(0.7), GRID, VALUES, points=POINTS)
    np.testing.assert_array_equal(jf.krige(jf.FBF(0.7), GRID, measured).mean, expected.mean)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        jf.SelfAffine(0.5, 1 / (6 * np.pi), roll_off=6 * np.pi),
        pytest.param(
            jf.Spectral(lambda k: 9 / (2 * np.pi) * (1 + 9 * (k * k).sum(-1)) ** -1.5), marks=pytest.mark.slow
        ),
    ],
    ids=["SelfAffine", "Spectral"],
)
def test_a_model_that_is_given_by_its_density(model):
    # Both densities are that of the covariance exp(−r / 3).
    mean, covariance = dense(lambda x, y: np.exp(-cdist(x, y) / 3), NODES, POINTS, VALUES)
    assert_matches(jf.krige(model, GRID, VALUES, points=POINTS), (mean, covariance), 1e-3)
    samples = np.asarray(jf.sample_conditional(KEY, model, GRID, VALUES, points=POINTS, n=2000), float).reshape(
        2000, -1
    )
    variance = np.abs(np.diag(covariance))
    assert (np.abs(samples.mean(0) - mean) < 4.5 * np.sqrt(variance / 2000) + 1e-6).all()
    assert (np.abs(samples.var(0) - variance) < 4.5 * variance * np.sqrt(2 / 2000) + 1e-9).all()


def test_an_ill_conditioned_system_is_noticed_and_a_nugget_mends_it():
    points = np.vstack([POINTS[:7], POINTS[6] + 1e-6])
    with pytest.warns(FieldWarning, match="Give a nugget") as caught:
        jf.krige(jf.Gaussian(2.0), GRID, VALUES, points=points)
    assert caught[0].message.kind == "ill-conditioned"
    # Warnings are errors here, so the rest are quiet: smooth values at the same points, and clean draws.
    jf.krige(jf.Gaussian(2.0), GRID, np.sin(points[:, 0] / 2), points=points)
    factor = np.linalg.cholesky(np.exp(-cdist(POINTS, POINTS, "sqeuclidean") / 8))
    for normals in np.random.default_rng(3).normal(size=(100, 8)):
        jf.krige(jf.Gaussian(2.0), GRID, factor @ normals, points=POINTS)
    assert np.abs(jf.krige(jf.Gaussian(2.0), GRID, VALUES, points=points, nugget=0.5).mean).max() < 3


def test_results_and_plans_are_ordinary_objects():
    result = jf.krige(jf.FBF(0.7), GRID, VALUES, points=POINTS)
    turned = jf.OperatorScaling((0.3, 0.5), 0.6, angle=0.4)
    plans = [
        jf.plan(jf.FBF(0.7), POINTS),
        jf.plan(jf.Exponential(), POINTS, method="lines"),
        jf.plan(turned, GRID, method="turned"),
        jf.plan(jf.FBF(0.7), jf.Grid((3, 3, 3))),
        *(jf.plan(model, GRID) for model in (jf.Exponential(), jf.BrownianSheet(), jf.FractionalPoisson(0.3))),
        jf.plan(jf.OperatorScaling((0.3, 0.5), 0.6), GRID),
    ]
    for original in (result, turned, *plans):
        for copied in (pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
            chex.assert_trees_all_equal(copied, original)
            assert repr(copied) == repr(original)
    copied = pickle.loads(pickle.dumps(plans[0]))
    np.testing.assert_array_equal(jf.sample(KEY, jf.FBF(0.7), copied), jf.sample(KEY, jf.FBF(0.7), plans[0]))
