"""Half the squared increments of gridded data, summed by blocks, for many integer offsets."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.blocks import Blocks, sum_blocks
from jaxfields.numerics.arrays import AnyArray
from jaxfields.numerics.fourier import fast_even_size

Offsets = tuple[tuple[int, ...], ...]
COEFFICIENTS = {1: (-1, 1), 2: (1, -2, 1)}
# FFTs pay for many offsets. They lose digits to cancellation, so they take neither short lags nor large blocks.
_FFT_FROM, _FFT_BEYOND, _FFT_LARGEST_SIDE = 160, 3, 256


def stencil(offsets: AnyArray, order: int) -> list[AnyArray]:
    """Where each point of an increment lies, relative to the pixel at or just before its centre."""
    return [index * offsets - order * offsets // 2 for index in range(order + 1)]


def increment_blocks(values: jax.Array, offsets: np.ndarray, order: int, sides: tuple[int, ...]) -> Blocks:
    """For ``values`` of shape ``(*stack, *grid)`` with NaN where missing. An increment needs all its points."""
    far = np.abs(offsets).max(axis=1) > _FFT_BEYOND
    window = np.prod(np.add(sides, np.ptp(offsets, axis=0)), dtype=float)
    if order > 1 or far.sum() < max(_FFT_FROM, 20 * window / math.prod(sides)) or max(sides) > _FFT_LARGEST_SIDE:
        return _direct(values, offsets, order, sides)
    stack = values.reshape(-1, *values.shape[-len(sides) :])
    parts = [_by_fft(stack, offsets[far], sides), *([] if far.all() else [_direct(stack, offsets[~far], 1, sides)])]
    original = np.argsort(np.argsort(~far, kind="stable"))
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[original], *parts)


def _direct(values: jax.Array, offsets: np.ndarray, order: int, sides: tuple[int, ...]) -> Blocks:
    points = np.stack(stencil(offsets, order), axis=1)
    # One margin for all axes lets every direction share one compiled kernel.
    margins = np.minimum(np.abs(points).max(), np.array(values.shape[-len(sides) :]) - 1)
    return _at_corners(values, (points + margins).astype(np.int32), tuple(margins.tolist()), sides)


@functools.partial(jax.jit, static_argnames=("margins", "sides"))
def _at_corners(values: jax.Array, corners: jax.Array, margins: tuple[int, ...], sides: tuple[int, ...]) -> Blocks:
    shape = values.shape[-len(sides) :]
    whole = [size + -size % side for size, side in zip(shape, sides, strict=True)]
    padding = [(margin, margin + full - size) for margin, full, size in zip(margins, whole, shape, strict=True)]
    padded = jnp.pad(values.reshape(-1, *shape), [(0, 0), *padding], constant_values=jnp.nan)

    @jax.checkpoint
    def at_offset(corners: jax.Array) -> Blocks:
        points = (jax.lax.dynamic_slice(padded, (np.int32(0), *corner), (len(padded), *whole)) for corner in corners)
        increments = sum(weight * point for weight, point in zip(COEFFICIENTS[len(corners) - 1], points, strict=True))
        known = ~jnp.isnan(increments)
        halves = jnp.where(known, increments, 0) ** 2 / 2
        return Blocks(sum_blocks(halves, sides), sum_blocks(known.astype(values.dtype), sides))

    return jax.lax.map(at_offset, corners)


def _by_fft(values: jax.Array, offsets: np.ndarray, sides: tuple[int, ...]) -> Blocks:
    """``Σ (a − b)² = Σ a² + Σ b² − 2 Σ ab``, as correlations of each block with its surroundings."""
    shape, ndim = values.shape[1:], len(sides)
    before, after = np.maximum(-offsets.min(axis=0), 0), np.maximum(offsets.max(axis=0), 0)
    window = tuple(fast_even_size(size) for size in before + sides + after)
    padding = [(int(margin), size) for margin, size in zip(before, window, strict=True)]
    padded = jnp.pad(values, [(0, 0), *padding], constant_values=jnp.nan)
    inside = np.zeros(window, bool)
    inside[tuple(slice(margin, margin + side) for margin, side in zip(before, sides, strict=True))] = True
    axes = tuple(range(-ndim, 0))

    @jax.checkpoint
    def at_block(corner: jax.Array) -> Blocks:
        patch = jax.lax.dynamic_slice(padded, (np.int32(0), *corner), (len(values), *window))
        known = ~jnp.isnan(patch)
        level = jax.lax.stop_gradient(jnp.nan_to_num(jnp.nanmean(patch, axes, keepdims=True)))
        patch = jnp.where(known, patch - level, 0)
        powers = jnp.stack([known, patch, patch**2])
        own, near = jnp.fft.rfftn(jnp.stack([powers * inside, powers]), axes=axes)
        own = jnp.conj(own)
        spectra = jnp.stack([(own[0] * near[2] + own[2] * near[0]) / 2 - own[1] * near[1], own[0] * near[0]])
        sums, counts = jnp.fft.irfftn(spectra.sum(1), window, axes)[(slice(None), *offsets.T)]
        counts = jax.lax.stop_gradient(jnp.round(counts))
        return Blocks(jnp.where(counts > 0, sums, 0), counts)

    starts = [range(0, size, side) for size, side in zip(shape, sides, strict=True)]
    blocks = jax.lax.map(at_block, np.array(list(itertools.product(*starts)), np.int32))
    return jax.tree.map(lambda part: part.T.reshape(-1, *map(len, starts)), blocks)
