"""The Hurst index from generalised quadratic variations (Istas and Lang, 1997)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.blocks import Blocks, block_sides, sum_blocks
from jaxfields.analysis.variograms.gaussian_errors import GridLayout, relative_covariance
from jaxfields.analysis.variograms.increments import Offsets, increment_blocks
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete, matmul, namespace, to_host

# Data up to this size have few blocks, so the error of a Gaussian, isotropic field stands in for theirs if it can.
_SMALL = {1: 2**13, 2: 2**15, 3: 0}


class Variations(NamedTuple):
    hurst: AnyArray
    stderr: AnyArray
    log_values: AnyArray  # the mean over directions of log(½ mean square), at each scale
    log_fitted: AnyArray
    log_stderr: AnyArray
    concentration: AnyArray  # the most that one block holds of the finest variation, if that is 10 times its due


def regress_variations(
    values: jax.Array, directions: Offsets, scales: tuple[int, ...], used: tuple[int, ...], order: int, noise: bool
) -> Variations:
    """Regress log variations on log scale over the ``used`` scales; the rest show how far the law holds."""
    ndim = len(directions[0])
    shape = values.shape[values.ndim - ndim :]
    offsets = np.array(directions)[:, None] * np.array(scales)[:, None]
    fitted = np.isin(scales, used)
    sides = block_sides(shape, order * int(np.abs(offsets[:, fitted]).max()))
    if noise:
        blocks = _noise_blocks(values, directions, scales, order, sides)
    else:
        blocks = increment_blocks(values, offsets.reshape(-1, ndim), order, sides)
    # What follows is small. On the host it needs no compiling.
    blocks = to_host(blocks) if is_concrete(blocks) else blocks
    xp = namespace(blocks)
    means, counts = (total.reshape(len(directions), -1) for total in blocks.totals())
    means = xp.where(means > 0, means, xp.nan)
    log_values = xp.log(means).mean(0)
    deviations = (blocks.deviations().reshape(*means.shape, -1) / means[..., None]).mean(0)

    # The variance of a log variation grows with its scale, so longer scales count for less.
    weights = 1 / np.array(used) / np.sum(1 / np.array(used))
    centred = np.log(scales) - weights @ np.log(used)
    contrast = weights * centred[fitted] / (2 * weights @ centred[fitted] ** 2)
    hurst = (contrast * log_values[fitted]).sum()
    stderr = xp.linalg.norm((contrast[:, None] * deviations[fitted]).sum(0))
    gaussian, agree = 0.0, False
    if math.prod(shape) <= _SMALL[ndim] and np.abs(offsets[:, fitted]).max() <= 32:
        chosen = tuple(map(tuple, offsets[:, fitted].reshape(-1, ndim).tolist()))
        layout = GridLayout(tuple(size + noise for size in shape), (1.0,) * ndim, chosen, order, 1)
        shares = xp.maximum(counts[:, fitted].ravel(), 1) / layout.full_counts()
        gaussian = _gaussian_stderr(layout, hurst, np.tile(contrast, len(directions)) / len(directions) / shares**0.5)
        gaussian = xp.asarray(gaussian)
        agree = xp.abs(xp.log(stderr / gaussian + 1e-30)) < 2 / xp.sqrt(blocks.degrees_of_freedom())
    stderr = xp.where(agree, gaussian, stderr * blocks.widening())

    # Blocks understate the error of scales longer than they are.
    growth = np.minimum(np.array(scales, float) ** ndim, np.array(scales) * math.prod(shape) / max(shape))
    log_stderr = xp.maximum(xp.linalg.norm(deviations, axis=1), xp.sqrt(2 * growth / xp.maximum(counts.mean(0), 1)))
    log_fitted = (weights * log_values[fitted]).sum() + 2 * hurst * centred
    held, due = (part[scales.index(used[0])] for part in blocks)
    held, due = (part / xp.maximum(part.sum(), 1e-30) for part in (held, due))
    return Variations(hurst, stderr, log_values, log_fitted, log_stderr, (held * (held > 10 * due)).max())


@functools.partial(jax.jit, static_argnames="layout")
def _gaussian_stderr(layout: GridLayout, hurst: jax.Array, contrast: jax.Array) -> jax.Array:
    # Second-order increments have this covariance for H up to 2, so an estimate past 1 has an error too.
    hurst = jnp.clip(jnp.where(jnp.abs(hurst - 1) < 0.02, 0.98, hurst), 0.02, 0.98 if layout.order == 1 else 1.5)
    covariance = relative_covariance(lambda lags: safe.power(safe.norm(lags), 2 * hurst), layout)
    return jnp.sqrt(matmul(contrast, matmul(covariance, contrast)))


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _noise_blocks(
    values: jax.Array, directions: Offsets, scales: tuple[int, ...], order: int, sides: tuple[int, ...]
) -> Blocks:
    """The increments of the path that a noise sums to. Sums of a few terms keep float32's digits; a cumsum does not."""
    ndim = len(sides)

    def shifted(array: jax.Array, count: int, direction: tuple[int, ...]) -> jax.Array:
        padding = [(0, 0, 0)] * (array.ndim - ndim) + [(-count * step, count * step, 0) for step in direction]
        return jax.lax.pad(array, as_float(jnp.nan), padding)

    @functools.cache
    def window(scale: int, direction: tuple[int, ...]) -> jax.Array:
        half = scale // 2
        return window(half, direction) + shifted(window(scale - half, direction), half, direction) if half else values

    parts = []
    for direction in directions:
        for scale in scales:
            sums = window(scale, direction)
            increments = sums if order == 1 else shifted(sums, scale, direction) - sums
            known = ~jnp.isnan(increments)
            parts.append((jnp.where(known, increments, 0) ** 2 / 2, as_float(known)))
    return Blocks(*(jnp.stack([sum_blocks(term, sides) for term in terms]) for terms in zip(*parts, strict=True)))
