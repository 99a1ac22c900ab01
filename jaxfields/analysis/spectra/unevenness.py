"""The error that a spectrum has beyond a Gaussian field's, because the data are rougher in some parts than others.

The power in each of a few octaves is summed over blocks of the grid, and over the members of a stack. Their scatter is
set against a Gaussian field's, and only what is clearly more is kept, so Gaussian data keep their exact errors.
"""

import math

import jax
import numpy as np

from jaxfields.analysis.blocks import sum_blocks
from jaxfields.analysis.spectra import filters
from jaxfields.analysis.spectra.binning import Binning
from jaxfields.numerics.arrays import Array, matmul, namespace
from jaxfields.numerics.decompositions import eigh

_BANDS, _STACK_BANDS = 4, 8  # octaves; a whole member holds longer waves than a block does
_BLOCKS = {1: 32, 2: 6, 3: 3}  # along each axis
_WAVES_IN_BLOCK = 2  # a band is measured only if a block holds this many of its wavelengths
_WAVES_IN_BAND = 8  # and only if a member has this many frequencies in it


def whitened(spectra: Array, part: filters.Filtered, pilot: Array, bins: Binning) -> Array:
    """The FFTs of a filter's output, with about the same power at all frequencies."""
    xp = namespace(spectra)
    if xp is not np:
        spectra, pilot = jax.lax.stop_gradient((spectra, pilot))
    gain = xp.broadcast_to(part.gain(bins.axes), spectra.shape[1:])
    return spectra * (gain > 0)[None] / xp.sqrt(xp.maximum(pilot.reshape(gain.shape) * gain, 1e-35))[None]


def excess_scatter(white: Array, part: filters.Filtered, bins: Binning) -> Array:
    """A factor ``(cells, 12)`` of the cells' extra relative covariance, from the `whitened` spectra."""
    xp, shape = namespace(white), part.values.shape[1:]
    radii = bins.radii()
    octave = np.log2(radii.max() / radii).astype(int)
    frequencies = np.bincount(octave, bins.counts, _STACK_BANDS).clip(1) / 2
    gaussian = xp.sqrt(xp.maximum(part.inflation(), 1) / xp.asarray(frequencies * len(white)))
    squares = part.taper**2

    def factor(sums: list[Array], shares: Array, width: int) -> Array:
        found = _excess(xp.stack(sums), shares, gaussian[: len(sums)])
        # The coarsest band that can be measured stands for all below it.
        return xp.pad(found, ((0, 0), (0, width - len(sums))))[np.minimum(octave, len(sums) - 1)]

    lowest = 2 * math.pi * _WAVES_IN_BLOCK * _BLOCKS[len(shape)] / np.multiply(shape, bins.ratios).min()
    in_blocks = int(np.clip(math.log2(radii.max() / lowest), 1, _BANDS))
    sides = tuple(math.ceil(size / _BLOCKS[len(shape)]) for size in shape)
    bands = (
        ((octave == number)[bins.cell] & (bins.copies > 0)).reshape(white.shape[1:]) for number in range(in_blocks)
    )
    by_block = [sum_blocks(filters.backward(white * band[None], shape) ** 2, sides).ravel() for band in bands]
    within = factor(by_block, sum_blocks(squares, sides).ravel(), _BANDS)
    if len(white) == 1:
        return xp.pad(within, ((0, 0), (0, _STACK_BANDS)))
    energy = (white.real**2 + white.imag**2).reshape(len(white), -1)
    in_members = int(np.clip(np.count_nonzero(frequencies >= _WAVES_IN_BAND), 1, _STACK_BANDS))
    by_member = [(energy * (bins.copies * (octave == number)[bins.cell])[None]).sum(1) for number in range(in_members)]
    return xp.concatenate([within, factor(by_member, squares.reshape(len(white), -1).sum(1), _STACK_BANDS)], axis=1)


def _excess(sums: Array, shares: Array, gaussian: Array) -> Array:
    """From ``sums`` ``(bands, parts)``, each part's due, and each band's relative error if it is Gaussian."""
    xp = namespace(sums)
    shares = shares / xp.maximum(shares.sum(), 1e-30)
    spare = 1 / xp.maximum((shares**2).sum(), 1e-30) - 1
    deviations = (sums / xp.maximum(sums.sum(1, keepdims=True), 1e-30) - shares[None]) / gaussian[:, None]
    product = np.matmul if xp is np else matmul
    spare = xp.maximum(spare, 1e-3)
    variances, axes = (np.linalg.eigh if xp is np else eigh)(product(deviations, deviations.T) * (1 + 1 / spare))
    # By chance alone the largest variance reaches about this (Marchenko and Pastur, 1967).
    chance = (1 + (len(sums) ** 0.5 + 0.5) / spare**0.5) ** 2
    return gaussian[:, None] * axes * xp.sqrt(xp.where(variances > chance, variances - 1, 0))[None]
