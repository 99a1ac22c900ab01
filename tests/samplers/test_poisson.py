import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import jaxfields as jf

KEY = jax.random.key(0)
DRAWS = 2000
PLANE = jf.Grid((3, 4), spacing=(1.0, 0.7), origin=(-1.0, 0.0))
DOMAINS = {
    "plane": PLANE,
    "far line": jf.Grid(6, origin=30.5),
    "points": np.array([[0.0, 0.0], [1.0, 0.3], [1.0, 0.3], [1.001, 0.3], [-2.0, 4.0]]),
}


def draw(model, where):
    return np.asarray(jf.sample(KEY, model, where, n=DRAWS), float).reshape(DRAWS, -1)


def assert_mean(samples, expected):
    errors = np.abs(samples.mean(0) - expected)
    assert (errors <= 4.5 * samples.std(0) / np.sqrt(len(samples))).all()


@pytest.mark.parametrize("hurst", [0.1, 0.4])
def test_variogram_is_half_the_mass_of_the_balls_that_separate_two_points(hurst):
    def one_sided_area(radius):  # of the centres that cover 0 but not a point at distance 1
        half = min(1, 1 / (2 * radius))
        return 2 * radius**2 * (np.arcsin(half) + half * np.sqrt(1 - half**2))

    for lag, measure in (([1.0], lambda radius: min(2 * radius, 1)), ([0.6, 0.8], one_sided_area)):

        def density(radius, lag=lag, measure=measure):
            return measure(radius) * radius ** (2 * hurst - len(lag) - 1)

        mass = sum(scipy.integrate.quad(density, *part)[0] for part in ((0, 0.5), (0.5, np.inf)))
        np.testing.assert_allclose(jf.FractionalPoisson(hurst, 3.0).variogram(lag), 3 * mass, rtol=1e-5)


# Near 0 most of the variance is from tiny balls, and near ½ from huge ones, so any truncation would show.
@pytest.mark.thorough
@pytest.mark.parametrize("hurst", [0.02, 0.25, 0.49, 0.5])
@pytest.mark.parametrize("name", DOMAINS)
def test_variogram_of_every_pair_and_of_the_origin(name, hurst):
    model = jf.FractionalPoisson(hurst, 0.5)
    plan = jf.plan(model, DOMAINS[name])
    points = np.pad(plan.domain.points().reshape(-1, plan.domain.ndim), ((0, 1), (0, 0)))
    fields = np.pad(draw(model, plan), ((0, 0), (0, 1)))
    assert_mean(fields, 0)
    assert_mean((fields[:, :, None] - fields[:, None]) ** 2 / 2, model.variogram(points[:, None] - points[None]))


@pytest.mark.slow
def test_variogram_off_the_nodes_in_float64(float64):
    model, grid = jf.FractionalPoisson(0.2), jf.Grid((3, 3), origin=(-0.9, -1.3))
    assert_mean(draw(model, grid) ** 2 / 2, model.variogram(grid.points()).ravel())


def test_half_spaces_are_the_limit_of_large_balls():
    for lag in ([2.0], [0.6, 0.8]):
        near = jf.FractionalPoisson(0.4999, 3 * (1 - 2 * 0.4999)).variogram(lag)
        np.testing.assert_allclose(jf.FractionalPoisson(0.5, 3.0).variogram(lag), near, rtol=2e-3)


def test_an_increment_is_a_difference_of_poisson_counts():
    model = jf.FractionalPoisson(0.3, 0.05)
    fields, mean = draw(model, PLANE), float(model.variogram([2.0, 2.1]))
    values = np.arange(-2, 3)
    assert_mean((fields[:, -1] - fields[:, 0])[:, None] == values, scipy.stats.skellam.pmf(values, mean, mean))


@pytest.mark.thorough
def test_high_intensity_gives_a_fractional_brownian_field():
    points = PLANE.points().reshape(-1, 2)
    away = points.any(axis=1)
    covariance = jf.FBF(0.3).covariance(points[away, None], points[None, away])

    def gaussian_p_value(intensity):
        model = jf.FractionalPoisson(0.3, intensity)
        fields = draw(model, PLANE)[:, away] / np.sqrt(2 * float(model.variogram([1.0, 0.0])))
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), fields.T)
        return scipy.stats.kstest((whitened**2).sum(0), scipy.stats.chi2(away.sum()).cdf).pvalue

    assert gaussian_p_value(0.02) < 1e-9
    assert gaussian_p_value(8.0) > 1e-4


@hypothesis.given(hurst=st.floats(0.01, 0.499), seed=st.integers(0, 2**31 - 1))
def test_values_are_whole_and_zero_at_the_origin(hurst, seed):
    field = np.asarray(jf.sample(jax.random.key(seed), jf.FractionalPoisson(hurst), PLANE))
    assert field[1, 0] == 0
    np.testing.assert_array_equal(field, np.round(field))


@pytest.mark.slow
def test_traced_parameters_and_batches():
    def sample(hurst, intensity):
        return jf.sample(KEY, jf.FractionalPoisson(hurst, intensity), PLANE)

    fields = jax.jit(jax.vmap(sample))(jnp.array([0.25, 0.6, 0.25]), jnp.array([0.5, 0.5, 1e20]))
    np.testing.assert_array_equal(fields[0].ravel(), draw(jf.FractionalPoisson(0.25, 0.5), PLANE)[0])
    assert np.isnan(fields[1:]).all()


def test_refusals():
    with pytest.raises(ValueError, match=r"hurst must be in \(0, 0.5\]"):
        jf.FractionalPoisson(0.6)
    with pytest.raises(ValueError, match="mean number of balls"):
        jf.sample(KEY, jf.FractionalPoisson(0.3, 1e9), PLANE)
    with pytest.raises(ValueError, match="methods that can: none"):
        jf.plan(jf.FractionalPoisson(0.3), jf.Grid((4, 4, 4)))
    with pytest.raises(TypeError, match="not a linear map"):
        jf.noise(KEY, jf.plan(jf.FractionalPoisson(0.3), PLANE))
