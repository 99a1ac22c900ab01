"""Drift, operators, large images and mapped fields, each against a dense formula in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from scipy.spatial.distance import cdist

import jaxfields as jf
from jaxfields.conditioning import routes, solver
from jaxfields.conditioning.lattice import images
from jaxfields.numerics.notices import FieldWarning
from tests.conditioning.test_conditioning import GRID, KEY, NODES, POINTS, VALUES, assert_matches, dense, fbf
from tests.laws import assert_gradient_matches_differences


def general(covariance, matrix, values, noise, terms):
    """The posterior of x given ``matrix · x + noise``, where x has a trend in ``terms`` with a flat prior."""
    seen, count = matrix @ terms, terms.shape[1]
    system = matrix @ covariance @ matrix.T + noise * np.eye(len(matrix))
    right = np.vstack([matrix @ covariance, terms.T])
    weights = np.linalg.solve(np.block([[system, seen], [seen.T, np.zeros((count, count))]]), right)
    return values @ weights[: len(values)], covariance - weights.T @ right


def drawn(covariance, seed=0):
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance))) @ np.random.default_rng(seed).normal(
        size=len(covariance)
    )


def assert_samples_match(samples, mean, covariance):
    samples, variance = np.reshape(samples, (len(samples), -1)), np.abs(np.diag(covariance))
    assert (np.abs(samples.mean(0) - mean) < 4.5 * np.sqrt(variance / len(samples)) + 1e-4).all()
    assert (np.abs(samples.var(0) - variance) < 4.5 * variance * np.sqrt(2 / len(samples)) + 1e-4).all()


def bump(points):
    return np.sin(points[:, :1])


@pytest.mark.parametrize(
    ("drift", "terms"),
    [(1, lambda x: x), (bump, bump), ((bump(POINTS)[:, 0], bump(NODES).reshape(GRID.shape)), bump)],
    ids=["degree", "function", "arrays"],
)
def test_a_drift(drift, terms):
    sites = np.vstack([NODES, POINTS])
    trend = np.column_stack([np.ones(len(sites)), terms(sites)])
    mean, covariance = general(fbf(0.7)(sites, sites), np.eye(len(sites))[42:], VALUES, 0.1, trend)
    result = jf.krige(jf.FBF(0.7), GRID, VALUES, points=POINTS, nugget=0.1, drift=drift)
    assert_matches(result, (mean[:42], covariance[:42, :42]), 1e-4)


@pytest.mark.thorough
def test_projections(precision):
    def project(field):
        return jnp.concatenate([field.sum(0), field.sum(1)])

    matrix = np.vstack([np.tile(np.eye(6), 7), np.repeat(np.eye(7), 6, 1)])
    values, options = matrix @ drawn(fbf(0.7)(NODES, NODES)), {"operator": project, "nugget": 0.01}
    expected = general(fbf(0.7)(NODES, NODES), matrix, values, 0.01, np.ones((42, 1)))
    assert_matches(jf.krige(jf.FBF(0.7), GRID, values, **options), expected, 1e-4)
    assert_samples_match(jf.sample_conditional(KEY, jf.FBF(0.7), GRID, values, n=2000, **options), *expected)


@pytest.mark.thorough
def test_a_large_operator_problem(monkeypatch):
    monkeypatch.setattr(routes, "MAX_DENSE", 10)
    grid = jf.Grid((32, 32))
    nodes = grid.points().reshape(-1, 2) + 1
    matrix = np.kron(*[np.repeat(np.eye(16), 2, 1) / 2] * 2)
    noise = np.linspace(0.01, 0.1, 256)
    values = matrix @ drawn(fbf(0.6)(nodes, nodes)) + np.sqrt(noise) * np.random.default_rng(1).normal(size=256)
    mean, covariance = general(fbf(0.6)(nodes, nodes), matrix, values, noise, np.ones((1024, 1)))
    result = jf.krige(
        jf.FBF(0.6), grid, values, nugget=noise, operator=lambda x: x.reshape(16, 2, 16, 2).mean((1, 3)).ravel()
    )
    assert np.sqrt(np.mean((result.mean.ravel() - mean) ** 2 / np.diag(covariance))) < 0.05
    assert np.std(np.log(result.variance.ravel() / np.diag(covariance))) < 0.2
    assert result.variance.mean() == pytest.approx(np.diag(covariance).mean(), rel=0.05)


@pytest.fixture
def on_torus(monkeypatch):
    monkeypatch.setattr(routes, "MAX_DENSE", 0)
    monkeypatch.setattr(routes, "_FEW_TARGETS", 0)


def holed(size=40, hurst=0.7):
    grid = jf.Grid((size, size), (1.0, 0.7))
    nodes = grid.points().reshape(-1, 2) + 1
    smooth = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=grid.shape), 2)
    return grid, nodes, drawn(fbf(hurst)(nodes, nodes)).reshape(grid.shape), smooth < np.quantile(smooth, 0.8)


@pytest.mark.parametrize("noise", [0.0, pytest.param(0.5, marks=pytest.mark.thorough)])
def test_a_large_image(on_torus, noise):
    grid, nodes, image, known = holed()
    image = image + np.sqrt(noise) * np.random.default_rng(2).normal(size=grid.shape)
    wanted = ~known.ravel() | (noise > 0)
    mean, covariance = dense(fbf(0.7), nodes[wanted], nodes[known.ravel()], image[known], noise)
    result = jf.krige(jf.FBF(0.7), grid, np.where(known, image, np.nan), nugget=noise)
    assert np.sqrt(np.mean((result.mean.ravel()[wanted] - mean) ** 2 / np.diag(covariance))) < 0.1
    ratios = np.log(result.variance.ravel()[wanted] / np.diag(covariance))
    assert abs(ratios.mean()) < 0.06
    assert ratios.std() < 0.15
    if noise:
        samples = jf.sample_conditional(KEY, jf.FBF(0.7), grid, image, mask=known, nugget=noise, n=50)
        scaled = (np.reshape(samples, (50, -1)) - mean) ** 2 / np.diag(covariance)
        assert abs(scaled.mean() - 1) < 4 * scaled.mean(1).std() / np.sqrt(50) + 0.01
    else:
        np.testing.assert_allclose(result.mean[known], image[known], atol=1e-4)
        assert not result.variance[known].any()


@pytest.mark.slow
def test_gradients_of_a_traced_image_are_implicit(monkeypatch, on_torus, float64):
    monkeypatch.setattr(images, "_MOST_DRAWS", 1)
    grid, _, image, known = holed(12)

    @jax.jit
    def total(tree):
        result = jf.krige(tree[0], grid, tree[1] * image, mask=known, nugget=tree[2])
        return (result.mean**2).mean() + result.variance.mean()

    # The jitter's unit is held fixed, which leaves a relative 1e-3.
    assert_gradient_matches_differences(total, (jf.FBF(0.6), np.float64(1.0), np.float64(0.3)), step=1e-3, rtol=3e-3)


@pytest.mark.thorough
def test_a_solve_that_did_not_converge_says_so(monkeypatch, on_torus):
    monkeypatch.setattr(solver, "MOST_STEPS", 2)
    grid, _, image, known = holed(22)  # a shape of its own, so that the limit is compiled into no other test
    with pytest.warns(FieldWarning, match="did not converge"):
        jf.krige(jf.FBF(0.7), grid, image, mask=known)
    assert np.isnan(jax.jit(lambda values: jf.krige(jf.FBF(0.7), grid, values, mask=known).mean)(image)).all()


@pytest.mark.thorough
def test_a_log_normal_field_is_drawn_at_points_and_conditioned():
    sigma = 0.5
    model = jf.Mapped(jf.Exponential(3.0), jf.LogNormal(sigma))
    scale = 1 / np.sqrt(np.expm1(sigma**2) * np.exp(sigma**2))  # the field's standard deviation is 1

    def exponential(x, y):
        return np.exp(-cdist(x, y) / 3)

    assert_samples_match(np.log(jf.sample(KEY, model, POINTS, n=3000) / scale) / sigma, 0, exponential(POINTS, POINTS))
    mean, covariance = dense(exponential, NODES, POINTS, VALUES, mean=0)
    variance, values = sigma**2 * np.abs(np.diag(covariance)), scale * np.exp(sigma * VALUES)
    result, expected = jf.krige(model, GRID, values, points=POINTS), scale * np.exp(sigma * mean + variance / 2)
    np.testing.assert_allclose(result.mean.ravel(), expected, rtol=1e-3)
    np.testing.assert_allclose(result.variance.ravel(), expected**2 * np.expm1(variance), rtol=3e-3, atol=1e-5)
    samples = jf.sample_conditional(KEY, model, GRID, values, points=POINTS, n=2000)
    assert_samples_match(np.log(samples / scale) / sigma, mean, covariance)
    with pytest.raises(ValueError, match="within the range"):
        jf.krige(model, GRID, -values, points=POINTS)
    with pytest.raises(ValueError, match="must be stationary"):
        jf.sample(KEY, jf.Mapped(jf.FBF(0.5), jf.LogNormal(sigma)), POINTS)


@pytest.mark.thorough
def test_an_operator_may_close_over_a_traced_value():
    def total(gain):
        return jf.krige(jf.FBF(0.7), GRID, VALUES[:7], operator=lambda field: gain * field.sum(1)).mean.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(2.0)
    np.testing.assert_allclose([value, slope], [VALUES[:7].sum() / 2, -VALUES[:7].sum() / 4], rtol=1e-3)
