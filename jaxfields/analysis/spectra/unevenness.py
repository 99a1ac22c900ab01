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
from jaxfields.numerics.arrays import AnyArray, matmul, namespace
from jaxfields.numerics.decompositions import eigh

BANDS = 4
_BLOCKS = {1: 32, 2: 6, 3: 3}  # along each axis
_WAVES_IN_BLOCK = 2  # a band is measured only if a block holds this many of its wavelengths


def excess_scatter(spectra: AnyArray, part: filters.Filtered, pilot: AnyArray, bins: Binning) -> AnyArray:
    """A factor ``(cells, 2 · BANDS)`` of the cells' extra relative covariance."""
    xp, shape = namespace(spectra), part.values.shape[1:]
    if xp is not np:
        spectra, pilot = jax.lax.stop_gradient((spectra, pilot))
    radii = bins.radii()
    lowest = 2 * math.pi * _WAVES_IN_BLOCK * _BLOCKS[len(shape)] / (shape * bins.ratios).min()
    count = int(np.clip(math.log2(radii.max() / lowest), 1, BANDS))
    # The coarsest band that can be measured stands for all below it.
    octave = np.log2(radii.max() / radii).astype(int)
    band = np.minimum(octave, count - 1)
    gain = xp.broadcast_to(part.gain(bins.axes), spectra.shape[1:])
    white = spectra / xp.sqrt(xp.maximum(pilot.reshape(gain.shape) * gain, 1e-35))[None]
    sides = tuple(math.ceil(size / _BLOCKS[len(shape)]) for size in shape)
    by_block, by_member, sizes = [], [], []
    for number in range(count):
        inside = (octave == number)[bins.cell] & (bins.copies > 0)
        energy = filters.backward(white * inside.reshape(1, *gain.shape), shape) ** 2
        by_block.append(sum_blocks(energy, sides).ravel())
        by_member.append(energy.reshape(len(energy), -1).sum(1))
        sizes.append(max(bins.copies[inside].sum(), 1) * len(energy) / 2)
    gaussian = xp.sqrt(xp.maximum(part.inflation(), 1) / xp.asarray(sizes))
    squares = part.taper**2
    shares = sum_blocks(squares, sides).ravel(), squares.reshape(len(squares), -1).sum(1)
    factors = [
        _excess(xp.stack(sums), share, gaussian) for sums, share in zip((by_block, by_member), shares, strict=True)
    ]
    return xp.pad(xp.concatenate(factors, axis=1), ((0, 0), (0, 2 * (BANDS - count))))[band]


def _excess(sums: AnyArray, shares: AnyArray, gaussian: AnyArray) -> AnyArray:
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
