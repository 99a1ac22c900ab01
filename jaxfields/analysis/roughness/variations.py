"""The Hurst index from generalised quadratic variations (Istas and Lang, 1997)."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxfields.analysis.blocks import Blocks, block_sides, product, sum_blocks, widening
from jaxfields.analysis.roughness.small_samples import power_law_covariance
from jaxfields.analysis.variograms.increments import Offsets, increment_blocks
from jaxfields.numerics.arrays import Array, namespace
from jaxfields.numerics.programs.compiling import jit

# Data up to this size have few blocks, so the error of a Gaussian, isotropic field stands in for theirs if it can.
_SMALL = {1: 2**13, 2: 2**15, 3: 0}
_LONGEST = 32  # steps: beyond, that error takes longer to sum than the estimate itself


class Variations(NamedTuple):
    hurst: Array
    stderr: Array
    log_values: Array  # the mean over directions of log(½ mean square), at each scale
    log_fitted: Array
    log_stderr: Array
    concentration: Array  # the most that one block holds of the finest variation, if that is 10 times its due


def slope_weights(scales: tuple[float, ...]) -> np.ndarray:
    """The weights on log variations that give H. Longer scales have a larger variance, and count less."""
    weights = 1 / np.array(scales)
    centred = np.log(scales) - np.average(np.log(scales), weights=weights)
    return weights * centred / (2 * weights @ centred**2)


def plain_hurst(values: np.ndarray, directions: Offsets, scales: tuple[int, ...], order: int, noise: bool) -> float:
    """The estimate of `regress_variations` without its errors; NaN if there is none."""
    sides = block_sides(values.shape[-len(directions[0]) :], 1)
    means = _measured(values, directions, scales, order, noise, sides).totals()[0].reshape(len(directions), -1)
    return float(np.log(np.where(means > 0, means, np.nan)).mean(0) @ slope_weights(scales))


def regress_variations(
    values: np.ndarray | jax.Array,
    directions: Offsets,
    scales: tuple[int, ...],
    used: tuple[int, ...],
    order: int,
    noise: bool,
) -> Variations:
    """Regress log variations on log scale over the ``used`` scales; the rest show how far the law holds.

    NumPy values give NumPy results, and compile nothing.
    """
    xp, ndim = namespace(values), len(directions[0])
    shape = values.shape[values.ndim - ndim :]
    offsets = np.array(directions)[:, None] * np.array(scales)[:, None]
    fitted = np.isin(scales, used)
    sides = block_sides(shape, order * int(np.abs(offsets[:, fitted]).max()))
    blocks = _measured(values, directions, scales, order, noise, sides)
    means, counts = (total.reshape(len(directions), -1) for total in blocks.totals())
    varies = means > 0
    means = xp.where(varies, means, 1)
    log_values = xp.where(varies, xp.log(means), np.nan).mean(0)

    contrast = np.zeros(len(scales))
    contrast[fitted] = slope_weights(used)
    hurst = (contrast[fitted] * log_values[fitted]).sum()
    stderr, dof = blocks.error((contrast / means).ravel() / len(directions))
    if blocks.members is None and math.prod(shape) <= _SMALL[ndim] and np.abs(offsets[:, fitted]).max() <= _LONGEST:
        chosen, path = offsets[:, fitted].reshape(-1, ndim), tuple(size + noise for size in shape)
        shares = xp.maximum(counts[:, fitted].ravel(), 1) / np.prod(path - order * np.abs(chosen), axis=1)
        weights = np.tile(contrast[fitted], len(directions)) / len(directions) / shares**0.5
        gaussian = xp.sqrt(product(weights, product(power_law_covariance(hurst, path, chosen, order), weights)))
        # The log of the blocks' error has a standard deviation of 1 / √(2 dof), so this allows 2.8 of them.
        agree = xp.abs(xp.log(stderr / gaussian + 1e-30)) < 2 / xp.sqrt(dof)
        stderr = xp.where(agree, gaussian, stderr * widening(dof))
    else:
        stderr = stderr * widening(dof)

    # The members of a stack may differ in contrast, which moves all scales alike and so says nothing of slopes.
    deviations = (Blocks(blocks.sums, blocks.counts).deviations().reshape(*means.shape, -1) / means[..., None]).mean(0)
    # Blocks understate the error of scales longer than they are.
    growth = np.minimum(np.array(scales, float) ** ndim, np.array(scales) * math.prod(shape) / max(shape))
    log_stderr = xp.sqrt(xp.maximum((deviations**2).sum(1), 2 * growth / xp.maximum(counts.mean(0), 1)))
    weights = 1 / np.array(used) / np.sum(1 / np.array(used))
    log_fitted = (weights * log_values[fitted]).sum() + 2 * hurst * (np.log(scales) - weights @ np.log(used))
    held, due = (part[scales.index(used[0])] for part in (blocks.sums, blocks.counts))
    held, due = (part / xp.maximum(part.sum(), 1e-30) for part in (held, due))
    return Variations(hurst, stderr, log_values, log_fitted, log_stderr, (held * (held > 10 * due)).max())


def _measured(
    values: np.ndarray | jax.Array,
    directions: Offsets,
    scales: tuple[int, ...],
    order: int,
    noise: bool,
    sides: tuple[int, ...],
) -> Blocks:
    """One statistic for each direction and scale, in that order."""
    if not noise:
        offsets = np.array(directions)[:, None] * np.array(scales)[:, None]
        return increment_blocks(values, offsets.reshape(-1, len(sides)), order, sides)
    measure = _noise_blocks if namespace(values) is np else jit(_noise_blocks, static_argnums=(1, 2, 3, 4))
    return measure(values.reshape(-1, *values.shape[-len(sides) :]), directions, scales, order, sides)


def _noise_blocks(
    stack: np.ndarray | jax.Array, directions: Offsets, scales: tuple[int, ...], order: int, sides: tuple[int, ...]
) -> Blocks:
    """The increments of the path that a noise sums to. Sums of a few terms keep float32's digits; a cumsum does not."""
    xp = namespace(stack)

    def shifted(array: Array, count: int, direction: tuple[int, ...]) -> Array:
        moves = [0, *(count * step for step in direction)]
        padded = xp.pad(array, [(max(-move, 0), max(move, 0)) for move in moves], constant_values=np.nan)
        return padded[tuple(slice(max(move, 0), max(move, 0) + n) for move, n in zip(moves, array.shape, strict=True))]

    @functools.lru_cache(maxsize=4)  # for this call alone; doubling needs only the last
    def window(scale: int, direction: tuple[int, ...]) -> Array:
        half = scale // 2
        return window(half, direction) + shifted(window(scale - half, direction), half, direction) if half else stack

    parts = []
    for direction in directions:
        for scale in scales:
            sums = window(scale, direction)
            increments = (sums if order == 1 else shifted(sums, scale, direction) - sums)[None]
            known = ~xp.isnan(increments)
            halves = xp.where(known, increments, 0) ** 2 / 2
            parts.append(Blocks.pooled(sum_blocks(halves, sides), sum_blocks(known, sides)))
    return Blocks.joined(parts)
