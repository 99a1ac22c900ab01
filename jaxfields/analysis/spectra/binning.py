"""Sorting a grid's frequencies into rings, and each ring into cells by direction."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import Array, namespace
from jaxfields.numerics.cache import cached

SECTORS = 16  # in the plane
_RINGS_PER_OCTAVE = 4
_WIDEST_RING = 0.1  # radians per step: blur makes a spectrum fall by e over less than that


class Binning(NamedTuple):
    """Frequencies are those of ``rfftn``, flattened, in radians per finest step. Frequency 0 has no weight."""

    axes: list[np.ndarray]  # in radians per step of each axis, shaped to broadcast
    ratios: np.ndarray  # each spacing over the finest
    copies: np.ndarray  # how many frequencies of the whole spectrum each stands for
    place: np.ndarray  # on the scale on which ring k runs from k to k + 1
    cell: np.ndarray
    ring_of_cell: np.ndarray
    counts: np.ndarray  # of each cell, over the whole spectrum
    nodes: np.ndarray  # (cells, 2d, d), in radians per step: a mean over them matches the cell's to second order

    def vectors(self) -> list[np.ndarray]:
        """The components of every frequency."""
        return [part.ravel() for part in np.broadcast_arrays(*map(np.divide, self.axes, self.ratios))]

    def mean(self, values: Array) -> Array:
        """Over each cell."""
        return add_up(self.cell, values * self.copies, len(self.counts)) / self.counts

    def radii(self) -> np.ndarray:
        """Of the cells."""
        return np.linalg.norm(self.nodes / self.ratios, axis=-1).mean(1)


def add_up(index: Array, values: Array, count: int) -> Array:
    if namespace(index, values) is np:
        return np.bincount(index, values, count)
    return jnp.zeros(count).at[index].add(values)


def _sectors(vectors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each frequency's nearest direction, and the directions."""
    if len(vectors) == 2:
        turns = np.arange(SECTORS) * (math.pi / SECTORS)
        sector = np.rint(np.arctan2(vectors[1], vectors[0]) * (SECTORS / math.pi)).astype(int) % SECTORS
        return sector, np.stack([np.cos(turns), np.sin(turns)], axis=1)
    lattice = np.array(list(itertools.product((-1, 0, 1), repeat=len(vectors))))[3 ** len(vectors) // 2 + 1 :]
    units = lattice / np.linalg.norm(lattice, axis=1, keepdims=True)
    sector, best = np.zeros(len(vectors[0]), int), np.zeros(len(vectors[0]))
    for number, unit in enumerate(units):
        size = np.abs(sum(map(np.multiply, vectors, unit)))
        sector, best = np.where(size > best, number, sector), np.maximum(size, best)
    return sector, units


def ring_place(radii: Array, ratios: np.ndarray) -> Array:
    """Rings grow geometrically until they are as wide as allowed. Ring 0 starts at the turn."""
    growth, widest = math.log(2) / _RINGS_PER_OCTAVE, _WIDEST_RING / ratios.max() ** 0.5
    return np.where(radii < widest / growth, np.log(radii * growth / widest) / growth, radii / widest - 1 / growth)


@cached(most=2)  # one holds 7 bytes for each point of the grid
def binning(shape: tuple[int, ...], ratios: tuple[float, ...]) -> Binning:
    ndim, steps = len(shape), np.array(ratios)
    cycles = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    axes = list(np.meshgrid(*(2 * np.pi * along for along in cycles), indexing="ij", sparse=True))
    vectors = [part.ravel() for part in np.broadcast_arrays(*map(np.divide, axes, steps))]
    index = np.arange(shape[-1] // 2 + 1)
    copies = np.tile(np.where((index == 0) | (2 * index == shape[-1]), 1.0, 2.0), math.prod(shape[:-1]))
    copies[0] = 0
    for part in vectors:
        part[0] = part[1]  # so that frequency 0 opens no cell of its own
    place = ring_place(np.sqrt(sum(part**2 for part in vectors)), steps)
    place -= math.floor(place.min())
    sector, units = _sectors(vectors)
    code = place.astype(int) * len(units) + sector
    used = np.bincount(code, copies) > 0
    cell = (np.cumsum(used) - 1)[code]
    counts = np.bincount(cell, copies)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values * copies) / counts

    sign = np.sign(sum(part * units[sector, axis] for axis, part in enumerate(vectors)))
    centres = np.stack([mean(sign * part) for part in vectors], axis=1)
    spread = -centres[:, :, None] * centres[:, None]
    for i, j in itertools.combinations_with_replacement(range(ndim), 2):
        spread[:, i, j] = spread[:, j, i] = spread[:, i, j] + mean(vectors[i] * vectors[j])
    variances, directions = np.linalg.eigh(spread)
    arms = np.swapaxes(directions * np.sqrt(ndim * np.maximum(variances, 0))[:, None], 1, 2)
    nodes = np.clip((centres[:, None] + np.concatenate([arms, -arms], axis=1)) * steps, -np.pi, np.pi)
    tables = copies.astype(np.int8), np.asarray(place), cell.astype(np.int32)
    return Binning(axes, steps, *tables, np.flatnonzero(used) // len(units), counts, nodes)


def spacing_ratios(spacing: tuple[float, ...]) -> tuple[float, ...]:
    # Rounded, so that a change of unit moves no frequency across the edge of a cell.
    return tuple(round(step / min(spacing), 9) for step in spacing)
