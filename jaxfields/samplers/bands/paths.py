"""Hundreds of independent fractional Brownian paths of unequal lengths, a chunk at a time.

A chunk is an array of one shape, which holds one long path or several shorter ones of a common length. So one
compiled loop serves all lengths, and a path is lengthened by about a fifth to fit. The loop hands each chunk to
the caller to add into its field.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics import fgn
from jaxfields.numerics.arrays import along_rows, as_float, take_rows, to_device
from jaxfields.numerics.fourier import fast_even_size
from jaxfields.numerics.programs.batching import accumulate, add_if
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.hartley import HalfHartley
from jaxfields.samplers.base import Declined

MAX_STEPS = 2**26  # a path this long takes some gigabytes to draw
MAX_TOTAL_STEPS = 2**31  # the noise's counters have 32 bits
_ROWS = 120  # of a chunk: it divides evenly among 1, 2, 3, 4, 5, 6, 8, 10, 12 … paths
_CACHED_POINTS, _ENOUGH_PATHS = 2**16, 12  # short paths share a chunk up to one of these
_LEAST_HEIGHT = 8  # of a labelled path, so that both passes of a long one's FFT are short
_LANES = 8  # the CPU's FFT vectorises only if this divides its length


@serialisable
class Chunk(NamedTuple):
    """Where the paths lie in a chunk. In `Paths`, each member has a first axis of chunks."""

    kind: jax.Array  # which of the heights its paths have
    members: jax.Array  # (slots,): the path in each slot
    active: jax.Array  # (slots,): whether a slot holds a path that is needed
    firsts: jax.Array  # (slots,): where each path begins in the flattened chunk
    owners: jax.Array  # (rows,): the path on each row
    offsets: jax.Array  # (rows,): the step of its path at which a row begins
    places: jax.Array  # (rows,), for `HalfHartley`
    mirrors: jax.Array

    def add_each(self, add: Callable[..., jax.Array], field: jax.Array, *by_slot: jax.Array) -> jax.Array:
        """``field = add(field, member, *items)`` for each active slot, with its items of the arrays ``by_slot``."""

        def add_slot(field: jax.Array, slot: tuple[jax.Array, ...]) -> jax.Array:
            return add_if(slot[0], add, field, *slot[1:])

        return accumulate(add_slot, field, (self.active, self.members, *by_slot))


class Paths(Pytree):
    """The layout of paths that need at least ``steps[i]`` unit steps each.

    With ``labels`` ``(paths, 2)``, a path depends only on the key, its label and its own length: it reads the
    noise of its label, and its points number a power of 2, no less than ``least_points``. If they are ``sparse``,
    a draw needs few of them, so the chunks are small.
    """

    chunks: Chunk
    starts: jax.Array  # each path's first pair of noise; it has one for each point
    points: jax.Array
    labels: jax.Array | None
    width: int = eqx.field(static=True)
    heights: tuple[int, ...] = eqx.field(static=True)  # the rows in a path of each kind
    runs: tuple[int, ...] = eqx.field(static=True)  # the chunks of each kind
    pairs: int = eqx.field(static=True)

    def __init__(
        self, steps: np.ndarray, labels: np.ndarray | None = None, least_points: int = 64, sparse: bool = False
    ) -> None:
        if steps.max() > MAX_STEPS or steps.sum() > MAX_TOTAL_STEPS:
            raise Declined(
                f"the bands need {steps.sum():,} steps, up to {steps.max():,} in one, past the limits of "
                f"{MAX_TOTAL_STEPS:,} and {MAX_STEPS:,}; ask for a coarser precision or a smaller domain"
            )
        rows, self.width, heights = _pack(steps + 1, sparse) if labels is None else _pack_apart(steps + 1, least_points)
        kinds, counts = np.unique(heights, return_counts=True)
        self.heights, self.runs = tuple(kinds.tolist()), tuple((-(-counts * kinds // rows)).tolist())
        self.chunks, points = _lay_out(heights, rows, self.width), heights * self.width
        self.starts = to_device((np.cumsum(points) - points).astype(np.uint32))
        self.points, self.pairs = to_device(points.astype(np.int32)), int(points.sum())
        self.labels = None if labels is None else to_device(labels.astype(np.int32))

    def white_noise(self, noise: Noise) -> jax.Array:
        """All the pairs that `sum` reads, in order."""
        rows = self.pairs // self.width
        owners = jnp.repeat(jnp.arange(len(self.starts)), self.points // self.width, total_repeat_length=rows)
        return self._noise_of(noise, owners).pairs(0, (rows, self.width)).ravel()

    def _noise_of(self, noise: Noise, owners: jax.Array) -> Noise:
        return noise if self.labels is None else noise.streams(self.labels[owners], self.starts[owners])

    def sum(
        self,
        add: Callable[[jax.Array, jax.Array, Chunk], jax.Array],
        shape: tuple[int, ...],
        hurst: jax.Array,
        deviations: jax.Array,
        noise: Noise,
        needed: jax.Array | None = None,
    ) -> jax.Array:
        """A field of the given shape, built from zeros by ``field = add(field, paths, chunk)`` for each chunk.

        ``paths`` is ``(rows, width)``. Path i is exact up to a constant, and its unit step has the standard
        deviation ``deviations[i]``. ``hurst`` has one entry for each path, or one for all, which is faster. A path
        that is not ``needed`` is not active. The backward pass recomputes the paths.
        """
        transform, numbers = HalfHartley(self.heights, self.width), jnp.arange(len(self.starts))
        sizes = 2 * transform.lengths
        indices = 2 * transform.order, 2 * transform.order + 1
        spectrum = fgn.FrequencyRows.at([jnp.minimum(index, sizes - index) for index in indices], sizes[:, 0])
        shared = fgn.wave_amplitudes(jnp.broadcast_to(hurst, len(sizes)), spectrum) if len(hurst) == 1 else None
        # The zero frequency adds only a constant, so its normal is free to give the slope.
        normals = self._noise_of(noise, numbers).at(self.starts[:, None])[:, 0].real
        slopes = deviations * noise.slopes(normals, numbers) * fgn.slope_deviation(hurst, as_float(self.points))

        def add_chunk(field: jax.Array, item: tuple[Chunk, list[jax.Array]]) -> jax.Array:
            chunk, (start, deviation, slope, own_hurst) = item
            if shared:
                even, odd = (take_rows(table, chunk.places) for table in shared)
            else:
                even, odd = fgn.wave_amplitudes(own_hurst, spectrum.on_rows(chunk.places))
            steps = chunk.offsets[:, None] + jnp.arange(self.width, dtype=np.int32)
            pairs = self._noise_of(noise, chunk.owners).at(start[:, None] + steps.astype(np.uint32))
            # Scaled before the transform, so that the backward pass need not repeat it.
            scale = along_rows(deviation, self.width)
            packed = jax.lax.complex(scale * even * pairs.real, scale * odd * pairs.imag)
            waves = transform(packed, chunk.kind, chunk.places, chunk.mirrors)
            return add(field, waves + along_rows(slope, self.width) * as_float(steps), chunk)

        def add_if_needed(field: jax.Array, item: tuple[Chunk, list[jax.Array]]) -> jax.Array:
            return add_if(item[0].active.any(), add_chunk, field, item)

        chunks, by_path = self.chunks, (self.starts, deviations, slopes, jnp.broadcast_to(hurst, numbers.shape))
        if needed is not None:
            chunks = chunks._replace(active=chunks.active & needed[chunks.members])
        items = chunks, [take_rows(values, chunks.owners) for values in by_path]
        step = jax.checkpoint(add_chunk) if needed is None else add_if_needed
        return accumulate(step, jnp.zeros(shape), items, self.runs)


def _pack(points: np.ndarray, sparse: bool) -> tuple[int, int, np.ndarray]:
    """A chunk's rows and width, and each path's rows. The longest path left decides how many the next chunk takes."""
    longest = int(points.max())
    capacity = longest if sparse else longest * np.clip(_CACHED_POINTS // longest, 1, min(_ENOUGH_PATHS, len(points)))
    width = _LANES // 2 * fast_even_size(2 * capacity / _ROWS / _LANES)
    # Each chunk has slots for the fullest, so the shortest quarter of the paths get no kinds of their own.
    least = np.maximum(points, np.quantile(points, 0.25)) / width
    divisors = np.flatnonzero(_ROWS % np.arange(1, _ROWS + 1) == 0) + 1
    heights, left = divisors[np.searchsorted(divisors, least)], np.argsort(-points, kind="stable")
    while len(left):
        members, left = np.split(left, [_ROWS // heights[left[0]]])
        heights[members] = heights[members[0]]
    return _ROWS, width, heights


def _pack_apart(points: np.ndarray, least: int) -> tuple[int, int, np.ndarray]:
    """The same, such that no path has a say in the length of another."""
    lengths = np.array([1 << (max(count, least) - 1).bit_length() for count in points.tolist()])
    width = (1 << (least - 1).bit_length()) // _LEAST_HEIGHT
    return int(lengths.max()) // width, width, lengths // width


def _lay_out(heights: np.ndarray, rows: int, width: int) -> Chunk:
    """The paths of a kind stay in order, so that a range of them that is not needed fills whole chunks."""
    kinds, counts = np.unique(heights, return_counts=True)
    slots, row, chunks = np.arange(np.minimum(counts, rows // kinds).max()), np.arange(rows), []
    for kind, height in enumerate(kinds):
        paths, (slot, place) = np.flatnonzero(heights == height), np.divmod(row, height)
        by_row = place * width, kinds[:kind].sum() + place, row + height - 1 - 2 * place
        for members in np.split(paths, range(rows // height, len(paths), rows // height)):
            held, owners = np.minimum(slots, len(members) - 1), members[np.minimum(slot, len(members) - 1)]
            chunks.append((kind, members[held], slots == held, held * height * width, owners, *by_row))
    parts = map(np.array, zip(*chunks, strict=True))
    return Chunk(*(to_device(part if part.dtype == bool else part.astype(np.int32)) for part in parts))
