import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, flat_points, model_covariance, sampler_covariance


@pytest.mark.thorough
def test_the_brownian_sheet_has_a_product_of_minima():
    model = jf.BrownianSheet(scale=2.0)
    plan = jf.plan(model, jf.Grid((3, 3, 3), spacing=(1.0, 0.5, 2.0)))
    points = flat_points(plan)
    expected = 4 * np.minimum(points[:, None], points[None]).prod(axis=-1)
    np.testing.assert_allclose(model_covariance(model, plan), expected, atol=1e-4)
    np.testing.assert_allclose(sampler_covariance(model, plan), expected, atol=1e-4)


@pytest.mark.thorough
def test_the_covariance_is_exact_around_and_off_the_origin(float64):
    model = jf.BrownianSheet((0.2, 0.9), 2.0)
    plan = jf.plan(model, jf.Grid((5, 6), spacing=0.5, origin=(-1.0, 0.3)))
    np.testing.assert_allclose(sampler_covariance(model, plan), model_covariance(model, plan), atol=1e-10)


def test_gradients(float64):
    key, grid = jax.random.key(0), jf.Grid((4, 4))
    assert_gradient_matches_differences(lambda model: jnp.sin(jf.sample(key, model, grid)).sum(), jf.BrownianSheet(0.7))


def test_bad_values_are_named():
    with pytest.raises(ValueError, match="hurst must be in"):
        jf.BrownianSheet((0.5, 1.0))
    with pytest.raises(ValueError, match="lives in 2-D"):
        jf.plan(jf.BrownianSheet((0.5, 0.3)), jf.Grid(8))
