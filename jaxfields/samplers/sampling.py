"""Drawing samples from a key or from white noise."""

import functools
import math
from collections.abc import Callable
from typing import Annotated, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Key

from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model, as_model
from jaxfields.numerics.arrays import ArrayLike, as_float, nan_unless
from jaxfields.numerics.cache import cached
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.programs.batching import in_turns, map_items
from jaxfields.numerics.programs.compiling import JittedFunction, jit
from jaxfields.numerics.white_noise import ArrayNoise, KeyNoise, LabelledNoise, Noise, check_key, key_words
from jaxfields.samplers.base import Plan
from jaxfields.samplers.plan_cache import (
    MOST_PROGRAMS,
    Prepared,
    Structure,
    prepare,
    prepared_plan,
    samples_at_once,
    without_notes,
)

Result = TypeVar("Result")
Indices: TypeAlias = jax.Array | np.ndarray | np.uint32

MAX_VALUES = 2**31  # 8 GB of float32


def sample(
    key: Key[jax.Array, ""],
    model: Model,
    where: 'Plan | Domain | Annotated[ArrayLike, "*shape d"]',
    n: int | None = None,
) -> Float[jax.Array, "*n_and_shape"]:
    """Draw one sample of the domain's shape, or ``n`` of them along a new first axis.

    ``where`` is a `Plan`, or a `Grid` or points ``(n, d)`` to plan for. Sample i depends only on the key and
    i, and a lone sample is sample 0. Gaussian samples are differentiable in the model's parameters. One call
    returns at most 2³¹ values. Parameters out of range are refused, or give NaN if they are traced. A warning
    says if the plan misses its tolerance for this model, or if a traced parameter decides its accuracy; then
    give `plan` that parameter's range in ``vary``.

    >>> import jax, jaxfields as jf
    >>> jf.sample(jax.random.key(0), jf.FBF(0.7), jf.Grid(100), n=3).shape
    (3, 100)
    """
    check_key(key)
    indices = batch_indices(n)
    model = as_model(model)
    where = where if isinstance(where, Plan) else as_domain(where)
    domain = where.domain if isinstance(where, Plan) else where
    check_size("n × points", indices.size * domain.size, MAX_VALUES, "draw fewer at a time")
    found = prepared_plan(model, where)
    draw = _drawer(found.structure, found.plan.has_many_loops, found.is_traced(key))
    return found.cropped(draw(key, indices, *found.leaves))


def noise(key: Key[jax.Array, ""], plan: Plan, n: int | None = None) -> Float[jax.Array, "*batch size"]:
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
    return _noise(key, indices, plan)


def from_noise(
    noise: 'Annotated[ArrayLike, "*batch size"]', model: Model, plan: Plan
) -> Float[jax.Array, "*batch_and_shape"]:
    """The linear map from white noise ``(..., plan.noise_size)`` to samples ``(..., *domain.shape)``.

    The noise is independent standard normals, whatever the parameters: a non-centred model for NumPyro.

    >>> import jaxfields as jf
    >>> plan = jf.plan(jf.FBF(0.7), jf.Grid(100))
    >>> jf.from_noise(np.zeros((2, plan.noise_size)), jf.FBF(0.3), plan).shape
    (2, 100)
    """
    _check_gaussian(plan)
    found = prepared_plan(as_model(model), plan)
    normals = as_float(noise)
    if normals.shape[-1:] != (plan.noise_size,):
        raise ValueError(f"noise must have shape (..., {plan.noise_size}) for this plan; got {normals.shape}")
    draw = functools.partial(_from_noise, found.structure, found.leaves)
    # On an Explicit mesh only `vmap` carries a batch's sharding through.
    for _ in normals.shape[:-1] if any(jax.typeof(normals).sharding.spec[:-1]) else ():
        draw = jax.vmap(draw)
    return found.cropped(draw(normals))


def sample_indices(key: jax.Array, model: Model, plan: Plan, indices: Indices) -> jax.Array:
    """The samples of a key that have these numbers (uint32, of any shape), with no checks."""
    plan = without_notes(plan)
    return _from_key(key, prepare(model, plan), plan, indices)


def _draw(key: jax.Array, prepared: Prepared, plan: Plan, indices: jax.Array) -> jax.Array:
    return _draw_each(prepared, plan, _noise_source(key, plan), indices, indices.shape)


_from_key = jit(_draw)


def _noise_source(key: jax.Array, plan: Plan) -> Callable[[jax.Array], Noise]:
    """From a sample's number to its noise."""
    return functools.partial(LabelledNoise if plan.is_labelled else KeyNoise, key_words(key))


@cached(most=MOST_PROGRAMS)
def _drawer(structure: Structure, has_many_loops: bool, traced: bool) -> Callable[..., jax.Array]:
    def draw(key: jax.Array, indices: jax.Array, *leaves: jax.Array) -> jax.Array:
        prepared, plan = structure.unflatten(leaves)
        if traced:  # perhaps by `vmap`
            return in_turns(_from_key, samples_at_once(plan) // indices.size, key, prepared, plan, indices)
        return _draw(key, prepared, plan, indices)

    return JittedFunction(draw) if has_many_loops else jit(draw)


@functools.partial(jit, static_argnums=0)
def _from_noise(structure: Structure, leaves: list[jax.Array], noise: jax.Array) -> jax.Array:
    return _draw_each(*structure.unflatten(leaves), ArrayNoise, noise, noise.shape[:-1])


@jit
def _noise(key: jax.Array, indices: jax.Array, plan: Plan) -> jax.Array:
    source = _noise_source(key, plan)

    def row(index: jax.Array) -> jax.Array:
        pairs = plan.white_noise(source(index))
        return jnp.concatenate([pairs.real, pairs.imag])

    return jax.vmap(row)(indices.ravel()).reshape(*indices.shape, -1)


def _draw_each(
    prepared: Prepared, plan: Plan, source: Callable[[jax.Array], Noise], items: jax.Array, batch: tuple[int, ...]
) -> jax.Array:
    tables, valid = prepared

    def draw(item: jax.Array) -> jax.Array:
        return nan_unless(valid, plan.draw(tables, source(item)))

    if not batch:
        return draw(items)
    fields = map_samples(draw, items.reshape(math.prod(batch), *items.shape[len(batch) :]), plan)
    return jnp.reshape(fields, (*batch, *plan.domain.shape))


def map_samples(draw: Callable[[jax.Array], Result], items: jax.Array, plan: Plan) -> Result:
    """``draw`` for each item, vectorised over as many as fit in a CPU's cache or an accelerator's memory."""
    return map_items(draw, items, samples_at_once(plan))


def batch_indices(n: int | None) -> np.ndarray:
    if n is None:
        return np.zeros((), np.uint32)
    check_size("n", as_count("n", n), MAX_VALUES // 16, "draw fewer at a time")
    return np.arange(n, dtype=np.uint32)


def _check_gaussian(plan: Plan) -> None:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must come from jaxfields.plan; got {type(plan).__name__}")
    if plan.window is not None:
        raise TypeError("the noise of an unbounded field has no end, so no array holds it; use sample()")
    if not plan.gaussian:
        raise TypeError(f"a {plan.method!r} plan is not a linear map of white noise; use sample()")
