import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

import jaxfields as jf
from jaxfields.samplers.circulant import stein
from tests.laws import assert_gradient_matches_differences, model_covariance

KEY = jax.random.key(0)
GRID = jf.Grid((3, 4, 2), spacing=(1.0, 0.5, 2.0), origin=(-1, 0, 0))


def test_the_covariance_is_exact(precision):
    for model in (jf.FBF(0.05), jf.FBF(0.5, 2.0), jf.FBF(0.99)):
        plan = jf.plan(model, GRID, method="circulant")
        expected = model_covariance(model, plan)
        tolerance = 1e-5 if precision == "float32" else 1e-12
        columns = np.asarray(jf.from_noise(np.eye(plan.noise_size), model, plan), float).reshape(plan.noise_size, -1)
        np.testing.assert_allclose(columns.T @ columns, expected, atol=tolerance * expected.max())


@pytest.mark.parametrize(("radius", "largest"), stein.LARGEST_HURST.items())
def test_each_radius_is_positive_definite_up_to_its_index(float64, radius, largest):
    # In 3-D the spectral density has the sign of the sine transform of r·K(r). So this covers every grid.
    r = np.arange(1, 2**15) / 2**11
    for hurst in np.linspace(0.01, min(largest, 0.999), 12):
        density = scipy.fft.dst(r * np.asarray(stein.covariance(hurst, radius, r)), type=1)[:1000]
        assert density.min() > 0


def test_second_differences_are_right_in_float32():
    volumes = np.asarray(jf.sample(KEY, jf.FBF(0.95), jf.Grid((24, 24, 24)), 32), float)
    ratios = np.mean(np.diff(volumes, 2, 1) ** 2, axis=(1, 2, 3)) / (4 - 4**0.95)
    assert abs(ratios.mean() - 1) < 4 * ratios.std(ddof=1) / 32**0.5 < 0.02


def test_gradients(float64):
    assert_gradient_matches_differences(lambda model: jnp.sin(jf.sample(KEY, model, GRID)).sum(), jf.FBF(0.8))


def test_a_large_volume_gets_the_least_torus_for_its_index():
    grid = jf.Grid((128, 128, 128))
    rough, smooth = (jf.plan(jf.FBF(hurst), grid, method="circulant") for hurst in (0.4, 0.95))
    assert rough.noise_size < smooth.noise_size / 2
    with pytest.raises(ValueError, match=r"hurst must be at most 0\.5 for this plan; got 0\.95"):
        jf.sample(KEY, jf.FBF(0.95), rough)
    with pytest.raises(ValueError, match=r"nearest that works here is hurst=0\.75"):
        jf.plan(jf.FBF(0.95), jf.Grid((192, 192, 192)), method="circulant")


def test_a_traced_index_beyond_the_radius_gives_nan():
    small = stein._plan(jf.Grid((4, 4, 4)), 1.0)
    draw = jax.jit(lambda hurst: jf.sample(KEY, jf.FBF(hurst), small))
    assert np.isfinite(draw(0.5)).all()
    assert np.isnan(draw(0.9)).all()
