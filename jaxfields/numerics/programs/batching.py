"""Loops over many items in bounded memory, as wide as suits the platform.

On a CPU a loop takes one chunk at a time, which the caller sizes for the cache. Elsewhere it takes as many
chunks at once, by ``vmap``, as fit in `ACCELERATOR_BYTES`. The choice is made when the program is lowered, so
exporting for a GPU from a CPU gives the wide form. Derivatives take the form of the process's default back end.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfields.numerics.programs import control
from jaxfields.numerics.tracing import MOVED_CORE, numpy_promotion, without_constants

Items = TypeVar("Items")
Result = TypeVar("Result")
Arrays = Sequence[jax.Array]

# A quarter of a small accelerator's memory, which leaves room for the inputs and the results.
ACCELERATOR_BYTES = 2**31
# What one operation needs, in units of its result: an FFT also holds a workspace and a transposed copy.
_WORKSPACE = 3


def map_rows(function: Callable[[jax.Array], Result], rows: jax.Array, chunk: int) -> Result:
    """Apply ``function`` to the ``rows``, at most ``chunk`` at a time on a CPU, and join the results.

    The backward pass recomputes each chunk, so gradients are bounded in memory too.
    """
    if len(rows) <= max(chunk, 1):
        return function(rows)
    return _joined(_loop(jax.checkpoint(function), _chunked(rows, chunk)), len(rows))


def map_items(function: Callable[[jax.Array], Result], items: jax.Array, chunk: int) -> Result:
    """``jax.vmap(function)(items)``, at most ``chunk`` at a time on a CPU."""
    if chunk <= 1 or len(items) == 1:
        return _loop(function, items)
    if len(items) <= chunk:
        return jax.vmap(function)(items)
    # Padding costs a copy of the results, so a divisor of the count is better unless it is much smaller.
    chunk = next((size for size in range(chunk, chunk // 2, -1) if len(items) % size == 0), chunk)
    return _joined(_loop(jax.vmap(function), _chunked(items, chunk)), len(items))


def map_members(function: Callable[..., Result], args: Arrays, axes: Sequence[int | None], chunk: int) -> Result:
    """``jax.vmap(function, axes)(*args)``, at most ``chunk`` at a time on a CPU."""
    pairs = list(zip(args, axes, strict=True))

    def member(index: jax.Array) -> Result:
        return function(*(arg if axis is None else jnp.moveaxis(arg, axis, 0)[index] for arg, axis in pairs))

    size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
    return map_items(member, jnp.arange(size, dtype="int32"), chunk)


def accumulate(
    add: Callable[[jax.Array, Items], jax.Array], total: jax.Array, items: Items, runs: Sequence[int] = ()
) -> jax.Array:
    """``total = add(total, item)`` for each item along the leaves' first axis. ``add`` must only add to the total.

    With ``runs``, the first leaf is 0 for the first ``runs[0]`` items, 1 for the next ``runs[1]``, and so on. The wide
    form keeps the runs apart, since under ``vmap`` a switch on that leaf would take every branch.
    """
    return _loop(add, items, total, runs=runs)


def add_if(wanted: jax.Array, add: Callable[..., jax.Array], total: jax.Array, *items: object) -> jax.Array:
    """``add(total, *items)``, or the total with no work if that is not wanted. The backward pass recomputes it."""

    # With only the outer checkpoint a skipped step would fill its residuals with zeros, and with only the inner
    # one a loop would keep, for each step, a copy of all that `add` closes over.
    @jax.checkpoint
    def step(total: jax.Array, *items: object) -> jax.Array:
        return control.cond(wanted, jax.checkpoint(add), lambda total, *items: total, total, *items)

    return step(total, *items)


def in_turns(function: Callable[..., Result], chunk: int, *args: object) -> Result:
    """``function(*args)``. Under a caller's ``vmap``, a CPU takes at most ``chunk`` members at a time.

    A large member then stays in the cache, and skips the branches that it does not need.
    """
    if jax.device_count() > 1:  # the batch may be sharded, and a loop would gather it
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    traced, shapes = jax.make_jaxpr(
        lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
    )(*leaves)
    body, fixed = without_constants(traced), len(traced.consts)

    def whole(*args: jax.Array) -> Arrays:
        return jax.core.eval_jaxpr(body, args[:fixed], *args[fixed:])

    if body.effects:
        return function(*args)
    results = _fork(whole, lambda _, *args: whole(*args), ACCELERATOR_BYTES, [*traced.consts, *leaves], max(chunk, 1))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _chunked(rows: jax.Array, most: int) -> jax.Array:
    """Equal chunks on a new first axis. The first rows pad the last chunk, since a shorter one would compile apart."""
    chunks = math.ceil(len(rows) / max(most, 1))
    size = math.ceil(len(rows) / chunks)
    return jnp.concatenate([rows, rows[: chunks * size - len(rows)]]).reshape(chunks, size, *rows.shape[1:])


def _joined(chunks: Result, count: int) -> Result:
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:])[:count], chunks)


def _loop(function: Callable[..., Result], items: object, *total: jax.Array, runs: Sequence[int] = ()) -> Result:
    """The stacked ``function(item)``, or with a ``total`` the last ``function(total, item)``."""
    leaves = jax.tree.leaves(items)
    summed = len(total)
    first = jax.tree.map(lambda leaf: leaf[0], items)
    if summed:
        total = control.settled(lambda total: (cast(jax.Array, function(*total, first)),), total)
    # The step is traced once. What it closes over becomes arguments, so that the wide form can be built later.
    step, shapes = jax.make_jaxpr(function, return_shape=True)(*total, first)
    body, fixed = without_constants(step), len(step.consts)

    def narrow(*args: jax.Array) -> Arrays:
        def one(total: list[jax.Array], item: Arrays) -> tuple[list[jax.Array], Arrays]:
            results = jax.core.eval_jaxpr(body, args[:fixed], *total, *item)
            return results[:summed], results[summed:]

        totals, stacked = control.scan(one, list(args[fixed : fixed + summed]), args[fixed + summed :])
        return [*totals, *stacked]

    def wide_run(budget: int, common: Arrays, total: Arrays, kind: Arrays, items: Arrays) -> Arrays:
        chunks = [_chunked(leaf, budget // _working_bytes(body)) for leaf in items]
        (steps, width), count = chunks[0].shape[:2], len(items[0])

        def many(total: Arrays, chunk: tuple[jax.Array, Arrays]) -> tuple[Arrays, Arrays]:
            zeros = [jnp.zeros_like(part) for part in total]
            results = jax.vmap(lambda item: jax.core.eval_jaxpr(body, common, *zeros, *kind, *item))(chunk[1])
            if not summed:
                return [], results
            return [total[0] + jnp.where(chunk[0], jnp.moveaxis(results[0], 0, -1), 0).sum(-1)], []

        real = jnp.arange(steps * width).reshape(steps, width) < count
        if steps == 1:
            totals, results = many(total, (real[0], [chunk[0] for chunk in chunks]))
            return [*totals, *results]
        totals, stacked = control.scan(many, total, (real, chunks))
        return [*totals, *_joined(stacked, count)]

    def wide(budget: int, *args: jax.Array) -> Arrays:
        common, items = args[:fixed], args[fixed + summed :]
        total: Arrays = list(args[fixed : fixed + summed])
        for kind, (start, end) in enumerate(itertools.pairwise([0, *itertools.accumulate(runs)])):
            run = [leaf[start:end] for leaf in items[1:]]
            total = wide_run(budget, common, total, [jnp.asarray(kind, items[0].dtype)], run)
        return total if runs else wide_run(budget, common, total, [], items)

    arguments = *step.consts, *total, *leaves
    # A step that prints or calls back keeps its order.
    results = narrow(*arguments) if body.effects else _fork(narrow, wide, ACCELERATOR_BYTES, arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _working_bytes(jaxpr: core.Jaxpr) -> int:
    """The most that is held at once, of the arrays that depend on the jaxpr's arguments. ``vmap`` widens those."""
    reads = [[var for var in equation.invars if isinstance(var, core.Var)] for equation in jaxpr.eqns]
    last_read = {var: index for index, read in enumerate(reads) for var in read}
    last_read |= {var: len(reads) for var in jaxpr.outvars if isinstance(var, core.Var)}
    widened, held, most = set(jaxpr.invars), dict[core.Var, int](), 1
    for index, (equation, read) in enumerate(zip(jaxpr.eqns, reads, strict=True)):
        if widened.isdisjoint(read):
            continue
        widened.update(equation.outvars)
        arrays = {var: var.aval for var in equation.outvars if isinstance(var.aval, jax.core.ShapedArray)}
        made = {var: array.size * array.dtype.itemsize for var, array in arrays.items()}
        within = max(map(_working_bytes, MOVED_CORE.jaxprs_in_params(equation.params)), default=0)
        most = max(
            most, sum(held.values()) + (within + sum(made.values()) if within else _WORKSPACE * sum(made.values()))
        )
        held = {var: size for var, size in (held | made).items() if last_read.get(var, index) > index}
    return most


