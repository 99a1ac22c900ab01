"""Giving values a histogram by their ranks. The ranks come from counts in bins, since a sort costs many FFTs."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import ndtri

from jaxfields.models.textures.distributions import Distribution, score_weights
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.tracing import numpy_promotion

_SCORES = 1025  # a cell then holds at most 0.4% of the values
_BINS = 1024
_POINTS_PER_BIN = 16  # fewer would make the map jagged, and so add roughness


class Histogram(NamedTuple):
    """A distribution's quantiles at evenly spaced normal scores, for draws of one size."""

    quantiles: jax.Array
    mean: jax.Array
    deviation: jax.Array

    @classmethod
    def of(cls, distribution: Distribution, size: int) -> Self:
        scores = jnp.linspace(-top_score(size), top_score(size), _SCORES)
        quantiles, weights = distribution.at_scores(scores), score_weights(scores)
        middle, span = quantiles[_SCORES // 2], quantiles[-1] - quantiles[0]
        unit = (quantiles - middle) / span  # squares of the user's units may leave float32's range
        mean = (weights * unit).sum()
        return cls(quantiles, middle + span * mean, span * jnp.sqrt((weights * (unit - mean) ** 2).sum()))

    def standard(self) -> jax.Array:
        """The quantiles with mean 0 and variance 1."""
        return (self.quantiles - self.mean) / self.deviation


def top_score(size: int) -> float:
    return float(-scipy.special.ndtri(0.5 / max(size, 2)))


def _cells(places: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """For places from 0 to ``count``: the cell of each, and how far along it."""
    cells = jnp.clip(places.astype(jnp.int32), 0, count - 1)
    return cells, places - cells


def _read(table: jax.Array, cells: jax.Array, along: jax.Array) -> jax.Array:
    left, rise = (part.at[cells].get(mode="promise_in_bounds") for part in (table, jnp.diff(table)))
    return left + along * rise


def _added_as_floats(bins: int, cells: jax.Array, along: jax.Array) -> jax.Array:
    shares = jax.lax.complex(1 - along, along)
    return jnp.zeros(bins, shares.dtype).at[cells].add(shares, mode="promise_in_bounds")


def _added_as_integers(bins: int, cells: jax.Array, along: jax.Array) -> jax.Array:
    """An accelerator adds in any order. With floats the last digits would then vary, and a descent magnifies them."""
    whole = jax.dtypes.canonicalize_dtype(np.uint64)
    unit = 2.0 ** (8 * whole.itemsize - cells.size.bit_length())
    parts = jnp.stack([jnp.ones(cells.size, whole), jnp.round(along * unit).astype(whole)], axis=1)
    counts, ahead = as_float(jnp.zeros((bins, 2), whole).at[cells].add(parts, mode="promise_in_bounds")).T
    return jax.lax.complex(counts - ahead / unit, ahead / unit)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _edge_counts(bins: int, cells: jax.Array, along: jax.Array) -> jax.Array:
    """Each value is shared between its bin's edges, so that counts have a derivative. The upper edge's is imaginary."""
    cpu, default = (functools.partial(add, bins) for add in (_added_as_floats, _added_as_integers))
    return jax.lax.platform_dependent(cells, along, cpu=cpu, default=default)


@_edge_counts.defjvp
@numpy_promotion()
def _edge_counts_jvp(
    bins: int, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    moved = jnp.zeros(bins).at[primals[0]].add(tangents[1], mode="promise_in_bounds")
    return _edge_counts(bins, *primals), jax.lax.complex(-moved, moved)


def with_histogram(values: jax.Array, quantiles: jax.Array) -> jax.Array:
    """A rising function of ``values``, which are near unit size, that has these `Histogram` quantiles."""
    bins = min(_BINS, max(values.size // _POINTS_PER_BIN, 128))
    # Bins are narrow in the bulk and wide in the tails, so that a few spikes do not leave the bulk in one bin.
    centred = values - values.mean()
    squashed = centred / (jnp.abs(centred) + jnp.abs(centred).mean())
    low, high = squashed.min(), squashed.max()
    cells, along = _cells((squashed - low) * (bins / (high - low)), bins)
    shares = _edge_counts(bins, cells.ravel(), along.ravel())
    counts = jnp.pad(shares.real, (0, 1)) + jnp.pad(shares.imag, (1, 0))
    # Each tail is counted from its own end, where float32 resolves single points.
    below, above = jnp.cumsum(counts) - counts / 2, jnp.cumsum(counts[::-1])[::-1] - counts / 2
    tail = jnp.maximum(jnp.minimum(below, above).at[jnp.array([0, bins])].set(0), 0.5) / values.size
    scores = jnp.where(below < above, 1, -1) * ndtri(tail) / top_score(values.size)
    table = _read(quantiles, *_cells(jnp.clip(scores + 1, 0, 2) * ((_SCORES - 1) / 2), _SCORES - 1))
    # The table rises already. Sorting it stops XLA from working it out anew for every value that reads it.
    return _read(jnp.sort(table), cells, along)
