"""Hundreds of independent fractional Brownian paths of unequal lengths, a chunk at a time.

Paths are rounded up to a few FFT sizes, since each size is compiled once. Within a size, a ``scan`` goes over
chunks of paths that fit in cache, and hands each chunk to the caller to add into its field.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics import fgn
from jaxfields.numerics.arrays import to_device
from jaxfields.numerics.batching import accumulate
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined

Add = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]
MAX_STEPS = 2**26
MAX_TOTAL_STEPS = 2**31
_MOST_SIZES = 4
_IN_CHUNK = 8  # the CPU's FFT vectorises across paths
_NUMBERS_IN_CHUNK = 2**24
# One more FFT size takes as long to compile as this many numbers take in some tens of draws.
_PRICE_OF_A_SIZE = 2**22


class Group(eqx.Module):
    members: jax.Array  # (chunks, paths in a chunk); −1 pads the last chunk
    size: int = eqx.field(static=True)
    first_pair: int = eqx.field(static=True)

    @property
    def pairs(self) -> int:
        return self.members.size * (self.size // 2 + 1)


class Lines(eqx.Module):
    """The layout of paths that need at least ``steps[i]`` unit steps each."""

    groups: tuple[Group, ...]

    def __init__(self, steps: np.ndarray) -> None:
        if steps.max() > MAX_STEPS or steps.sum() > MAX_TOTAL_STEPS:
            raise Declined(
                f"the bands need {steps.sum():,} steps, up to {steps.max():,} in one, past the limits of "
                f"{MAX_TOTAL_STEPS:,} and {MAX_STEPS:,}; ask for a coarser precision or a smaller domain"
            )
        needed = np.array([fgn.embedding_size(count) for count in steps.tolist()])
        sizes = _choose_sizes(needed)
        groups, first_pair = [], 0
        for index, size in enumerate(sizes):
            members = np.flatnonzero(np.searchsorted(sizes, needed) == index)
            count = _IN_CHUNK if size * _IN_CHUNK <= _NUMBERS_IN_CHUNK and len(members) >= _IN_CHUNK else 1
            chunks = np.pad(members, (0, -len(members) % count), constant_values=-1).reshape(-1, count)
            groups.append(Group(to_device(chunks.astype(np.int32)), size, first_pair))
            first_pair += groups[-1].pairs
        self.groups = tuple(groups)

    @property
    def pairs(self) -> int:
        return sum(group.pairs for group in self.groups)

    def sum(self, add: Add, shape: tuple[int, ...], hurst: jax.Array, deviations: jax.Array, noise: Noise) -> jax.Array:
        """A field of the given shape, built from zeros by ``field = add(field, paths, members)`` for each chunk.

        ``paths[k]`` is line ``members[k]`` up to a constant, with at least the steps asked for. Its unit step has
        the standard deviation ``deviations[members[k]]``; padding paths are 0. ``hurst`` has one entry for each
        line, or one for all, which is faster. The backward pass recomputes the paths.
        """
        # Separate sums let XLA run the groups on different cores. An FFT inside a loop uses only one.
        parts = [_sum_group(group, add, jnp.zeros(shape), hurst, deviations, noise) for group in self.groups]
        return sum(parts[1:], parts[0])


def _sum_group(
    group: Group, add: Add, field: jax.Array, hurst: jax.Array, deviations: jax.Array, noise: Noise
) -> jax.Array:
    size, count = group.size, group.members.shape[1]
    members = jnp.maximum(group.members, 0)
    shared = fgn.path_amplitudes(hurst, size) if len(hurst) == 1 else None

    @jax.checkpoint
    def add_chunk(field: jax.Array, chunk: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        members, deviations, start = chunk
        amplitudes = fgn.path_amplitudes(hurst[members], size) if shared is None else shared
        return add(field, fgn.paths(amplitudes * deviations[:, None], noise, start), members)

    starts = group.first_pair + count * (size // 2 + 1) * np.arange(len(members))
    deviations = jnp.where(group.members < 0, 0, deviations[members])
    return accumulate(add_chunk, field, (members, deviations, starts.astype(np.uint32)))


def _choose_sizes(needed: np.ndarray) -> list[int]:
    """A few of the sizes, such that rounding each path up to one of them makes the fewest numbers."""
    sizes, counts = np.unique(needed, return_counts=True)
    served = np.concatenate([[0], np.cumsum(counts)])
    # best[j]: the cost and the sizes that serve the j smallest
    best: list[tuple[float, list[int]]] = [(0, []), *[(np.inf, [])] * len(sizes)]
    for _ in range(_MOST_SIZES):
        best = best[:1] + [
            min(
                (cost + _PRICE_OF_A_SIZE + size * (served[j] - served[i]), [*chosen, size])
                for i, (cost, chosen) in enumerate(best[:j])
            )
            for j, size in enumerate(sizes.tolist(), start=1)
        ]
    return best[-1][1]
