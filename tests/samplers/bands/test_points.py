import chex
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.domains import Points
from jaxfields.numerics.white_noise import KeyNoise, key_words
from jaxfields.samplers.bands.rays import Rays
from jaxfields.samplers.bands.sites import find_lattice
from tests.laws import (
    assert_gradient_matches_differences,
    cone_variogram,
    model_covariance,
    pair_lags,
    pair_variogram,
    sampler_covariance,
)

KEY = jax.random.key(0)
REAL = np.random.default_rng(0).random((10, 2))
SHEARED = jf.Grid((4, 3)).points() @ np.array([[1.0, 0.3], [0.0, 1.0]])


def pseudo_polar(size):
    radius, slope = np.mgrid[-size // 2 : size // 2 + 1, -size // 2 : size // 2 + 1] / size
    half = np.stack([radius, 2 * radius * slope], axis=-1)
    return np.concatenate([half, half[..., ::-1]])


def band_terms(model, plan, lags):
    """Each band's projection of the lags, exponent and weight, in float64."""
    hurst, weights = (np.asarray(part, float) for part in plan.weights(model))
    projections = np.abs(lags @ np.asarray(plan.directions.units, float))
    return np.where(projections < 1e-6, 0, projections), 2 * hurst, weights / 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "where", "gap", "x64"),
    [
        (jf.AFBF(jf.Fourier(0.5, cos=[0.2])), pseudo_polar(4), 0.3, False),
        pytest.param(jf.Elementary(0.3, 1.5, 0.4), SHEARED, 0.2, True, marks=pytest.mark.slow),
        (jf.AFBF3D(0.3, lambda u: u[:, 0] ** 2), jf.Grid((2, 3, 2), spacing=(1, 0.5, 2)), 0.5, False),
    ],
    ids=["pseudo-polar", "sheared", "volume"],
)
def test_rational_points_are_read_exactly(model, where, gap, x64):
    with jax.enable_x64(x64):
        plan = jf.plan(model, where, precision=gap)
        assert "read exactly" in repr(plan)
        covariance = sampler_covariance(model, plan)
        projections, exponents, weights = band_terms(model, plan, pair_lags(plan))
    expected = projections**exponents @ weights
    np.testing.assert_allclose(pair_variogram(covariance), expected, rtol=1e-9 if x64 else 1e-4, atol=1e-12)
    assert np.diag(covariance).min() == 0


@pytest.mark.thorough
def test_real_points_obey_the_bound_and_are_pinned_at_the_origin():
    model = jf.FBF(0.3)
    plan = jf.plan(model, REAL, precision=0.1)
    covariance = sampler_covariance(model, plan)
    got = pair_variogram(covariance)
    projections, exponents, weights = band_terms(model, plan, pair_lags(plan))
    assert (got <= (projections + plan.step) ** exponents @ weights).all()
    assert (got >= np.maximum(projections - plan.step, 0) ** exponents @ weights).all()
    # The planner trusts this formula for the rounded field.
    coordinates = jnp.stack(plan.coordinates, axis=1)
    pairs = jnp.repeat(coordinates, 10, axis=0), jnp.tile(coordinates, (10, 1))
    np.testing.assert_allclose(got.ravel(), plan.rays.pair_variogram(*plan.weights(model), *pairs), atol=1e-5)
    np.testing.assert_allclose(covariance, model_covariance(model, plan), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_auto_keeps_near_neighbours_rough_on_many_points(hurst):
    points, model = np.random.default_rng(1).random((4000, 2)), jf.Elementary(hurst, 1.0, 0.6)
    points[1::2] = points[::2] + 0.008 * np.exp(7j * points[::2, :1]).view(float)
    plan = jf.plan(model, points)
    assert plan.method == "bands"
    coordinates = jnp.stack(plan.coordinates, axis=1)
    got = jax.jit(Rays.pair_variogram)(plan.rays, *plan.weights(model), coordinates[::2], coordinates[1::2])
    errors = np.abs(np.asarray(got) / cone_variogram(hurst, 0.4, 1.6, points[::2] - points[1::2]) - 1)
    # The planner checks about a thousand near pairs, so about one in a thousand others may pass the tolerance.
    assert np.mean(errors > 5e-3) < 0.005
    assert errors.max() < 1e-2
    assert jf.variogram_error(model, plan).mean < 1e-4


@pytest.mark.thorough
@pytest.mark.parametrize("model", [jf.FBF(0.2), jf.AFBF3D(0.2, lambda u: jnp.exp(3 * u[:, 2] ** 2))], ids=repr)
def test_volumes_meet_the_default_tolerance(model):
    plan = jf.plan(model, jf.Grid((12, 12, 12)), method="bands", tolerance=5e-3)
    assert 0 < jf.variogram_error(model, plan).max < 5e-3


@pytest.mark.slow
def test_real_points_in_a_volume_have_the_models_increments():
    points, model = np.random.default_rng(0).random((2000, 3)) + 1e4, jf.AFBF3D(0.4, lambda u: 0.1 + u[:, 2] ** 2)
    increments = np.diff(np.asarray(jf.sample(KEY, model, points, n=100), float))
    ratios = (increments**2 / 2 / np.asarray(model.variogram(np.diff(points, axis=0)))).mean(1)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10


@hypothesis.given(steps=st.integers(1, 5000), scale=st.floats(1e-6, 1e6), shift=st.floats(-100, 100))
def test_a_lattice_is_found_whatever_its_units(steps, scale, shift):
    indices = np.vstack([np.random.default_rng(steps).integers(steps + 1, size=(20, 2)), [0, 0], [1, 1]])
    lattice = find_lattice(Points((indices + shift) * [scale, 1.0]))
    np.testing.assert_array_equal(np.stack(lattice.indices, axis=1), indices)
    np.testing.assert_allclose(lattice.spacing, [scale, 1.0])


@pytest.mark.thorough
def test_gradient(float64):
    plan = jf.plan(jf.FBF(0.3), REAL, precision=0.4)
    assert_gradient_matches_differences(lambda model: (jf.sample(KEY, model, plan) ** 2).sum(), jf.FBF(0.3))


@pytest.mark.slow
def test_traced_points_and_parameters_do_not_retrace():
    plan = jf.plan(jf.FBF(0.3), REAL, precision=0.4)

    def read(model, coordinates):
        noise = KeyNoise(key_words(KEY), jnp.uint32(0))
        return plan.rays.sum(*plan.prepare_unpinned(model), noise, list(coordinates))

    chex.clear_trace_counter()
    read, coordinates = jax.jit(chex.assert_max_traces(read, n=1)), jnp.stack(plan.coordinates)
    field = read(jf.FBF(0.3), coordinates)
    moved = read(jf.FBF(0.3, 2.0), coordinates[:, ::-1].at[0, 0].set(5.0))
    assert np.isnan(moved[0])
    np.testing.assert_allclose(moved[1:], 2 * field[-2::-1], atol=1e-5)


def test_refusals():
    with pytest.raises(ValueError, match="above the tolerance"):
        jf.plan(jf.FBF(0.3), REAL, precision=0.4, tolerance=1e-4)
    with pytest.raises(ValueError, match="bands in 3-D, past the limit"):
        jf.plan(jf.FBF(0.3), jf.Grid((4, 4, 4)), precision=1e-3)
    with pytest.raises(ValueError, match="does not cover"):
        jf.sample(KEY, jf.FBF(0.3), jf.plan(jf.Elementary(0.3, 1.5, 0.4), SHEARED, precision=0.2))