# `jax.lax.platform_dependent` traces every branch, so each nested loop would double the time of a first call.
# This primitive holds the wide form as a function, and traces it only for a platform that runs it.
_fork_p = core.Primitive("narrow_or_wide")
_fork_p.multiple_results = True


def _fork(
    narrow: Callable[..., Arrays], wide: Callable[..., Arrays], budget: int, args: Arrays, turns: int = 0
) -> Arrays:
    """``turns`` is how many members of a batch the narrow form takes at a time, or 0 for all."""
    return _fork_p.bind(*args, narrow=jax.make_jaxpr(narrow)(*args), wide=wide, budget=budget, turns=turns)


@numpy_promotion()
def _form(
    *args: jax.Array, narrow: core.ClosedJaxpr, wide: Callable[..., Arrays], budget: int, turns: int, platform: str = ""
) -> Arrays:
    return core.jaxpr_as_fun(narrow)(*args) if (platform or jax.default_backend()) == "cpu" else wide(budget, *args)


def _of_some(args: Arrays, chosen: Sequence[int], form: Callable[..., Arrays]) -> Callable[..., Arrays]:
    """``form`` as a function of the chosen arguments alone."""

    def function(*values: jax.Array) -> Arrays:
        given = dict(zip(chosen, values, strict=True))
        return form(*(given.get(index, arg) for index, arg in enumerate(args)))

    return function


