import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxfields.numerics.fourier import torus_field
from jaxfields.numerics.white_noise import ArrayNoise, KeyNoise, key_words, threefry


@jax.jit
def normals(key, index):
    return KeyNoise(key_words(key), index).normals(0, (200_000,))


def test_the_hash_is_jax_s_threefry():
    words, counters = jnp.array([0x13198A2E, 0x03707344], np.uint32), jnp.arange(64, dtype=np.uint32) * 77777
    ours = jnp.concatenate(jax.jit(threefry)(words, counters[:32], counters[32:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(words, counters))


@pytest.mark.parametrize("implementation", ["threefry2x32", "rbg"])
def test_noise_is_independent_standard_normal(implementation):
    key = jax.random.key(0, impl=implementation)
    first, second = (np.asarray(normals(key, np.uint32(index)), float) for index in (0, 1))
    assert scipy.stats.kstest(first, "norm").pvalue > 1e-4
    real, imaginary = first.reshape(2, -1)
    for a, b in [(first, second), (first[1:], first[:-1]), (real, imaginary), (real**2, imaginary**2)]:
        assert abs(np.corrcoef(a, b)[0, 1]) < 4.5 / np.sqrt(len(a))


def test_both_precisions_draw_the_same_numbers():
    single = normals(jax.random.key(1), np.uint32(0))
    with jax.enable_x64(True):
        double = normals(jax.random.key(1), np.uint32(0))
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, np.asarray(double), atol=3e-4)


@pytest.mark.parametrize("torus", [(6,), (5, 4), (4, 3, 4)])
def test_a_torus_field_has_the_covariance_of_its_spectrum(torus, float64):
    spectrum = np.abs(np.fft.fftn(np.random.default_rng(0).normal(size=torus))) ** 2
    amplitudes = np.sqrt(spectrum[..., : torus[-1] // 2 + 1])
    draw = jax.jit(jax.jacfwd(lambda values: torus_field(amplitudes, ArrayNoise(values), 0, torus).ravel()))
    jacobian = np.asarray(draw(jnp.zeros(2 * amplitudes.size)))
    expected = np.fft.ifftn(spectrum).real.ravel() * spectrum.size
    np.testing.assert_allclose((jacobian @ jacobian.T)[0], expected, atol=1e-9)
