"""Reading 1-D paths at any points: a point takes the step of each path that is nearest to its projection.

Interpolating between steps would remove variance at every lag. Rounding moves a projected lag by less than
a step, as often up as down, so the field stays as rough as it should be down to a few steps.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Numbers, matmul, to_device
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import TERMS_AT_ONCE, Arcs, Fan
from jaxfields.samplers.bands.paths import Chunk, Paths

GOLDEN = (math.sqrt(5) - 1) / 2


class Rays(Pytree):
    """Paths that cover the box from ``low`` to ``high``. Path i is read at step ``⌊x·strides[:, i] + offsets[i]⌋``.

    A step of path i is ``step_lengths[i]`` long in physical units. With integer coordinates and strides, nothing
    is rounded. For real points take ``strides = units / step``, and coordinates about the box's centre.
    """

    paths: Paths
    strides: jax.Array  # (d, bands)
    offsets: jax.Array
    step_lengths: jax.Array
    box: jax.Array

    def __init__(self, strides: np.ndarray, step_lengths: Numbers, low: np.ndarray, high: np.ndarray) -> None:
        ends = np.stack([low[:, None] * strides, high[:, None] * strides])
        first, last = np.floor(ends.min(0).sum(0)), np.ceil(ends.max(0).sum(0))
        self.paths = Paths((last - first).astype(np.int64))
        # Each band rounds at another phase, so that their errors cancel.
        phases = (np.floor(64 * (GOLDEN * np.arange(len(first)) % 1)) + 0.5) / 64
        whole = np.array_equal(strides, np.round(strides))
        self.strides, self.offsets = to_device(strides * 1.0), to_device((0 if whole else phases) - first)
        self.step_lengths = to_device(np.broadcast_to(step_lengths, first.shape))
        self.box = to_device(np.stack([low, high]) * 1.0)

    def deviations(self, hurst: jax.Array, weights: jax.Array) -> jax.Array:
        """The standard deviation of one step of each path, whose variance at lag 1 is ``weights``."""
        return safe.sqrt(weights) * safe.power(self.step_lengths, hurst)

    def steps(self, coordinates: Sequence[jax.Array], band: jax.Array) -> jax.Array:
        position = self.offsets[band]
        for axis, values in enumerate(coordinates):
            position = position + values * self.strides[axis, band]
        return position.astype(np.int32)

    def sum(self, hurst: jax.Array, deviations: jax.Array, noise: Noise, coordinates: Sequence[jax.Array]) -> jax.Array:
        """The sum of the paths, up to a constant, at points given as one array for each axis; these broadcast.

        The points may be traced. Outside the box the result is NaN. Like the true field, it has no useful
        derivative in the points: JAX gives 0. ``hurst`` has one entry for each band, or one for all.
        """

        def add_chunk(field: jax.Array, paths: jax.Array, chunk: Chunk) -> jax.Array:
            def add_band(field: jax.Array, band: jax.Array, first: jax.Array) -> jax.Array:
                steps = first + self.steps(coordinates, band)
                return field + paths.ravel().at[steps].get(mode="clip", wrap_negative_indices=False)

            return chunk.add_each(add_band, field, chunk.firsts)

        shape = np.broadcast_shapes(*(values.shape for values in coordinates))
        field = self.paths.sum(add_chunk, shape, hurst, deviations, noise)
        for values, low, high in zip(coordinates, *self.box, strict=True):
            field = field * jnp.where((values >= low) & (values <= high), 1.0, jnp.nan)
        return field

    def mean_variogram(self, hurst: jax.Array, weights: jax.Array, lags: jax.Array) -> jax.Array:
        """The variogram of `sum`, as a mean over positions: each band's values at whole steps, joined by lines."""

        def total(lags: jax.Array) -> jax.Array:
            whole, part = jnp.divmod(jnp.abs(matmul(lags, self.strides)), 1)
            below, above = (safe.power(steps * self.step_lengths, 2 * hurst[None]) for steps in (whole, whole + 1))
            return matmul(below + part * (above - below), weights) / 2

        return map_rows(total, lags.reshape(-1, lags.shape[-1]), TERMS_AT_ONCE // len(weights)).reshape(lags.shape[:-1])

    def pair_variogram(self, hurst: jax.Array, weights: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        """Half the variance of the difference of `sum` between points ``(n, d)``, rounding included."""
        bands = jnp.arange(len(weights))[None]
        apart = self.steps(list(x.T[..., None]), bands) - self.steps(list(y.T[..., None]), bands)
        return matmul(safe.power(apart * self.step_lengths[None], 2 * hurst[None]), weights) / 2


def even_fan(arcs: Arcs | None, precision: float, rule: str = "trapezoid") -> tuple[Fan, np.ndarray]:
    """Evenly spaced bands on each arc, and their unit vectors ``(2, bands)`` on the host."""
    by_arc = []
    for start, end in arcs or ((-math.pi / 2, math.pi / 2),):
        count = math.ceil((end - start) / precision)
        by_arc.append(start + (end - start) * (np.arange(count) + 0.5) / count)
    angles = np.concatenate(by_arc)
    return Fan(by_arc, arcs, precision, rule), np.stack([np.cos(angles), np.sin(angles)])
