"""Running one step in float64 while JAX works in float32, for sums that no rearrangement keeps from cancelling.

JAX differentiates and batches a program after the scope in which float64 was on has closed, and would round
there. So the step is a primitive that holds a function. Its rules make new functions, which are traced only
when they are lowered, inside the scope again. That gives derivatives of every kind and order.

A TPU has no float64, so there the step runs on the host. A program exported for a TPU from another machine can
call no host. It gets the step in float32, and each step gives NaN where that is not enough.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfields.numerics.arrays import Array, float_dtype, to_device, total_of
from jaxfields.numerics.programs.batching import map_members
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import is_concrete, numpy_promotion, without_constants

Result = TypeVar("Result")
Arrays = Sequence[jax.Array]
Flat = Callable[..., Arrays]


@serialisable
class Wide(NamedTuple):
    """Host float64 numbers as two arrays of the working precision, whose sum keeps at least 48 bits."""

    high: jax.Array
    low: jax.Array

    @classmethod
    def of(cls, values: Array) -> "Wide":
        if not is_concrete(values):
            return cls(jnp.asarray(values), jnp.zeros_like(values))
        high = values.astype(float_dtype())
        return cls(to_device(high), to_device(values - high))

    @classmethod
    def split(cls, values: jax.Array) -> "Wide":
        """For a result of `in_float64` whose digits must outlast the rounding to float32."""
        high = jax.lax.reduce_precision(values, 8, 23) if values.dtype == np.float64 else values
        return cls(high, jnp.where(jnp.isfinite(high), values - high, 0))

    def joined(self) -> jax.Array:
        """The numbers again. Call it within `in_float64`."""
        return self.high + self.low


def in_float64(function: Callable[..., Result], *args: object) -> Result:
    """``function(*args)`` computed in float64, and rounded to the working precision."""
    if float_dtype() == np.float64:
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    leaves = _cast(leaves, np.float32)

    def rounded(*leaves: jax.Array) -> Result:
        results, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, _cast(leaves, float_dtype()))))
        return jax.tree.unflatten(shape, _cast(results, np.float32))

    with jax.enable_x64(True):
        traced, shapes = jax.make_jaxpr(lambda *leaves: rounded(*leaves), return_shape=True)(*leaves)
    # A user's callable may close over traced values, which become arguments, and over NumPy arrays, of which
    # only a copy may be kept. So the lambda above keeps the trace out of JAX's cache.
    body, closed = without_constants(traced), [value for value in traced.consts if not is_concrete(value)]
    constants = [np.array(value) if is_concrete(value) else None for value in traced.consts]

    def double(*values: jax.Array) -> Arrays:
        given = iter(values)
        return jax.core.eval_jaxpr(body, [next(given) if value is None else value for value in constants], *given)

    def single(*values: jax.Array) -> Arrays:
        return double(*values) if closed else jax.tree.leaves(rounded(*values))

    results = _step_p.bind(*closed, *leaves, forms=(double, single), types=tuple(traced.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def scalar_in_float64(function: Callable[..., jax.Array], *args: object) -> jax.Array:
    """`in_float64` for a scalar function. Its value and its gradient come from one pass, where they would take two."""
    if float_dtype() == np.float64:
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    return _scalar(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), *leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scalar(function: Callable[..., jax.Array], *leaves: jax.Array) -> jax.Array:
    return in_float64(function, *leaves)


@functools.partial(_scalar.defjvp, symbolic_zeros=True)
@numpy_promotion()
def _scalar_jvp(function: Callable[..., jax.Array], primals: Arrays, tangents: Arrays) -> tuple[jax.Array, jax.Array]:
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    value, gradients = in_float64(jax.value_and_grad(function, moving), *primals)
    return value, total_of(
        (gradient * tangents[index]).sum() for gradient, index in zip(gradients, moving, strict=True)
    )


def _cast(leaves: Arrays, real: np.dtype | type) -> list[jax.Array]:
    """Real leaves in this precision. Whole numbers get 32 bits, which is all that the caller can hold."""
    kinds = {"f": real, "i": np.int32}
    return [jnp.asarray(leaf, kinds.get(jnp.result_type(leaf).kind)) for leaf in leaves]


_step_p = core.Primitive("in_float64")
_step_p.multiple_results = True
Types = tuple[jax.core.ShapedArray, ...]


def _derived(rule: Callable[..., Arrays], args: Arrays, forms: tuple[Flat, Flat], types: Sequence[object]) -> Arrays:
    """The step ``rule(form, *args)``."""
    return _step_p.bind(*args, forms=tuple(functools.partial(rule, form) for form in forms), types=tuple(types))


def _with(args: Sequence[Result], positions: Sequence[int], values: Arrays) -> list[Result | jax.Array]:
    given = dict(zip(positions, values, strict=True))
    return [given.get(index, arg) for index, arg in enumerate(args)]


def _jvp(primals: Arrays, tangents: Arrays, *, forms: tuple[Flat, Flat], types: Types) -> tuple[Arrays, list[object]]:
    count = len(primals)
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [index for index, kind in enumerate(types) if kind.dtype == np.float32]

    def push(form: Flat, *args: jax.Array) -> Arrays:
        def of_moving(*values: jax.Array) -> Arrays:
            results = form(*_with(args[:count], moving, values))
            return [results[index] for index in real]

        return jax.jvp(of_moving, tuple(args[index] for index in moving), args[count:])[1]

    # The values and the slopes are two steps, so that reverse mode finds the second linear.
    slopes = _derived(push, [*primals, *(tangents[index] for index in moving)], forms, [types[index] for index in real])
    zeros = [ad.Zero(kind.to_tangent_aval()) for kind in types]
    return _step_p.bind(*primals, forms=forms, types=types), list(_with(zeros, real, slopes))


def _transpose(
    cotangents: Arrays, *args: jax.Array, forms: tuple[Flat, Flat], types: Types
) -> Sequence[jax.Array | None]:
    linear = [index for index, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    known = [index for index in range(len(args)) if index not in linear]
    kinds = [args[index].aval for index in linear]
    blank = [None] * len(args)

    def pull(form: Flat, *values: jax.Array) -> Arrays:
        fixed = _with(blank, known, values[: len(known)])
        transposed = jax.linear_transpose(lambda *inputs: list(form(*_with(fixed, linear, inputs))), *kinds)
        return transposed(list(values[len(known) :]))

    given = [*(args[index] for index in known), *map(ad.instantiate_zeros, cotangents)]
    return _with(blank, linear, _derived(pull, given, forms, kinds))


def _batch(
    args: Arrays, axes: Sequence[int | None], *, forms: tuple[Flat, Flat], types: Types
) -> tuple[Arrays, list[int]]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)

    def each(form: Flat, *args: jax.Array) -> Arrays:
        # One at a time on a CPU, since a step may hold a matrix of hundreds of megabytes.
        return map_members(form, args, axes, 1)

    return _derived(each, args, forms, [kind.update(shape=(size, *kind.shape)) for kind in types]), [0] * len(types)


def _on_host(form: Flat, types: Types, *args: jax.Array) -> Arrays:
    compiled = jax.jit(form)
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise RuntimeError(
            "this step needs float64, which a TPU lacks, so it runs on JAX's CPU back end, and that is turned off. "
            "Set JAX_PLATFORMS=tpu,cpu"
        ) from error

    def run(*args: jax.Array) -> list[np.ndarray]:
        with jax.enable_x64(True), jax.default_device(host), numpy_promotion():
            return [np.asarray(result) for result in compiled(*map(np.asarray, args))]

    return jax.pure_callback(run, [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types], *args)


def place_for(platform: str) -> str:
    """Where a step runs in a program for this platform: ``"device"``, ``"host"``, or ``"single"`` for float32."""
    if platform != "tpu":
        return "device"
    return "host" if jax.devices()[0].platform == "tpu" else "single"


@numpy_promotion()
def _run(*args: jax.Array, forms: tuple[Flat, Flat], types: Types) -> Arrays:
    if place_for(jax.devices()[0].platform) == "host":
        return _on_host(forms[0], types, *args)
    with jax.enable_x64(True):
        return forms[0](*args)


@numpy_promotion()
def _lower(
    platform: str, context: mlir.LoweringRuleContext, *args: object, forms: tuple[Flat, Flat], types: Types
) -> Sequence[mlir.ir.Value]:
    place = place_for(platform)
    form: Flat = functools.partial(_on_host, forms[0], types) if place == "host" else forms[place == "single"]
    with jax.enable_x64(place == "device"):
        return mlir.lower_fun(lambda *args: form(*args))(context, *args)


_step_p.def_impl(_run)
_step_p.def_abstract_eval(lambda *args, forms, types: types)
mlir.register_lowering(_step_p, functools.partial(_lower, "other"))
mlir.register_lowering(_step_p, functools.partial(_lower, "tpu"), platform="tpu")
ad.primitive_jvps[_step_p] = _jvp
ad.primitive_transposes[_step_p] = _transpose
batching.primitive_batchers[_step_p] = _batch
