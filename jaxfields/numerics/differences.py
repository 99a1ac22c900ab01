"""Finite differences of an array along any direction of its lattice, for NumPy and JAX arrays alike."""

from collections.abc import Sequence

import numpy as np

from jaxfields.numerics.arrays import ArrayT


def stencil(values: ArrayT, offset: Sequence[int] | np.ndarray, order: int = 2, stride: int = 1) -> list[ArrayT]:
    """Views of the ``order + 1`` points, each ``offset`` from the last, of the differences that fit in the array.

    The offset is along the last axes. Only every ``stride``-th difference along those is taken.
    """
    sizes = values.shape[values.ndim - len(offset) :]
    counts: list[int] = [max(size - order * abs(step), 0) for step, size in zip(offset, sizes, strict=True)]

    def view(number: int) -> ArrayT:
        starts: list[int] = [number * step + order * max(-step, 0) for step in offset]
        ranges = [slice(start, start + count, stride) for start, count in zip(starts, counts, strict=True)]
        return values[(slice(None),) * (values.ndim - len(offset)) + tuple(ranges)]

    return [view(number) for number in range(order + 1)]


def second_differences(values: ArrayT, offset: Sequence[int] | np.ndarray) -> ArrayT:
    """``x(t − offset) − 2 x(t) + x(t + offset)``, wherever all three points are in the array."""
    before, middle, after = stencil(values, offset)
    total = before + after
    # In place on the host, where another array would cost more than the arithmetic.
    total -= middle
    total -= middle
    return total
