import jax
import numpy as np
import pytest

from jaxfields.numerics.fourier import torus_field
from jaxfields.numerics.white_noise import ArrayNoise


@pytest.mark.parametrize("torus", [(7,), (4, 5), (5, 6), (3, 4, 3)])
def test_a_torus_of_any_size_has_the_covariance_of_its_spectrum(torus):
    spectrum = np.abs(np.fft.rfftn(np.random.default_rng(0).normal(size=torus))) ** 2 / np.prod(torus) ** 2
    draw = jax.vmap(lambda values: torus_field(np.sqrt(spectrum), ArrayNoise(values), 0, torus).ravel())
    jacobian = np.asarray(jax.jit(draw)(np.eye(2 * spectrum.size, dtype=np.float32)))
    expected = np.fft.irfftn(spectrum, torus, range(len(torus))).ravel() * np.prod(torus)
    np.testing.assert_allclose(jacobian[:, 0] @ jacobian, expected, atol=1e-5)
