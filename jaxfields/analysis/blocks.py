"""Standard errors from how a statistic varies between parts of the data.

A mean over the whole domain is kept as sums over a lattice of blocks. The scatter of overlapping windows of
three blocks a side then estimates its covariance, with no model, whatever the holes (Künsch, 1989).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfields.numerics.arrays import AnyArray, namespace

BLOCKS_PER_AXIS = {1: 128, 2: 16, 3: 8}
_FEWEST_PER_AXIS = 6
_WINDOW = 3


def block_sides(shape: tuple[int, ...], span: int) -> tuple[int, ...]:
    """The blocks' size along each axis, for terms that each involve points up to ``span`` apart."""
    most = BLOCKS_PER_AXIS[len(shape)]
    return tuple(max(math.ceil(size / most), min(span, math.ceil(size / _FEWEST_PER_AXIS))) for size in shape)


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

    sums: jax.Array
    counts: jax.Array

    def totals(self) -> tuple[jax.Array, jax.Array]:
        """Each statistic's mean term (NaN if it has none), and its number of terms."""
        sums, counts = (part.reshape(len(part), -1) for part in self)
        counts = counts.astype(int).sum(1)
        return namespace(sums).where(counts > 0, sums.sum(1) / (counts + (counts == 0)), jnp.nan), counts

    def deviations(self) -> jax.Array:
        """A matrix D, ``(statistics, windows)``, for which ``D Dᵀ`` estimates the covariance of the means."""
        xp, ndim = namespace(self), self.sums.ndim - 1
        means, counts = (xp.nan_to_num(total).reshape(-1, *(1,) * ndim) for total in self.totals())
        windows = (self.sums - self.counts * means) / xp.maximum(counts, 1)
        for axis in range(1, ndim + 1):
            padding = [(0, _WINDOW - 1) if other == axis else (0, 0) for other in range(ndim + 1)]
            padded = xp.pad(windows, padding)
            windows = sum(xp.roll(padded, shift, axis) for shift in range(_WINDOW))
        # Subtracting the mean has removed about one window's worth of variance.
        kept = xp.maximum(1 - _WINDOW**ndim / self._effective_count(), 0.25)
        return windows.reshape(len(windows), -1) / xp.sqrt(_WINDOW**ndim * kept)

    def degrees_of_freedom(self) -> jax.Array:
        """About how many independent pieces `deviations` amounts to."""
        overlap = (2 * _WINDOW**2 + 1) / (3 * _WINDOW)
        return self._effective_count() / overlap ** (self.sums.ndim - 1)

    def _effective_count(self) -> jax.Array:
        counts = self.counts.sum(0)
        return 1 / ((counts / counts.sum()) ** 2).sum()
