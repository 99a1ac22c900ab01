"""Adding up the octaves over one window, from the coarsest patch to the finest."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import as_float, matmul
from jaxfields.numerics.fourier import fast_even_size
from jaxfields.numerics.programs import control
from jaxfields.numerics.white_noise import KeyNoise, threefry
from jaxfields.samplers.unbounded.octaves import COUNT, TAPS, Kernels, midpoint_weights

# By dimension. Patches shrink toward 4 · TAPS, and the octaves whose patches fit this side share one compiled loop.
_SMALLEST = {1: 1024, 2: 96, 3: 4 * TAPS + 4}
_SLOPE, WHITE = COUNT, COUNT + 1  # the numbers of two more streams of noise


def stream(words: jax.Array, number: jax.Array | int) -> jax.Array:
    return jnp.stack(threefry(words, jnp.asarray(number, np.uint32), jnp.zeros((), np.uint32)))


def lattice_normals(words: jax.Array, start: jax.Array, shape: Sequence[int]) -> jax.Array:
    """White noise that depends on the lattice's points alone, for the box whose first point is ``start``."""
    # Two neighbours along the last axis share one hash.
    firsts, sizes = [*start[:-1], start[-1] >> 1], [*shape[:-1], shape[-1] // 2 + 1]
    counters = [
        (first + jnp.arange(size, dtype=np.int32)).view(np.uint32) for first, size in zip(firsts, sizes, strict=True)
    ]
    *others, columns = jnp.meshgrid(*counters, indexing="ij", sparse=True)
    if len(others) == 2:
        words = jnp.stack(threefry(words, others[0], jnp.ones((), np.uint32)))
    pairs = KeyNoise(words, others[-1] if others else jnp.zeros((), np.uint32)).at(columns)
    normals = pairs.view(pairs.real.dtype)
    return jax.lax.dynamic_slice_in_dim(normals, start[-1] & 1, shape[-1], axis=-1)


def patch_shapes(shape: Sequence[int]) -> list[tuple[int, ...]]:
    """For each of the fine octaves, and lastly for all the coarse ones."""
    shapes = [tuple(shape)]
    while len(shapes) == 1 or max(shapes[-1]) > _SMALLEST[len(shape)]:
        shapes.append(tuple((size + 2) // 2 + 2 * TAPS - 1 for size in shapes[-1]))
    return [*shapes[:-1], (_SMALLEST[len(shape)],) * len(shape)]


def _torus(shape: Sequence[int], reach: int) -> tuple[int, ...]:
    return tuple(fast_even_size(size + 2 * reach - 1) for size in shape)


class Filters(NamedTuple):
    kernels: Kernels
    fine: list[jax.Array]  # the FFT of each fine octave's kernel, on the torus of its patch
    coarse: jax.Array

    @classmethod
    def of(cls, kernels: Kernels, shape: Sequence[int]) -> "Filters":
        (*shapes, smallest), tables = patch_shapes(shape), kernels.kernels
        reach, axes = tables.shape[1] // 2, tuple(range(-len(shape), 0))
        fine = [jnp.fft.rfftn(tables[octave], _torus(each, reach), axes) for octave, each in enumerate(shapes)]
        return cls(kernels, fine, jnp.fft.rfftn(tables[len(fine) :], _torus(smallest, reach), axes))


def _refined(patch: jax.Array, parity: jax.Array, shape: Sequence[int]) -> jax.Array:
    """On a lattice twice as fine. It keeps the coarse points' values."""
    for axis in reversed(range(patch.ndim)):
        count = (shape[axis] + 2) // 2

        def part(first: int, axis: int = axis, count: int = count, patch: jax.Array = patch) -> jax.Array:
            return jax.lax.slice_in_dim(patch, first, first + count, axis=axis)

        # As differences, so that the rounding of the weights cannot turn a level into a ripple.
        own = part(TAPS - 1)
        terms = (
            weight * ((part(TAPS - 1 - k) - own) + (part(TAPS + k) - own))
            for k, weight in enumerate(midpoint_weights().tolist())
        )
        both = jnp.stack([own, own + functools.reduce(jnp.add, terms)], axis + 1)
        both = jax.lax.optimization_barrier(both.reshape(*patch.shape[:axis], -1, *patch.shape[axis + 1 :]))
        patch = jax.lax.dynamic_slice_in_dim(both, parity[axis], shape[axis], axis)
    return patch


def draw_window(
    filters: Filters, words: jax.Array, start: jax.Array, shape: Sequence[int], pinned: jax.Array, relative: jax.Array
) -> jax.Array:
    """The box of the field whose first point is ``start``.

    A ``pinned`` field is 0 at the lattice's origin. A ``relative`` one is 0 at ``start`` instead.
    """
    (kernels, slopes, unit), (*shapes, smallest) = filters.kernels, patch_shapes(shape)
    reach, ndim = kernels.shape[1] // 2, len(shape)
    starts = control.scan(lambda first, _: ((first >> 1) - (TAPS - 1), first), start, length=COUNT + 1)[1]

    def at_origin(octave: jax.Array, kernel: jax.Array) -> tuple[jax.Array, jax.Array]:
        own_words = stream(words, octave)
        near = lattice_normals(own_words, jnp.full(ndim, 1 - reach, np.int32), kernel.shape)
        return own_words, (jnp.flip(near) * kernel).sum()

    streams, origins = jax.vmap(at_origin)(jnp.arange(COUNT), kernels)

    def with_octave(coarser: jax.Array, octave: jax.Array, response: jax.Array, shape: Sequence[int]) -> jax.Array:
        first, torus, own_words = starts[octave], _torus(shape, reach), streams[octave]
        noise = lattice_normals(own_words, first - (reach - 1), torus)
        own = jnp.fft.irfftn(response * jnp.fft.rfftn(noise), torus)
        patch = own[tuple(slice(2 * reach - 1, 2 * reach - 1 + size) for size in shape)] + _refined(
            coarser, first & 1, shape
        )
        # Each octave is pinned on its own, since the coarse ones' levels would leave float32 no digits for the rest.
        # While the patch holds the origin, its own value there is used, so that the rounding cancels too.
        holds = ((first <= 0) & (first + np.array(shape, np.int32) > 0)).all()
        level = jnp.where(holds, patch[tuple(jnp.maximum(-first, 0))], origins[octave])
        at_start = patch[tuple((start >> octave) - first)]
        return patch - jnp.where(relative, at_start, jnp.where(pinned, level, 0))

    slope = 2 * matmul(slopes, KeyNoise(stream(words, _SLOPE), jnp.zeros((), np.uint32)).normals(0, slopes.shape[1:]))
    places = jnp.meshgrid(
        *(as_float(first + jnp.arange(smallest[0])) for first in starts[-1]), indexing="ij", sparse=True
    )
    patch = functools.reduce(jnp.add, map(jnp.multiply, slope, places))

    def coarse_step(patch: jax.Array, octave: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return with_octave(patch, *octave, smallest), None

    coarse = jnp.arange(len(shapes), COUNT, dtype=np.int32)
    patch = control.scan(coarse_step, patch, (coarse[::-1], filters.coarse[::-1]))[0]
    for octave in reversed(range(len(shapes))):
        patch = with_octave(patch, jnp.int32(octave), filters.fine[octave], shapes[octave])
    return unit * patch
