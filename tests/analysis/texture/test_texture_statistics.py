import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxfields as jf
from jaxfields.numerics.scattering.covariances import scattering, wavelets
from jaxfields.numerics.scattering.increments import DIRECTIONS, increment_statistics, octave_stencil
from jaxfields.workflows.gaussianity import gaussianity

NOISE = np.random.default_rng(0).normal(size=2**14)


def test_structure_functions_of_a_walk_have_their_closed_form():
    found = jf.structure_functions(3 * NOISE.cumsum(), orders=(1, 2), spacing=0.5, octaves=3)
    variances = 9 * 2 * np.array([1, 2, 4])
    np.testing.assert_allclose(found.lags, [[0.5, 1, 2]])
    expected = np.stack([(2 * variances / np.pi) ** 0.5, variances], -1)
    np.testing.assert_allclose(found.values[0], expected, rtol=4 * (2 * 4 / len(NOISE)) ** 0.5)
    assert (np.abs(found.skewness) < 4 * found.skewness_stderr).all()
    assert (np.abs(found.kurtosis - 3) < 4 * found.kurtosis_stderr).all()


def test_the_verdict_names_the_match_that_is_needed():
    smooth = scipy.ndimage.gaussian_filter(NOISE.reshape(128, 128), 1.0)
    bursts = np.diff(np.random.default_rng(1).standard_t(3, size=(129, 128)), axis=0).cumsum(0).cumsum(1)
    assert gaussianity(smooth).match == "spectrum"
    assert gaussianity(np.exp(2 * smooth)).match == "histogram"
    assert gaussianity(bursts).match == "texture"


def test_increment_levels_are_those_of_the_known_second_differences(precision):
    image = NOISE[: 40 * 37].reshape(40, 37).cumsum(0)
    image[5:9, 20:30] = np.nan
    levels, _ = jax.jit(increment_statistics, static_argnums=1)(np.nan_to_num(image), 4, 1.0 * ~np.isnan(image))
    parts = [octave_stencil(image, octave, way) for octave in range(5) for way in DIRECTIONS[2]]
    expected = [np.log(np.nanmean((a - 2 * b + c) ** 2)) / 2 for a, b, c in parts]
    np.testing.assert_allclose(levels.ravel(), expected, atol=1e-5 if precision == "float32" else 1e-12)


def test_the_sampler_and_the_measurement_see_the_same_statistics():
    """One works by Parseval's theorem, and the other point by point."""

    @jax.jit
    def both(image):
        arguments = jnp.fft.rfftn(image, norm="forward"), image.shape, wavelets(image.shape, 2)
        return scattering(*arguments)[1][1], scattering(*arguments, jnp.ones_like(image))[1][1]

    np.testing.assert_allclose(*both(np.exp(NOISE[:768].reshape(32, 24))), atol=1e-4)


def test_gaussian_envelopes_are_rayleigh_whatever_the_holes_units_and_tilt():
    holed = 1e-9 * NOISE + 1e-11 * np.arange(len(NOISE))
    holed[np.arange(len(NOISE)) % 1024 < 200] = np.nan
    whole, found = (jf.scattering_covariances(data, octaves=1) for data in (NOISE, holed))
    error = 4 * (4 / len(NOISE)) ** 0.5 / 2
    np.testing.assert_allclose(found.covariances[0], [np.pi**0.5 / 2, 1 - np.pi / 4], atol=error)
    np.testing.assert_allclose(found.band_levels - np.log(1e-9), whole.band_levels, atol=error)
    np.testing.assert_allclose(found.increment_levels, np.log(6**0.5 * 1e-9), atol=error)


def test_scattering_is_differentiable(float64):
    """The bands' rms is homogeneous of degree 1, so Euler's theorem gives its slope along the data."""
    slope = jax.jit(jax.grad(lambda data: jf.scattering_covariances(data, octaves=1).band_levels.sum()))(NOISE[:64])
    assert slope @ NOISE[:64] == pytest.approx(1, rel=1e-6)
