"""Whether an embedding is valid, and what to say when none is.

Rounding leaves tiny negative eigenvalues in a valid embedding, and a true one may be tinier still. So they are
judged by what setting them to zero would do to the variogram.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxfields.numerics.arrays import Array, Numbers, float_dtype, namespace
from jaxfields.numerics.special import small_sin
from jaxfields.samplers.torus import MAX_TORUS


def tolerance() -> float:
    """The relative change in the variogram that counts as rounding. Past it, traced samples are NaN."""
    return 1e-4 if float_dtype() == np.float32 else 1e-9


def is_exact(defect: Numbers) -> bool:
    """The host's verdict, with a margin so that the device, which rounds differently, agrees."""
    return bool(defect <= tolerance() / 10)


def symbol(size: int, like: Array) -> Array:
    """``2 − 2 cos ω`` at the frequencies from 0 to π of a circle, in the library and precision of ``like``."""
    return 4 * small_sin(namespace(like).arange(size // 2 + 1, dtype=like.dtype) * (math.pi / size)) ** 2


def multiplicity(size: int, like: Array) -> Array:
    """How many of a circle's frequencies each of those from 0 to π stands for."""
    index = namespace(like).arange(size // 2 + 1)
    return 2 - ((index == 0) | (index == size // 2)).astype(like.dtype)


def along(values: Array, axis: int, ndim: int) -> Array:
    return values.reshape([-1 if other == axis else 1 for other in range(ndim)])


def defect(negative: Array, steps: Sequence[int], variograms: Sequence[Array | tuple[Array, Array]]) -> Array:
    """A bound on the relative change in the variogram, at the shortest and the longest lag along each axis.

    ``negative`` is the dropped variance at the frequencies from 0 to π on each axis, both signs together.
    ``variograms[k]`` holds the variogram at lags 1 and ``steps[k]``.
    """
    xp, changes = namespace(negative), []
    for axis, (longest, variogram) in enumerate(zip(steps, variograms, strict=True)):
        margin = negative.sum(axis=tuple(set(range(negative.ndim)) - {axis}))
        versine = symbol(2 * len(margin) - 2, margin) / 2
        for lag, value in zip((1, longest), variogram, strict=True):
            change = (margin * xp.minimum(float(lag) ** 2 * versine, 2)).sum()
            changes.append(change / xp.where(change == 0, 1, xp.maximum(value, xp.finfo(margin.dtype).tiny ** 0.5)))
    return xp.max(xp.stack(changes))


def padding_limit(least: Sequence[int]) -> int:
    """The most points that a torus may be enlarged to: about a second's work, or each side doubled in 3-D."""
    return min(MAX_TORUS, max(2**24, 8 * math.prod(least)))


def nearest(works: Callable[[float], bool], bad: float, good: float) -> float:
    """A value near ``bad`` that works, by bisection on three significant digits. ``good`` must work."""
    for _ in range(6):
        middle = float(f"{(bad + good) / 2:.3g}")
        bad, good = (bad, middle) if works(middle) else (middle, good)
    return good
