"""Halves of real Hartley transforms (Bracewell, 1983) of several lengths, in one compiled program.

Each takes one complex FFT of half its length. On a CPU that is about 60% of the time of ``irfft``.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import as_float, take_rows
from jaxfields.numerics.special import cos_sin_twice

_LONGEST_PLAIN_FFT = 2**16  # beyond this, two passes of short transforms are up to twice as fast on a CPU


class HalfHartley:
    """``x[n] = Σ_k u[k] (cos + sin)(π k (n + ½) / L)`` for n below L, from 2L real numbers u.

    Sequences lie one after another on rows of one ``width``. One of kind i takes ``heights[i]`` rows, and L is
    their size. The tables hold the rows of each kind in turn; build them outside a loop.
    """

    def __init__(self, heights: tuple[int, ...], width: int) -> None:
        self.heights, self.ends = heights, np.cumsum(heights)
        height, row = np.repeat(heights, heights)[:, None], np.concatenate(list(map(np.arange, heights)))[:, None]
        self.lengths, column = height * width, jnp.arange(width, dtype=np.int32)
        split = self.lengths > _LONGEST_PLAIN_FFT
        self.order = np.where(split, row, row * width) + np.where(split, height, 1) * column
        self.shift = _turn(-as_float(self.order) / (2.0 * self.lengths))
        self.twiddles = _turn(-as_float(row * column) / (1.0 * self.lengths))
        self.mix = _turn((as_float(row * width + column) + 0.5) / (2.0 * self.lengths) + 1 / 8)

    def __call__(self, packed: jax.Array, kind: jax.Array, places: jax.Array, mirrors: jax.Array) -> jax.Array:
        """The rows of x, from rows that hold ``u[2j] + i u[2j + 1]`` for each j of ``order[places]``.

        ``places`` are the rows' own in the tables. A row's mirror is as far from the other end of its sequence.
        """
        branches = [functools.partial(self._fft, index) for index in range(len(self.heights))]
        ahead = jax.lax.switch(kind, branches, packed * take_rows(self.shift, places))
        back, mix = jnp.flip(take_rows(ahead, mirrors), 1), take_rows(self.mix, places)
        odd = mix.real * (ahead.real - back.real) + mix.imag * (ahead.imag + back.imag)
        return (ahead.real + back.real - ahead.imag + back.imag) / 2 + odd / math.sqrt(2)

    def _fft(self, kind: int, rows: jax.Array) -> jax.Array:
        height, width, end = self.heights[kind], rows.shape[1], self.ends[kind]
        if height * width <= _LONGEST_PLAIN_FFT:
            return jnp.fft.fft(rows.reshape(-1, height * width)).reshape(rows.shape)
        passed = jnp.fft.fft(rows).reshape(-1, height, width) * self.twiddles[end - height : end]
        return jnp.fft.fft(passed, axis=1).reshape(rows.shape)


def _turn(cycles: jax.Array) -> jax.Array:
    return jax.lax.complex(*cos_sin_twice(math.pi * cycles))
