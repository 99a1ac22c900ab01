"""Half the squared increments of gridded data, summed by blocks, for many integer offsets.

NumPy values stay on the host, where a new shape needs no compiling. JAX values may be traced.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.analysis.blocks import Blocks, sum_blocks
from jaxfields.numerics.arrays import Array, float_dtype, namespace
from jaxfields.numerics.fourier import fast_even_size
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import jit

Offsets = tuple[tuple[int, ...], ...]
COEFFICIENTS = {1: (-1, 1), 2: (1, -2, 1)}
# FFTs pay for many offsets. They lose digits to cancellation, so they take neither short lags nor large blocks.
_FFT_FROM, _FFT_BEYOND, _FFT_LARGEST_SIDE = 160, 3, 256
_HOST_BATCH = 2**18  # increments at a time: they fit a core's cache, and outweigh Python's cost of a call


def stencil(offsets: Array, order: int) -> list[Array]:
    """Where each point of an increment lies, relative to the pixel at or just before its centre."""
    return [index * offsets - order * offsets // 2 for index in range(order + 1)]


def increment_blocks(
    values: np.ndarray | jax.Array,
    offsets: np.ndarray,
    order: int,
    sides: tuple[int, ...],
    square: Callable[[np.ndarray], None] | None = None,
) -> Blocks:
    """For ``values`` of shape ``(*stack, *grid)`` with NaN where missing. An increment needs all its points.

    On the host, ``square`` may replace one offset's increments, in place, by other terms than their squares.
    """
    stack = values.reshape(-1, *values.shape[-len(sides) :])
    far = np.abs(offsets).max(axis=1) > _FFT_BEYOND
    window = np.prod(np.add(sides, np.ptp(offsets, axis=0)), dtype=float)
    few = far.sum() < max(_FFT_FROM, 20 * window / math.prod(sides))  # a block's FFTs cost 20 passes of its window
    if order > 1 or square or few or max(sides) > _FFT_LARGEST_SIDE:
        return _direct(stack, offsets, order, sides, square)
    parts = [_by_fft(stack, offsets[far], sides), *([] if far.all() else [_direct(stack, offsets[~far], 1, sides)])]
    original = np.argsort(np.argsort(~far, kind="stable"))
    return jax.tree.map(lambda array: array[original], Blocks.joined(parts))


def _direct(
    stack: np.ndarray | jax.Array,
    offsets: np.ndarray,
    order: int,
    sides: tuple[int, ...],
    square: Callable[[np.ndarray], None] | None = None,
) -> Blocks:
    points = np.stack(stencil(offsets, order), axis=1)
    # One margin for all axes lets every direction share one compiled kernel.
    margins = np.minimum(np.abs(points).max(), np.array(stack.shape[1:]) - 1)
    corners = (points + margins).astype(np.int32)
    if isinstance(stack, np.ndarray):
        return _on_host(stack, corners, tuple(margins.tolist()), sides, square)
    return _on_device(stack, corners, tuple(margins.tolist()), sides)


def _padded(stack: Array, margins: tuple[int, ...], sides: tuple[int, ...]) -> tuple[Array, list[int]]:
    """The stack with NaN all round, and the shape of a whole number of blocks."""
    shape = stack.shape[1:]
    whole = [size + -size % side for size, side in zip(shape, sides, strict=True)]
    padding = [(margin, margin + full - size) for margin, full, size in zip(margins, whole, shape, strict=True)]
    return namespace(stack).pad(stack, [(0, 0), *padding], constant_values=np.nan), whole


@functools.partial(jit, static_argnames=("margins", "sides"))
def _on_device(stack: jax.Array, corners: jax.Array, margins: tuple[int, ...], sides: tuple[int, ...]) -> Blocks:
    padded, whole = _padded(stack, margins, sides)

    @jax.checkpoint
    def at_offset(corners: jax.Array) -> Blocks:
        points = (jax.lax.dynamic_slice(padded, (np.int32(0), *corner), (len(padded), *whole)) for corner in corners)
        increments = sum(weight * point for weight, point in zip(COEFFICIENTS[len(corners) - 1], points, strict=True))
        known = ~jnp.isnan(increments)
        halves = jnp.where(known, increments, 0) ** 2 / 2
        blocks = Blocks.pooled(sum_blocks(halves[None], sides), sum_blocks(known[None].astype(stack.dtype), sides))
        return jax.tree.map(lambda part: part[0], blocks)

    return jax.lax.map(at_offset, corners)


def _on_host(
    stack: np.ndarray,
    corners: np.ndarray,
    margins: tuple[int, ...],
    sides: tuple[int, ...],
    square: Callable[[np.ndarray], None] | None,
) -> Blocks:
    """As `_on_device`, a strip of blocks at a time, in one buffer: fresh memory would cost more than the sums."""
    padded, (rows, *rest) = _padded(stack.astype(float_dtype(), copy=False), margins, sides)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (len(stack), rows, *rest))[0]
    height = min(rows, sides[0] * max(1, _HOST_BATCH * stack.shape[1] // (stack.size * sides[0])))
    height = rows if square else height  # which must see all of an offset's increments
    batch = min(len(corners), max(1, _HOST_BATCH // (len(stack) * height * math.prod(rest))))
    buffer = np.empty((batch, len(stack), height, *rest), padded.dtype)
    lattice = [size // side for size, side in zip((rows, *rest), sides, strict=True)]
    pooled, members = np.zeros((2, len(corners), *lattice)), np.zeros((2, len(corners), len(stack)))
    # With no holes, the increments that exist fill a box. Zeroing its outside halves the work of looking for NaN.
    boxed = not square and not np.isnan(stack.sum())
    lows, highs = margins - corners.min(1), np.add(margins, stack.shape[1:]) - corners.max(1)
    for top, start in itertools.product(range(0, rows, height), range(0, len(corners), batch)):
        terms, chosen = buffer[: len(corners) - start, :, : rows - top], slice(start, start + batch)
        for term, index in zip(terms, range(start, len(corners)), strict=False):
            first, second, *third = (windows[(*at, ...)][:, top : top + height] for at in corners[index].tolist())
            np.subtract(first, second, out=term)
            if third:
                term -= second
                term += third[0]
            square(term) if square else np.square(term, out=term)
            if boxed:
                _zero_outside(term, lows[index].tolist(), highs[index].tolist(), top)
        found = []
        if not boxed:
            found.append(sum_blocks(terms == terms, sides))
            np.fmax(terms, np.zeros(terms.shape[-1], terms.dtype), out=terms)  # vectorised for an array, not a number
        for part, sums in enumerate([sum_blocks(terms, sides) / 2, *found]):
            pooled[part, chosen, top // sides[0] : (top + height) // sides[0]] = sums.sum(1, dtype=float)
            members[part, chosen] += sums.reshape(*sums.shape[:2], -1).sum(2, dtype=float)
    if boxed:
        members[1], pooled[1] = np.prod(highs - lows, axis=1)[:, None], len(stack)
        for axis, side in enumerate(sides):
            edges = (side * np.arange(lattice[axis] + 1)).clip(lows[:, axis, None], highs[:, axis, None])
            pooled[1] *= np.expand_dims(np.diff(edges), [other + 1 for other in range(len(sides)) if other != axis])
    return Blocks(pooled[0], pooled[1], np.moveaxis(members, 0, 1) if len(stack) > 1 else None)


def _zero_outside(strip: np.ndarray, lows: list[int], highs: list[int], top: int) -> None:
    """Of a box in the grid, for a strip ``(members, *grid)`` that starts at row ``top``."""
    for axis, (low, high) in enumerate(zip(lows, highs, strict=True), start=1):
        along, shift = strip.swapaxes(0, axis), top if axis == 1 else 0
        along[: max(low - shift, 0)] = along[max(high - shift, 0) :] = 0


def _by_fft(stack: np.ndarray | jax.Array, offsets: np.ndarray, sides: tuple[int, ...]) -> Blocks:
    """``Σ (a − b)² = Σ a² + Σ b² − 2 Σ ab``, as correlations of each block with its surroundings."""
    xp = namespace(stack)
    fft, stack = scipy.fft if xp is np else jnp.fft, stack.astype(float_dtype())
    before, after = np.maximum(-offsets.min(axis=0), 0), np.maximum(offsets.max(axis=0), 0)
    window = tuple(fast_even_size(size) for size in before + sides + after)
    padding = [(int(margin), size) for margin, size in zip(before, window, strict=True)]
    padded = xp.pad(stack, [(0, 0), *padding], constant_values=np.nan)
    inside = np.zeros(window, bool)
    inside[tuple(slice(margin, margin + side) for margin, side in zip(before, sides, strict=True))] = True
    axes = tuple(range(-len(sides), 0))

    def at_block(members: Array, corner: Array) -> tuple[Array, Array]:
        if xp is np:
            patch = padded[(slice(None), *map(slice, corner, np.add(corner, window)))]
        else:
            patch = jax.lax.dynamic_slice(padded, (np.int32(0), *corner), (len(stack), *window))
        known = ~xp.isnan(patch)
        patch, ones = xp.where(known, patch, 0), known.astype(patch.dtype)
        patch = patch - ones * (patch.sum(axes, keepdims=True) / ones.sum(axes, keepdims=True).clip(1))
        powers = xp.stack([ones, patch, patch**2])
        own, near = fft.rfftn(xp.stack([powers * inside, powers]), axes=axes)
        own = xp.conj(own)
        spectra = xp.stack([(own[0] * near[2] + own[2] * near[0]) / 2 - own[1] * near[1], own[0] * near[0]])
        sums, counts = fft.irfftn(spectra, window, axes)[(slice(None), slice(None), *offsets.T)]
        counts = xp.round(counts)
        both = xp.stack([xp.where(counts > 0, sums, 0), counts])
        return members + both, both.sum(1)

    starts = [range(0, size, side) for size, side in zip(stack.shape[1:], sides, strict=True)]
    corners, members = np.array(list(itertools.product(*starts)), np.int32), xp.zeros((2, len(stack), len(offsets)))
    if xp is np:
        found = np.empty((len(corners), 2, len(offsets)))
        for index, corner in enumerate(corners):
            members, found[index] = at_block(members, corner)
    else:
        members, found = control.scan(jax.checkpoint(at_block), members, corners)
    sums, counts = (found[:, part].T.reshape(-1, *map(len, starts)) for part in range(2))
    return Blocks(sums, counts, xp.moveaxis(members, 2, 0) if len(stack) > 1 else None)
