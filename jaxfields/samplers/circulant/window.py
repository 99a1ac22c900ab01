"""A window on a Gaussian field on a torus, drawn without ever holding the whole torus."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.circulant.validity import along

_PAIRS_AT_ONCE = 2**17  # a megabyte, which stays in a CPU's cache


def noise_pairs(torus: tuple[int, ...]) -> int:
    return (torus[0] // 2 + 1) * math.prod(torus[1:])


def window_field(amplitudes: jax.Array, noise: Noise, torus: tuple[int, ...], shape: tuple[int, ...]) -> jax.Array:
    """The corner, of this ``shape``, of the real field with covariance ``Σ_ω amplitudes(ω)² e^{iω·x}``.

    ``amplitudes`` holds the frequencies from 0 to π on its first axis. On each other axis it holds them all,
    or the same half if it is even in that frequency. Slabs of frequencies are cropped as soon as they are
    transformed, which keeps the work in cache and skips most of the last transform.
    """
    slab, half = math.prod(torus[1:]), torus[0] // 2

    def transformed(rows: jax.Array) -> jax.Array:
        values = amplitudes[rows] * (math.prod(torus) / math.sqrt(2))
        for axis in range(1, len(torus)):
            if values.shape[axis] < torus[axis]:
                values = jnp.concatenate([values, jnp.flip(jax.lax.slice_in_dim(values, 1, -1, axis=axis), axis)], axis)
        counters = rows[:, None] * np.uint32(slab) + jnp.arange(slab, dtype=np.uint32)[None]
        # Fused into the hashing of the noise, a concatenation would stop it from vectorising.
        values = jax.lax.optimization_barrier(values) * noise.at(counters.reshape(values.shape))
        for axis in reversed(range(1, len(torus))):
            values = jax.lax.slice_in_dim(jnp.fft.ifft(values, axis=axis), 0, shape[axis], axis=axis)
        # The first and last slabs are their own conjugates.
        real = along((rows == 0) | (rows == half), 0, len(torus))
        return jax.lax.complex(jnp.where(real, math.sqrt(2), 1) * values.real, jnp.where(real, 0, values.imag))

    rows = jnp.arange(half + 1, dtype=np.uint32)
    slabs = map_rows(transformed, rows, max(1, _PAIRS_AT_ONCE // slab))
    return jnp.fft.irfft(slabs, torus[0], axis=0)[: shape[0]]
