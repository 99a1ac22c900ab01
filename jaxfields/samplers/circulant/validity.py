"""Whether an embedding is valid, and what to say when none is.

Rounding leaves tiny negative eigenvalues in a valid embedding, and a true one may be tinier still. So they are
judged by what setting them to zero would do to the variogram.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import AnyArray, float_dtype, namespace
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.special import small_sin
from jaxfields.samplers.base import Declined

MAX_TORUS = 2**28  # 2 GB of eigenvalues in float64
Result = TypeVar("Result")


def tolerance() -> float:
    """The relative change in the variogram that counts as rounding. Past it, traced samples are NaN."""
    return 1e-4 if float_dtype() == np.float32 else 1e-9


def is_exact(defect: float) -> bool:
    """The host's verdict, with a margin so that the device, which rounds differently, agrees."""
    return defect <= tolerance() / 10


def verdict(defect: jax.Array, guessed: bool) -> jax.Array:
    """Whether an embedding is valid. If its torus was ``guessed`` for traced parameters, a failure says what to do."""
    valid = defect <= tolerance()
    if not guessed:
        return valid

    def report(failed: np.ndarray) -> np.ndarray:
        if np.any(failed):
            text = (
                "these traced parameters need a larger torus than could be chosen without their values, so the sample "
                "is NaN. Outside jit and vmap, build jaxfields.plan(model, grid) for the longest and smoothest "
                "model that you need, and pass it in place of the grid"
            )
            warn(Notice("needs-plan", text))
        return np.asarray(failed)

    def on_host(failed: jax.Array) -> jax.Array:
        call = functools.partial(jax.pure_callback, report, jax.typeof(failed), vmap_method="expand_dims")
        return jax.lax.cond(failed, call, jnp.asarray, failed)

    # A program exported for another platform can call no host.
    here = {"gpu": "cuda"}.get(jax.devices()[0].platform, jax.devices()[0].platform)
    return valid & ~jax.lax.platform_dependent(defect > tolerance(), default=jnp.asarray, **{here: on_host})


def symbol(size: int, like: AnyArray) -> AnyArray:
    """``2 − 2 cos ω`` at the frequencies from 0 to π of a circle, in the library and precision of ``like``."""
    return 4 * small_sin(namespace(like).arange(size // 2 + 1, dtype=like.dtype) * (math.pi / size)) ** 2


def multiplicity(size: int, like: AnyArray) -> AnyArray:
    """How many of a circle's frequencies each of those from 0 to π stands for."""
    index = namespace(like).arange(size // 2 + 1)
    return 2 - ((index == 0) | (index == size // 2)).astype(like.dtype)


def along(values: AnyArray, axis: int, ndim: int) -> AnyArray:
    return values.reshape([-1 if other == axis else 1 for other in range(ndim)])


def defect(negative: AnyArray, steps: Sequence[int], variograms: Sequence[AnyArray]) -> AnyArray:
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


def check_torus(torus: Sequence[int]) -> None:
    if math.prod(torus) > MAX_TORUS:
        raise Declined(f"it needs a {describe(torus)} torus, past the limit of {MAX_TORUS:,} points")


def padding_limit(least: Sequence[int]) -> int:
    """The most points that a torus may be enlarged to: about a second's work, or each side doubled in 3-D."""
    return min(MAX_TORUS, max(2**24, 8 * math.prod(least)))


def describe(torus: Sequence[int]) -> str:
    return "×".join(map(str, torus))


def nearest(works: Callable[[float], bool], bad: float, good: float) -> float:
    """A value near ``bad`` that works, by bisection on three significant digits. ``good`` must work."""
    for _ in range(6):
        middle = float(f"{(bad + good) / 2:.3g}")
        bad, good = (bad, middle) if works(middle) else (middle, good)
    return good


def cached_by_value(function: Callable[..., Result]) -> Callable[..., Result]:
    """Remember ``function(model, *static)``. It gets the concrete model with float64 NumPy leaves."""

    @functools.lru_cache(maxsize=256)
    def lookup(dtype: np.dtype, structure: jax.tree_util.PyTreeDef, leaves: tuple, *static: object) -> Result:
        arrays = [np.frombuffer(data).reshape(shape) for data, shape in leaves]
        return function(jax.tree.unflatten(structure, arrays), *static)

    @functools.wraps(function)
    def cached(model: object, *static: object) -> Result:
        leaves, structure = jax.tree.flatten(model)
        values = tuple((np.asarray(leaf, np.float64).tobytes(), np.shape(leaf)) for leaf in leaves)
        return lookup(float_dtype(), structure, values, *static)

    return cached
