"""Enlarging a torus without reshuffling the field that a key gives.

A field on a torus is white noise smoothed by a kernel, so it depends mostly on the noise near the window. A larger
torus keeps the smaller one's noise where it was, and has new noise put in where the window is furthest away.
That costs one more transform, which the least torus does not pay.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxfields.numerics.white_noise import Noise, pair_count

Torus = tuple[int, ...]


def extra_pairs(tori: Sequence[Torus]) -> int:
    """The noise that the last of these ever larger tori reads beyond the first's. Their sizes are even."""
    return pair_count(math.prod(tori[-1]) - math.prod(tori[0]))


def nested_field(
    amplitudes: jax.Array, white: jax.Array, noise: Noise, start: int, tori: Sequence[Torus], shape: tuple[int, ...]
) -> jax.Array:
    """The corner, of this ``shape``, of the field on the last torus with covariance ``Σ_ω amplitudes(ω)² e^{iω·x}``.

    ``amplitudes`` holds half the spectrum on its last axis. ``white`` is unit white noise on the first torus, and
    the rest is read from pair number ``start`` on.
    """
    for torus, axis in itertools.product(tori[1:], range(len(shape))):
        size = white.shape[axis]
        if torus[axis] > size:
            new = noise.normals(start, (*white.shape[:axis], torus[axis] - size, *white.shape[axis + 1 :]))
            before, after = jnp.split(white, [(size + shape[axis]) // 2], axis)
            # Fused into a concatenation, the hashing of the noise would not vectorise.
            white = jnp.concatenate([before, jax.lax.optimization_barrier(new), after], axis)
            start += pair_count(new.size)
    spectrum = jnp.fft.rfftn(white) * (amplitudes * math.sqrt(white.size))
    # Each axis is cropped as soon as it is transformed, which spares the next most of its work.
    for axis, size in enumerate(shape[:-1]):
        spectrum = jax.lax.slice_in_dim(jnp.fft.ifft(spectrum, axis=axis), 0, size, axis=axis)
    return jnp.fft.irfft(spectrum, tori[-1][-1])[..., : shape[-1]]
