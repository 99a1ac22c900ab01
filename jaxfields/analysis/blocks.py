"""Standard errors from how a statistic varies between parts of the data.

A mean over the whole domain is kept as sums over a lattice of blocks. The scatter of overlapping windows of
three blocks a side then estimates its covariance, with no model, whatever the holes (Künsch, 1989).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfields.numerics.arrays import AnyArray, matmul, namespace

BLOCKS_PER_AXIS = {1: 128, 2: 16, 3: 8}
_FEWEST_PER_AXIS = 6
_OVERLAP = np.array([1, 2, 3, 2, 1]) / 3  # of two windows, by their distance in blocks


def block_sides(shape: tuple[int, ...], span: int) -> tuple[int, ...]:
    """The blocks' size along each axis, for terms that each involve points up to ``span`` apart."""
    most = BLOCKS_PER_AXIS[len(shape)]
    return tuple(max(math.ceil(size / most), min(span // 2, math.ceil(size / _FEWEST_PER_AXIS))) for size in shape)


def sum_blocks(terms: AnyArray, sides: tuple[int, ...]) -> AnyArray:
    """Sums over blocks of the last axes, and over any leading axes."""
    shape = terms.shape[terms.ndim - len(sides) :]
    terms = terms.reshape(-1, *shape)
    padding = [(0, -size % side) for size, side in zip(shape, sides, strict=True)]
    terms = namespace(terms).pad(terms, [(0, 0), *padding])
    for axis, side in enumerate(sides, start=1):
        terms = terms.reshape(*terms.shape[:axis], -1, side, *terms.shape[axis + 1 :]).sum(axis + 1)
    return terms.sum(0)


class Blocks(NamedTuple):
    """Sums of terms, and how many there are, as ``(statistics, *lattice of blocks)``."""

    sums: AnyArray
    counts: AnyArray

    def totals(self) -> tuple[AnyArray, AnyArray]:
        """Each statistic's mean term (NaN if it has none), and its number of terms."""
        sums, counts = (part.reshape(len(part), -1) for part in self)
        counts = counts.astype(int).sum(1)
        return namespace(sums).where(counts > 0, sums.sum(1) / (counts + (counts == 0)), np.nan), counts

    def deviations(self) -> AnyArray:
        """A matrix D, ``(statistics, windows)``, for which ``D Dᵀ`` estimates the covariance of the means."""
        xp, ndim = namespace(self), self.sums.ndim - 1
        means, counts = (xp.nan_to_num(total).reshape(-1, *(1,) * ndim) for total in self.totals())
        windows = (self.sums - self.counts * means) / xp.maximum(counts, 1)
        windows = _convolve(windows, (1, 1, 1), ndim)
        # A window's edge cuts the correlation of terms that straddle it: they are taken to be one step apart.
        uncut = (3 - self.counts.max().clip(1) ** (-1 / ndim)) ** ndim
        return windows.reshape(len(windows), -1) / xp.sqrt(uncut * self._moments()[0])

    def degrees_of_freedom(self) -> AnyArray:
        """About how many independent pieces `deviations` amounts to, by Satterthwaite's rule."""
        mean, square = self._moments()
        return mean**2 / square

    def widening(self) -> AnyArray:
        """The factor on a standard error that makes ±1.96 of it a 95% interval, as Student's t would."""
        return 1 + 1.25 / self.degrees_of_freedom()

    def _moments(self) -> tuple[AnyArray, AnyArray]:
        """The estimate's mean, and half its variance, if the blocks are independent and the truth is 1."""
        shares = self.counts.sum(0) / self.counts.sum().clip(1)
        inner = (slice(2, -2),) * shares.ndim
        overlap, overlap_squared = (_convolve(shares, _OVERLAP**power, shares.ndim)[inner] for power in (1, 2))
        lost = (shares * overlap).sum()  # to subtracting the overall mean
        square = (shares * (overlap_squared - 2 * overlap**2)).sum() + lost**2
        return (1 - lost).clip(0.05), square.clip(1e-6)


def _convolve(array: AnyArray, kernel: Any, ndim: int) -> AnyArray:
    """The full convolution with the kernel, along each of the last axes."""
    for _ in range(ndim):
        array = namespace(array).moveaxis(array, -ndim, -1)
        size = array.shape[-1]
        band = sum(weight * np.eye(size, size + len(kernel) - 1, shift) for shift, weight in enumerate(kernel))
        array = array @ band if namespace(array) is np else matmul(array, band)
    return array
