"""Standard errors from how a statistic varies between parts of the data.

A mean over the whole domain is kept as sums over a lattice of blocks. The scatter of overlapping windows of
three blocks a side then estimates its covariance, with no model, whatever the holes (Künsch, 1989). That cannot
see how the members of a stack differ, so their sums are kept too. All of it runs on NumPy and JAX arrays alike.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxfields.numerics.arrays import Array, ArrayT, matmul, namespace

BLOCKS_PER_AXIS = {1: 128, 2: 16, 3: 8}  # each gives about 60 degrees of freedom
_FEWEST_PER_AXIS = 6  # two windows that do not overlap
_OVERLAP = np.array([1, 2, 3, 2, 1]) / 3  # of two windows, by their distance in blocks
_ENOUGH_MEMBERS = 16  # degrees of freedom, from which the members' scatter alone gives an error to within a fifth


def block_sides(shape: tuple[int, ...], span: int) -> tuple[int, ...]:
    """The blocks' size along each axis, for terms that each involve points up to ``span`` apart."""
    most = BLOCKS_PER_AXIS[len(shape)]
    return tuple(max(math.ceil(size / most), min(span // 2, math.ceil(size / _FEWEST_PER_AXIS))) for size in shape)


def sum_blocks(terms: ArrayT, sides: tuple[int, ...]) -> ArrayT:
    """Sums over blocks of the last axes."""
    first = terms.ndim - len(sides)
    padding = [(0, -size % side) for size, side in zip(terms.shape[first:], sides, strict=True)]
    if any(after for _, after in padding):
        terms = namespace(terms).pad(terms, [(0, 0)] * first + padding)
    for axis, side in enumerate(sides, start=first):
        terms = terms.reshape(*terms.shape[:axis], -1, side, *terms.shape[axis + 1 :])
        # NumPy would count in 64 bits, at three times the cost.
        terms = terms.sum(axis + 1, dtype=np.min_scalar_type(side) if terms.dtype == bool else None)
    return terms


def product(left: Array, right: Array) -> Array:
    """A matrix product in full precision, on the host or on the device."""
    return left @ right if namespace(left, right) is np else matmul(left, right)


class Blocks(NamedTuple):
    """Sums of terms, and how many there are, as ``(statistics, *lattice of blocks)``."""

    sums: Array
    counts: Array
    members: Array | None = None  # of a stack: (statistics, 2, members), each one's sum and count

    @classmethod
    def pooled(cls, sums: Array, counts: Array) -> "Blocks":
        """From ``(statistics, members, *lattice of blocks)``."""
        xp = namespace(sums)
        both = xp.stack([sums, counts], axis=1).astype(np.float64 if xp is np else sums.dtype)
        members = both.reshape(*both.shape[:3], -1).sum(3) if both.shape[2] > 1 else None
        return cls(both[:, 0].sum(1), both[:, 1].sum(1), members)

    @classmethod
    def joined(cls, parts: Sequence["Blocks"]) -> "Blocks":
        """The statistics of all the parts, in order."""
        join = namespace(parts[0]).concatenate
        return Blocks._make(None if arrays[0] is None else join(arrays) for arrays in zip(*parts, strict=True))

    def relative(self) -> "Blocks":
        """Each statistic over its mean, on the largest lattice: what uses it then compiles once for all shapes."""
        xp, means, lattice = namespace(self), self.totals()[0], self.sums.shape[1:]
        unit = xp.where(means > 0, means, 1)
        padding = [(0, 0), *((0, BLOCKS_PER_AXIS[len(lattice)] - size) for size in lattice)]
        members = None if self.members is None else self.members / xp.stack([unit, unit**0], axis=1)[..., None]
        sums = self.sums / unit.reshape(-1, *(1,) * len(lattice))
        return Blocks(xp.pad(sums, padding), xp.pad(self.counts, padding), members)

    def totals(self) -> tuple[Array, Array]:
        """Each statistic's mean term (NaN if it has none), and its number of terms."""
        sums, counts = (part.reshape(len(part), -1) for part in (self.sums, self.counts))
        counts = counts.astype(int).sum(1)
        return namespace(sums).where(counts > 0, sums.sum(1) / (counts + (counts == 0)), np.nan), counts

    def deviations(self) -> Array:
        """A matrix D, ``(statistics, pieces)``, for which ``D Dᵀ`` estimates the covariance of the means."""
        return self._scatter(None)[0]

    def degrees_of_freedom(self) -> Array:
        """About how many independent pieces `deviations` amounts to, by Satterthwaite's rule."""
        return self._scatter(None)[1]

    def error(self, weights: Array, sizes: Array | None = None) -> tuple[Array, Array]:
        """The standard error of a weighted sum of the means, and its degrees of freedom.

        ``sizes`` is how much each member of a stack counts. It is needed if the terms are not squares.
        """
        deviations, dof = self._scatter(weights[None], sizes)
        return namespace(deviations).linalg.norm(deviations), dof

    def _scatter(self, weights: Array | None, sizes: Array | None = None) -> tuple[Array, Array]:
        """The deviations and their degrees of freedom, of each mean or of rows of weights on them."""
        xp, ndim = namespace(self), self.sums.ndim - 1
        means, counts = (xp.nan_to_num(total).reshape(-1, *(1,) * ndim) for total in self.totals())
        counts = xp.maximum(counts, 1)
        mean, square = self._moments()
        windows = _convolve((self.sums - self.counts * means) / counts, (1, 1, 1), ndim)
        # A window's edge cuts the correlation of terms that straddle it: they are taken to be one step apart.
        uncut = (3 - self.counts.max().clip(1) ** (-1 / ndim)) ** ndim
        within, within_dof = windows.reshape(len(windows), -1) / xp.sqrt(uncut * mean), mean**2 / square
        within = within if weights is None else product(weights, within)
        if self.members is None:
            return within, within_dof

        # A member of high contrast outweighs the others, so a stack may amount to far fewer members than it has.
        if sizes is None:
            totals = self.members[:, 0].sum(1, keepdims=True)
            sizes = (self.members[:, 0] / xp.where(totals > 0, totals, 1)).sum(0)
        dof = (sizes.sum() ** 2 / (sizes**2).sum().clip(1e-30) - 1).clip(1e-3)
        between = (self.members[:, 0] - self.members[:, 1] * means.reshape(-1, 1)) / counts.reshape(-1, 1)
        between = (between if weights is None else product(weights, between)) * xp.sqrt(1 + 1 / dof)
        # If the members share one law, both estimates are right, and of a few members the blocks' is the steadier.
        # So the members' takes over as they get many, or as it exceeds the blocks' by 1 to 3 standard deviations.
        ratio = ((between**2).sum(1) / ((within**2).sum(1) + 1e-12 * (between**2).sum(1) + 1e-18)).max()
        excess = (ratio - 1) * xp.sqrt(dof / 2)
        share = xp.maximum(dof / _ENOUGH_MEMBERS, (excess - 1) / 2).clip(0, 0.99) * (dof > 1e-3) + 1e-9
        both = xp.concatenate([xp.sqrt(1 - share) * within, xp.sqrt(share) * between], axis=1)
        return both, 1 / ((1 - share) ** 2 / within_dof + share**2 / dof)

    def _moments(self) -> tuple[Array, Array]:
        """The estimate's mean, and half its variance, if the blocks are independent and the truth is 1."""
        shares = self.counts.sum(0) / self.counts.sum().clip(1)
        inner = (slice(2, -2),) * shares.ndim
        overlap, overlap_squared = (_convolve(shares, _OVERLAP**power, shares.ndim)[inner] for power in (1, 2))
        lost = (shares * overlap).sum()  # to subtracting the overall mean
        square = (shares * (overlap_squared - 2 * overlap**2)).sum() + lost**2
        return (1 - lost).clip(0.05), square.clip(1e-6)


def widening(dof: Array) -> Array:
    """The factor on a standard error that makes ±1.96 of it a 95% interval, as Student's t would."""
    return 1 + 1.25 / dof


def _convolve(array: Array, kernel: Sequence[float] | np.ndarray, ndim: int) -> Array:
    """The full convolution with the kernel, along each of the last axes."""
    for _ in range(ndim):
        array = namespace(array).moveaxis(array, -ndim, -1)
        size = array.shape[-1]
        band = sum(weight * np.eye(size, size + len(kernel) - 1, shift) for shift, weight in enumerate(kernel))
        array = product(array, cast(Array, band))
    return array
