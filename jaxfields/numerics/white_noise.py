"""White noise that kernels read piece by piece, from a key or from an array.

Normal number j of sample i is a hash of (key, i, j). So a kernel can draw any piece where it needs it,
fused with the work that follows, and no sample depends on the batch or the device. The hash is Threefry,
as in ``jax.random``, written out because JAX's own is a loop on CPUs that neither fuses nor vectorises.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfields.numerics.arrays import float_dtype, to_device
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.special import cos_sin_twice
from jaxfields.numerics.trees import Pytree

MAX_PAIRS = 2**32 - 1
# Stored ensembles record this name. Change it with any change to the numbers that a key gives.
STREAM = "threefry-box-muller-1"


class Noise(Pytree):
    """A sequence of pairs of independent standard normal numbers."""

    @abc.abstractmethod
    def at(self, counters: jax.Array) -> jax.Array:
        """The pairs with these numbers (uint32), as complex numbers."""

    def pairs(self, start: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
        """Consecutive pairs from number ``start`` on."""
        return self.at(jnp.asarray(start, np.uint32) + jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape))

    def normals(self, start: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
        """Real normals, from the ``pair_count(size)`` pairs that begin at ``start``."""
        size = math.prod(shape)
        pairs = self.pairs(start, (pair_count(size),))
        return jnp.concatenate([pairs.real, pairs.imag])[:size].reshape(shape)

    def streams(self, labels: jax.Array, starts: jax.Array) -> "Noise":
        """The noise for rows of pairs that begin at ``starts`` ``(rows,)``, and have ``labels`` ``(rows, 2)``.

        It is this noise itself, except for a `LabelledNoise`.
        """
        return self

    def slopes(self, normals: jax.Array, numbers: ArrayLike) -> jax.Array:
        """What drives the random slopes with these ``numbers``, given the ``normals`` that were read for them.

        A slope stands for all the frequencies that are too low to resolve. Only a varying H changes its normal.
        """
        return normals

    def key(self) -> jax.Array:
        """A JAX key for this sample, for samplers that are not Gaussian."""
        raise TypeError("a field that is not Gaussian needs a key, and cannot be drawn from white noise; use sample()")


def pair_count(normals: int) -> int:
    return (normals + 1) // 2


class ArrayNoise(Noise):
    """Noise held in a flat array: all the real parts, then all the imaginary parts."""

    values: jax.Array

    def at(self, counters: jax.Array) -> jax.Array:
        return jax.lax.complex(*(part[counters] for part in jnp.split(self.values, 2)))


class KeyNoise(Noise):
    """The noise of sample number ``index`` of a key, computed on demand."""

    words: jax.Array
    index: jax.Array

    def at(self, counters: jax.Array) -> jax.Array:
        radial, angular = threefry(self.words, self.index, counters)
        # Box–Muller. Both precisions use the same 32 bits, so they draw the same field.
        dtype = float_dtype()
        radius = jnp.sqrt(-2 * jnp.log((radial.astype(dtype) + 0.5) * 2.0**-32))
        cos, sin = cos_sin_twice((angular.view(np.int32).astype(dtype) + 0.5) * (math.pi * 2.0**-32))
        # One use of the radius: XLA would give a second use its own loop, and hash everything twice.
        return radius * jax.lax.complex(cos, sin)

    def key(self) -> jax.Array:
        words = threefry(self.words, self.index, jnp.asarray(np.uint32(MAX_PAIRS)))
        return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


class ShiftedNoise(Noise):
    """The pairs of another noise from number ``start`` on."""

    whole: Noise
    start: int = eqx.field(static=True)

    def at(self, counters: jax.Array) -> jax.Array:
        return self.whole.at(counters + np.uint32(self.start))

    def streams(self, labels: jax.Array, starts: jax.Array) -> Noise:
        return ShiftedNoise(self.whole.streams(labels, starts + np.uint32(self.start)), self.start)


class LabelledNoise(KeyNoise):
    """A key's noise, in which a row's numbers follow its label and not its place.

    So two plans that share a row give it the same numbers, whatever other rows they hold.
    """

    def streams(self, labels: jax.Array, starts: jax.Array) -> Noise:
        # The complement keeps these hashes apart from those of the samples' own counters.
        words = threefry(self.words, ~labels[:, :1].astype(np.uint32), labels[:, 1:].astype(np.uint32))
        return _Streams(KeyNoise(jnp.stack(words), self.index), starts[:, None])


class _Streams(Noise):
    rows: KeyNoise
    starts: jax.Array

    def at(self, counters: jax.Array) -> jax.Array:
        return self.rows.at(counters - self.starts)


def check_key(key: jax.Array) -> None:
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed and not (getattr(key, "dtype", None) == np.uint32 and key.ndim == 1):
        got = f"an array of {key.dtype}{list(key.shape)}" if hasattr(key, "dtype") else repr(key)
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0); got {got}")
    if typed and key.shape != ():
        raise ValueError(f"key must be a single key (use n= or jax.vmap for many); got shape {key.shape}")


def seed_key(seed: int) -> jax.Array:
    """The key of a recorded seed, whatever JAX's default generator and integer width."""
    check_size("seed", as_count("seed", seed, least=0), 2**32 - 1)
    return jax.random.wrap_key_data(to_device(np.array([0, seed], np.uint32)), impl="threefry2x32")


def key_words(key: jax.Array) -> jax.Array:
    """Two 32-bit words from a key of any implementation."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


def threefry(words: jax.Array, left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), of the counter (left, right)."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    left, right = left + schedule[0], right + schedule[1]
    for block in range(1, 6):
        for bits in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            left = left + right
            right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        left = left + schedule[block % 3]
        right = right + (schedule[(block + 1) % 3] + np.uint32(block))
    return left, right
