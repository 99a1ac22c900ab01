"""Drawing samples from a key or from white noise."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.base import Model
from jaxfields.numerics.arrays import AnyArray, as_float, nan_unless
from jaxfields.numerics.batching import map_items
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.white_noise import ArrayNoise, KeyNoise, check_key, key_words
from jaxfields.samplers import planning
from jaxfields.samplers.base import Plan

MAX_VALUES = 2**31
# Small samples are vectorised up to this many numbers at a time; large ones go one by one, to stay in cache.
_NUMBERS_AT_ONCE = 2**19


def sample(key: AnyArray, model: Model, where: Any, n: int | None = None) -> jax.Array:
    """Draw one sample of the domain's shape, or ``n`` of them along a new first axis.

    ``where`` is a `Plan`, or a `Grid` or points ``(n, d)`` to plan for; recent plans are cached. Sample i
    depends only on the key and i, and a lone sample is sample 0. Gaussian samples are differentiable in the
    model's parameters. One call returns at most 2³¹ values.

    >>> import jax, jaxfields as jf
    >>> jf.sample(jax.random.key(0), jf.FBF(0.7), jf.Grid(100), n=3).shape
    (3, 100)
    """
    check_key(key)
    indices = batch_indices(n)
    plan = where if isinstance(where, Plan) else planning.plan(model, where)
    planning.check_plan(model, plan)
    check_size("n × points", indices.size * plan.domain.size, MAX_VALUES, "draw fewer at a time")
    return sample_indices(key, model, plan, indices)


def noise(key: AnyArray, plan: Plan, n: int | None = None) -> jax.Array:
    """The white noise behind `sample`: standard normals of shape ``(plan.noise_size,)``, or ``n`` rows of it.

    >>> import jax, jaxfields as jf
    >>> key, model = jax.random.key(0), jf.FBF(0.7)
    >>> plan = jf.plan(model, jf.Grid(100))
    >>> path = jf.from_noise(jf.noise(key, plan), model, plan)
    >>> np.allclose(path, jf.sample(key, model, plan), atol=1e-4)
    True
    """
    check_key(key)
    _check_gaussian(plan)
    indices = batch_indices(n)
    check_size("n × plan.noise_size", indices.size * plan.noise_size, MAX_VALUES, "sample() holds less at once")
    return _noise(key, indices, plan.noise_pairs)


def from_noise(noise: AnyArray, model: Model, plan: Plan) -> jax.Array:
    """The linear map from white noise ``(..., plan.noise_size)`` to samples ``(..., *domain.shape)``.

    The noise is independent standard normals, whatever the parameters: a non-centred model for NumPyro.

    >>> import jaxfields as jf
    >>> plan = jf.plan(jf.FBF(0.7), jf.Grid(100))
    >>> jf.from_noise(np.zeros((2, plan.noise_size)), jf.FBF(0.3), plan).shape
    (2, 100)
    """
    _check_gaussian(plan)
    planning.check_plan(model, plan)
    noise = as_float(noise)
    if noise.shape[-1:] != (plan.noise_size,):
        raise ValueError(f"noise must have shape (..., {plan.noise_size}) for this plan; got {noise.shape}")
    return _from_noise(noise, _prepare(model, plan), plan)


def sample_indices(key: AnyArray, model: Model, plan: Plan, indices: AnyArray) -> jax.Array:
    """The samples of a key that have these numbers (uint32, of any shape), with no checks."""
    return _from_key(key, _prepare(model, plan), plan, indices)


# Compiled apart from the draws, so that every batch size shares its code and its rounding.
@jax.jit
def _prepare(model: Model, plan: Plan) -> tuple[Any, jax.Array]:
    return plan.prepare(model), model.is_valid()


@jax.jit
def _from_key(key: AnyArray, prepared: tuple[Any, jax.Array], plan: Plan, indices: jax.Array) -> jax.Array:
    words = key_words(key)
    return _draw_each(prepared, plan, lambda index: KeyNoise(words, index), indices, indices.shape)


@jax.jit
def _from_noise(noise: jax.Array, prepared: tuple[Any, jax.Array], plan: Plan) -> jax.Array:
    return _draw_each(prepared, plan, ArrayNoise, noise, noise.shape[:-1])


@functools.partial(jax.jit, static_argnames="pairs")
def _noise(key: AnyArray, indices: jax.Array, pairs: int) -> jax.Array:
    words = key_words(key)
    rows = jax.vmap(lambda index: KeyNoise(words, index).normals(0, (2 * pairs,)))(indices.ravel())
    return rows.reshape(*indices.shape, -1)


def _draw_each(
    prepared: tuple[Any, jax.Array], plan: Plan, source: Callable[..., Any], items: jax.Array, batch: tuple[int, ...]
) -> jax.Array:
    tables, valid = prepared

    def draw(item: jax.Array) -> jax.Array:
        return nan_unless(valid, plan.draw(tables, source(item)))

    if not batch:
        return draw(items)
    fields = map_samples(draw, items.reshape(math.prod(batch), *items.shape[len(batch) :]), plan)
    return jnp.reshape(fields, (*batch, *plan.domain.shape))


def map_samples(draw: Callable[[jax.Array], Any], items: jax.Array, plan: Plan) -> Any:
    """``draw`` for each item, vectorised over as many as fit in a CPU's cache or an accelerator's memory."""
    return map_items(draw, items, _NUMBERS_AT_ONCE // max(plan.noise_size, plan.domain.size))


def batch_indices(n: int | None) -> np.ndarray:
    if n is None:
        return np.zeros((), np.uint32)
    check_size("n", as_count("n", n), MAX_VALUES // 16, "draw fewer at a time")
    return np.arange(n, dtype=np.uint32)


def _check_gaussian(plan: Any) -> None:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must come from jaxfields.plan; got {type(plan).__name__}")
    if not plan.gaussian:
        raise TypeError(f"a {plan.method!r} plan is not a linear map of white noise; use sample()")
