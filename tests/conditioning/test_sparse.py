"""The sparse posterior against dense formulas in NumPy, on problems small enough for those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxfields as jf
from benchmarks.accelerators import for_cuda
from jaxfields.conditioning import routes, solver
from jaxfields.conditioning.sparse import graph, posterior
from jaxfields.numerics import neighbours
from jaxfields.numerics.notices import FieldWarning
from tests.conditioning.test_conditioning import KEY, dense, fbf
from tests.conditioning.test_posterior import assert_samples_match, drawn, general, holed

RANDOM = np.random.default_rng(0)
POINTS, TARGETS = np.split(RANDOM.uniform(1, 20, (500, 2)), [400])


@pytest.fixture(autouse=True)
def sparse(monkeypatch):
    monkeypatch.setattr(routes, "MAX_DENSE", 0)


def assert_close(result, mean, covariance, chosen=slice(None)):
    variance = np.diag(covariance)
    misses = (np.ravel(result.mean)[chosen] - mean) / np.sqrt(variance)
    assert np.sqrt(np.mean(misses**2)) < 0.02
    assert np.abs(misses).max() < 0.15
    excess = np.ravel(result.variance)[chosen] / variance - 1
    assert np.sqrt(np.mean(excess**2)) < 0.02
    assert np.abs(excess).max() < 0.12


def scaled(xp, x, y):
    return (1 + x[..., 0] / 20) * (1 + y[..., 0] / 20) * xp.exp(-xp.sqrt(((x - y) ** 2).sum(-1)) / 3)


def test_scattered_values_with_no_noise_with_some_and_with_much():
    covariance = fbf(0.6)(POINTS, POINTS)
    for noise in (np.where(np.arange(400) % 2, 0.1, 0), np.full(400, 0.1), np.full(400, 100.0)):
        values = 1000 + drawn(covariance + np.diag(noise))
        result = jf.krige(jf.FBF(0.6), TARGETS, values, points=POINTS, nugget=noise)
        assert_close(result, *dense(fbf(0.6), TARGETS, POINTS, values, noise))


@pytest.mark.thorough
def test_samples_with_a_drift_and_repeated_points(precision):
    points = np.vstack([POINTS, POINTS[:20], TARGETS[:5]])
    sites = np.vstack([TARGETS + np.array([10, 0]), points])
    covariance = fbf(0.4)(sites, sites)
    values = drawn(covariance[100:, 100:] + 0.2 * np.eye(425)) + 3 * points[:, 0]
    mean, covariance = general(covariance, np.eye(525)[100:], values, 0.2, np.column_stack([np.ones(525), sites]))
    arguments, options = (jf.FBF(0.4), sites[:100], values), {"points": points, "nugget": 0.2, "drift": 1}
    assert_close(jf.krige(*arguments, **options), mean[:100], covariance[:100, :100])
    samples = jf.sample_conditional(KEY, *arguments, n=320, **options)
    assert samples.dtype == precision
    assert_samples_match(samples, mean[:100], covariance[:100, :100])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "covariance", "mean"),
    [
        (jf.Exponential(1.0), lambda x, y: np.exp(-cdist(x, y)), None),
        (jf.Exponential((1.0, 20.0)), lambda x, y: np.exp(-cdist(x / [1, 20], y / [1, 20])), 2.0),
        (jf.Nonstationary(lambda x, y: scaled(jnp, x, y)), lambda x, y: scaled(np, x[:, None], y[None]), None),
    ],
    ids=["an unknown mean far from the data", "stretched", "no variogram"],
)
def test_models_with_a_level(model, covariance, mean):
    values, targets = 2 + drawn(covariance(POINTS, POINTS)), 1.3 * TARGETS
    result = jf.krige(model, targets, values, points=POINTS, mean=mean)
    assert_close(result, *dense(covariance, targets, POINTS, values, mean=mean))


@pytest.mark.thorough
def test_a_hole_needs_only_the_data_that_nothing_screens(monkeypatch):
    monkeypatch.setattr(posterior, "_LEAST_DATA", 10)
    grid, nodes, image, _ = holed(48)
    hole = (np.abs(nodes - nodes[500]) < 4).all(1)
    assert len(graph.unscreened(nodes[~hole], nodes[hole], 10)) < 0.5 * grid.size
    result = jf.krige(jf.FBF(0.7), grid, image, mask=~hole.reshape(grid.shape))
    assert_close(result, *dense(fbf(0.7), nodes[hole], nodes[~hole], image.ravel()[~hole]), hole)
    assert (np.ravel(result.mean)[~hole] == image.ravel()[~hole].astype(np.float32)).all()
    assert not np.ravel(result.variance)[~hole].any()


@pytest.mark.thorough
def test_an_operator_with_a_drift():
    grid = jf.Grid((16, 16))
    nodes = grid.points().reshape(-1, 2) + 1
    matrix = np.kron(*[np.repeat(np.eye(8), 2, 1) / 2] * 2)
    values = matrix @ (drawn(fbf(0.6)(nodes, nodes)) + nodes[:, 1])
    expected = general(fbf(0.6)(nodes, nodes), matrix, values, 0.05, np.column_stack([np.ones(256), nodes]))
    options = {"nugget": 0.05, "drift": 1, "operator": lambda field: field.reshape(8, 2, 8, 2).mean((1, 3)).ravel()}
    assert_close(jf.krige(jf.FBF(0.6), grid, values, **options), *expected)


@pytest.mark.slow
def test_gradients_are_those_of_the_dense_formula():
    points, targets = POINTS[:60], TARGETS[:10]
    values = drawn(fbf(0.6)(points, points))

    def total(at):
        result = jf.krige(jf.FBF(at[0]), targets, at[1] * values, points=points, nugget=at[2])
        return (result.mean**2).mean() + 10 * result.variance.mean()

    def expected(at):
        mean, covariance = dense(fbf(at[0]), targets, points, at[1] * values, at[2])
        return (mean**2).mean() + 10 * np.diag(covariance).mean()

    at = np.array([0.6, 1.0, 0.3])
    slopes = [(expected(at + step) - expected(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(at), slopes, rtol=0.02)  # the variance is probed, not exact
    assert "cusolver" in for_cuda(total, at.astype(np.float32)).mlir_module()


@pytest.mark.thorough
def test_a_solve_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(solver, "MOST_STEPS", 1)
    with pytest.warns(FieldWarning, match="did not converge"):
        jf.krige(jf.FBF(0.7), TARGETS[:77], np.sin(POINTS[:, 0]), points=POINTS, nugget=1.0)


def test_every_neighbour_lies_in_an_earlier_stage():
    points = RANDOM.uniform(size=(3000, 2))
    near = neighbours.nearest_earlier(points[neighbours.coarse_to_fine(points)], np.arange(3000), 10)
    rows, stage = neighbours.stages(near), np.full(3000, -1)
    stage[rows] = np.arange(len(rows))[:, None]
    assert ((stage[near] < stage[:, None]) | (near == np.arange(3000)[:, None])).all()
    assert len(rows) < 600
