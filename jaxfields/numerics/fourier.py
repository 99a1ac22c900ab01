"""FFT sizes, and Gaussian fields on a torus."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import ArrayLike

from jaxfields.numerics.white_noise import Noise


def fast_even_size(least: float) -> int:
    """The smallest even 5-smooth integer that is at least ``least``."""
    return 2 * scipy.fft.next_fast_len(max(1, math.ceil(least / 2)), real=True)


def half_spectrum_shape(torus: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of ``rfftn`` on a torus."""
    return (*torus[:-1], torus[-1] // 2 + 1)


def torus_field(amplitudes: jax.Array, noise: Noise, start: ArrayLike, torus: tuple[int, ...]) -> jax.Array:
    """The real field with covariance ``Σ_ω amplitudes(ω)² e^{iω·x}``, summed over the whole spectrum.

    ``amplitudes`` holds half the spectrum on its last axes, and any leading axes are independent fields.
    It reads ``amplitudes.size`` pairs of noise from number ``start`` on.
    """
    shape, batch = amplitudes.shape, amplitudes.ndim - len(torus)
    own = mirror = jnp.asarray(start, np.uint32)
    for axis, size in enumerate(shape):
        index = jax.lax.broadcasted_iota(np.uint32, shape, axis)
        opposite = jnp.where(index == 0, 0, size - index) if batch <= axis < len(shape) - 1 else index
        own, mirror = (
            total + part * math.prod(shape[axis + 1 :]) for total, part in ((own, index), (mirror, opposite))
        )
    # The planes at 0 and at the Nyquist frequency hold their own conjugates.
    # Back ends differ on input that is not Hermitian.
    planes = (index == 0) | (2 * index == torus[-1])
    mirrored, real = planes & (mirror < own), planes & (mirror == own)
    pairs = noise.at(jnp.where(mirrored, mirror, own)) * (amplitudes * (math.prod(torus) / math.sqrt(2)))
    coefficients = jax.lax.complex(
        jnp.where(real, math.sqrt(2) * pairs.real, pairs.real),
        jnp.where(real, 0, jnp.where(mirrored, -pairs.imag, pairs.imag)),
    )
    return jnp.fft.irfftn(coefficients, torus, tuple(range(batch, len(shape))))