def _jvp(primals: Arrays, tangents: Arrays, **forms: object) -> tuple[Arrays, list[object]]:
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    function = _of_some(primals, moving, functools.partial(_fork_p.impl, **forms))
    results, slopes = jax.jvp(function, [primals[i] for i in moving], [tangents[i] for i in moving])
    return results, [ad.Zero(jax.typeof(slope)) if slope.dtype == jax.dtypes.float0 else slope for slope in slopes]


def _transpose(cotangents: Arrays, *args: jax.Array, **forms: object) -> list[jax.Array | None]:
    linear = [index for index, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    function = _of_some(args, linear, functools.partial(_fork_p.impl, **forms))
    pull = jax.vjp(function, *(jnp.zeros(args[i].aval.shape, args[i].aval.dtype) for i in linear))[1]
    pulled = dict(zip(linear, pull(list(map(ad.instantiate_zeros, cotangents))), strict=True))
    return [pulled.get(index) for index in range(len(args))]


@numpy_promotion()
def _batch(
    args: Arrays,
    axes: Sequence[int | None],
    *,
    narrow: core.ClosedJaxpr,
    wide: Callable[..., Arrays],
    budget: int,
    turns: int,
) -> tuple[Arrays, list[int]]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)

    def batched(budget: int, *args: jax.Array) -> Arrays:
        return jax.vmap(functools.partial(wide, budget), tuple(axes))(*args)

    def one_by_one(*args: jax.Array) -> Arrays:
        return map_members(core.jaxpr_as_fun(narrow), args, axes, turns)

    on_cpu = one_by_one if 0 < turns < size else jax.vmap(core.jaxpr_as_fun(narrow), tuple(axes))
    # The members of a batch share the budget, so nested loops stay within it.
    results = _fork(on_cpu, batched, budget // max(size, 1), args, turns and max(turns // max(size, 1), 1))
    return results, [0] * len(results)


_fork_p.def_impl(_form)
# Newer JAX expands some operations before it lowers them, and so needs the loop that holds them written out.
_fork_p.to_lojax = _form  # type: ignore[method-assign]
_fork_p.def_abstract_eval(lambda *args, narrow, **others: narrow.out_avals)
mlir.register_lowering(_fork_p, mlir.lower_fun(functools.partial(_form, platform="cpu")), platform="cpu")
mlir.register_lowering(_fork_p, mlir.lower_fun(functools.partial(_form, platform="accelerator")))
ad.primitive_jvps[_fork_p] = _jvp
ad.primitive_transposes[_fork_p] = _transpose
batching.primitive_batchers[_fork_p] = _batch
