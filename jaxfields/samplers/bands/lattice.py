"""Spreading 1-D paths over a 2-D grid: pixel (i, j) of band (p, q) reads step ``i·q + j·p`` of its path."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.numerics.arrays import along_rows, take_rows, to_device
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.batching import add_if
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import Arcs, Fan, choose_bands
from jaxfields.samplers.bands.paths import Chunk, Paths
from jaxfields.samplers.bands.selection import nested_bands

# Making one step of a path takes about as long as adding a band to this many pixels.
_PIXELS_PER_STEP = 64
# The least length of a labelled path, in sides of the grid. Few paths are shorter.
_LEAST_SIDES, _LEAST_SIDE = 16, 128


class GridBands(Pytree):
    """Bands with rational slopes on a grid: their fan, their paths' layout and their strides."""

    fan: Fan
    paths: Paths
    p: jax.Array  # never negative; q takes the sign
    q: jax.Array
    step_lengths: jax.Array  # of each path, in physical units
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, grid: Grid, arcs: Arcs | None, precision: float, rule: str, labelled: bool = False, sparse: bool = False
    ) -> None:
        rows, columns = (max(size - 1, 1) for size in grid.shape)
        overhead = grid.size // _PIXELS_PER_STEP
        dx0, dx1 = grid.spacing
        if labelled and arcs is not None:
            by_arc = [nested_bands(min(precision, 0.99 * (end - start)), start, end, dx0 / dx1) for start, end in arcs]
        else:
            by_arc = choose_bands(arcs, precision, lambda p, q: rows * abs(q) + columns * abs(p) + overhead, dx0 / dx1)
        p, q = (np.concatenate([bands[axis] for bands in by_arc]) for axis in (0, 1))
        labels = np.stack([p, q], axis=1) if labelled else None
        # Sorting a path loses less than a stride of it. The band p = 0 is read by slices too, though it ignores them.
        steps = rows * q + (columns + 1) * np.maximum(np.abs(p), 1)
        self.paths = Paths(steps, labels, _LEAST_SIDES * max(rows, columns, _LEAST_SIDE), sparse)
        self.fan = Fan([bands.angles for bands in by_arc], arcs, precision, rule)
        self.p, self.q = (to_device(stride.astype(np.int32)) for stride in (np.abs(p), np.where(p < 0, -q, q)))
        self.step_lengths = to_device(1 / np.hypot(q / dx0, p / dx1))
        self.shape = grid.shape

    def sum(
        self,
        hurst: jax.Array,
        deviations: jax.Array,
        noise: Noise,
        weigh: Callable[[jax.Array, jax.Array], jax.Array] = lambda image, band: image,
        needed: jax.Array | None = None,
    ) -> jax.Array:
        """``Σ weigh(image, band)`` over the bands. Each image is a path of `Paths.sum`, 0 at pixel (0, 0)."""

        def add_chunk(field: jax.Array, paths: jax.Array, chunk: Chunk) -> jax.Array:
            ordered, starts = self._sorted(paths, chunk), self._row_starts(chunk, paths.size)

            def add_band(field: jax.Array, band: jax.Array, starts: jax.Array) -> jax.Array:
                numbers = jax.lax.GatherDimensionNumbers((1,), (), (0,))
                image = jax.lax.gather(ordered, starts[:, None], numbers, self.shape[1:], mode="promise_in_bounds")
                return field + weigh(image, band)

            def add_level(field: jax.Array) -> jax.Array:
                return field + weigh(take_rows(ordered, starts[level.argmax()])[:, None], self.p.argmin())

            # The rows of the band p = 0 are constant, not slices, so it is added apart.
            level = chunk.active & (self.p[chunk.members] == 0)
            field = add_if(level.any(), add_level, field)
            return chunk._replace(active=chunk.active & ~level).add_each(add_band, field, starts)

        return self.paths.sum(add_chunk, self.shape, hurst, deviations, noise, needed)

    def _reading(self, bands: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """As columns: the strides along a row and down a column, the steps of each residue, and pixel (0, 0)'s step."""
        p, q, points = (take_rows(table, bands)[:, None] for table in (self.p, self.q, self.paths.points))
        stride = jnp.maximum(p, 1)
        return stride, q, jax.lax.div(points, stride), jnp.maximum(-q, 0) * (self.shape[0] - 1)

    def _sorted(self, paths: jax.Array, chunk: Chunk) -> jax.Array:
        """The flattened chunk, with each path sorted by ``step mod p`` and 0 at pixel (0, 0).

        A row of the image is a slice of stride p. Sorting makes it contiguous, which is several times faster than
        a gather for each pixel. Pinning the path, not the image, spares the backward pass a sweep of the grid.
        """
        (stride, _, run, origin), (rows, width) = self._reading(chunk.owners), paths.shape
        first = (width * jnp.arange(rows, dtype=np.int32) - chunk.offsets)[:, None]
        place = chunk.offsets[:, None] + jnp.arange(width, dtype=np.int32)
        residue, turn = _divide(place, run, paths.size)
        order = first + jnp.minimum(residue, stride - 1) + turn * stride

        def gather(paths: jax.Array, order: jax.Array, pins: jax.Array) -> jax.Array:
            return take_rows(paths.ravel(), order) - along_rows(take_rows(paths.ravel(), pins), width)

        # The branch stops XLA from fusing the gather with the work before it, which would not vectorise.
        operands = paths, order, (first + origin)[:, 0]
        return control.cond(chunk.active.any(), gather, lambda *_: jnp.zeros((rows, width)), *operands).ravel()

    def _row_starts(self, chunk: Chunk, size: int) -> jax.Array:
        """``(slots, rows)``: where each row of each band's image begins in a sorted chunk of this size."""
        stride, q, run, origin = self._reading(chunk.members)
        turn, residue = _divide(origin + jnp.arange(self.shape[0], dtype=np.int32) * q, stride, size)
        return chunk.firsts[:, None] + residue * run + turn


def _divide(numerator: jax.Array, denominator: jax.Array, bound: int) -> tuple[jax.Array, jax.Array]:
    """``divmod`` of numbers below ``bound``. Integer division does not vectorise, and up to 2²² floats miss by 1."""
    if bound > 2**22:
        return jnp.divmod(numerator, denominator)
    quotient = (numerator.astype(np.float32) * (1 / denominator.astype(np.float32))).astype(np.int32)
    remainder = numerator - quotient * denominator
    quotient = quotient + (remainder >= denominator) - (remainder < 0)
    return quotient, numerator - quotient * denominator
