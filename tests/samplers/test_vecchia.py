import jax
import numpy as np
import pytest

import jaxfields as jf
from tests.fitting import exact
from tests.laws import assert_gradient_matches_differences


def factor_of(model, where):
    plan = jf.plan(model, where, method="vecchia")
    assert plan.noise_size <= plan.domain.size + 1
    return np.asarray(jf.from_noise(np.eye(plan.noise_size), model, plan), float).reshape(plan.noise_size, -1)


def pinned_fbf(points, hurst):
    halves = np.linalg.norm(points, axis=1) ** (2 * hurst) / 2
    return halves[:, None] + halves + exact.fbf_covariance(points, hurst)


SITES = exact.sites((6, 5), (1.0, 0.5))
REPEATED = np.random.default_rng(0).random((20, 3))[[*range(20), 3]]


@pytest.mark.parametrize(
    ("model", "where", "covariance"),
    [
        (jf.FBF(0.8), jf.Grid((6, 5), (1.0, 0.5)), pinned_fbf(SITES, 0.8)),
        (jf.FBF(0.3), REPEATED, pinned_fbf(REPEATED, 0.3)),
        (jf.Exponential(2.0), SITES, np.exp(2 * exact.fbf_covariance(SITES, 0.5) / 2.0)),
        (jf.BrownianSheet(), jf.Grid((6, 5), (1.0, 0.5)), np.minimum(SITES[:, None], SITES).prod(-1)),
    ],
)
def test_on_fewer_sites_than_neighbours_the_law_is_exact(model, where, covariance):
    factor = factor_of(model, where)
    np.testing.assert_allclose(factor.T @ factor, covariance, atol=1e-4 * covariance.max())


def test_the_variance_of_every_increment_is_near_the_model_s(precision):
    factor = factor_of(jf.FBF(0.9), jf.Grid((24, 24), origin=3.0))
    covariance = factor.T @ factor
    found = (np.diag(covariance)[:, None] + np.diag(covariance)) / 2 - covariance
    np.testing.assert_allclose(found, -exact.fbf_covariance(exact.sites((24, 24)), 0.9), rtol=0.01)


@pytest.mark.thorough
def test_gradients(float64):
    plan = jf.plan(jf.FBF(0.5), jf.Grid((9, 8)), method="vecchia")
    noise = jf.noise(jax.random.key(0), plan)
    assert_gradient_matches_differences(
        lambda vector: jf.from_noise(noise, jf.FBF(vector[0], vector[1]), plan).std(), np.array([0.6, 1.2]), step=1e-4
    )


def test_it_is_never_chosen_unasked_and_claims_no_variogram():
    with pytest.raises(ValueError, match="past its limit"):
        jf.plan(jf.Nonstationary(lambda x, y: (x * y).sum(-1)), jf.Grid((80, 80)))
    with pytest.raises(ValueError, match="cannot hold a tolerance"):
        jf.plan(jf.FBF(0.5), jf.Grid(9), method="vecchia", tolerance=0.01)
    with pytest.raises(ValueError, match="has no variogram"):
        jf.simulated_variogram(jf.FBF(0.5), jf.plan(jf.FBF(0.5), jf.Grid(9), method="vecchia"), [[1.0]])
