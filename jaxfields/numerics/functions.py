"""Users' functions as immutable values.

A Python function can read globals that change, and can close over traced values, and JAX's caches see neither. So a
model traces a function once, at one point, when it is built. That trace is the function's value: two are equal if their
traces are. The traced values that it closes over become leaves.
"""

import hashlib
import math
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxfields.numerics.arrays import float_dtype
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import is_concrete, numpy_promotion, without_constants
from jaxfields.numerics.trees import Pytree

Shape = tuple[int, ...]
Signature = tuple[Shape | None, ...]  # the shapes of a call's arguments for one point; None stands for a key
ANGLES: tuple[Signature, ...] = (((1,),),)
VECTORS: tuple[Signature, ...] = (((1, 1),), ((1, 2),), ((1, 3),))  # in any dimension


class _Trace(NamedTuple):
    body: core.Jaxpr
    constants: list[np.ndarray | jax.Array | int]  # a number is a place among the captured leaves
    results: jax.tree_util.PyTreeDef
    digest: str


@serialisable
@jax.tree_util.register_static
class Traces:
    """What is static in a user's function. It compares by the ``digest`` of its traces."""

    def __init__(
        self,
        name: str,
        digest: str,
        signatures: Sequence[Signature] = (),
        by_call: dict[tuple[Signature, str], _Trace | str] | None = None,
        source: Callable[[Sequence[jax.Array]], Callable[..., jax.Array]] | None = None,
    ) -> None:
        self.name = name
        self.digest = digest
        self.signatures = signatures
        self.by_call = by_call or {}  # for each signature and precision, a trace or why there is none
        self.source = source  # from its arrays to the Python function, unless that would keep tracers alive

    def serialised(self) -> tuple[type, tuple[str, str]]:
        """An exported program holds the computation, and needs only to recognise its argument."""
        return type(self), (self.name, self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traces) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


class UserFunction(Pytree):
    """A callable as a pytree. Its leaves are its own ``arrays``, if any, and the tracers that it ``captured``."""

    arrays: list[jax.Array]
    captured: list[jax.Array]
    traces: Traces = eqx.field(static=True)

    def __init__(self, function: Callable[..., object], signatures: Sequence[Signature]) -> None:
        """It is traced for each of the ``signatures``, in both precisions."""
        arrays, rest = eqx.partition(function, eqx.is_inexact_array)
        self.arrays, layout = jax.tree.flatten(arrays)

        def source(arrays: Sequence[jax.Array]) -> Callable[..., jax.Array]:
            return eqx.combine(jax.tree.unflatten(layout, arrays), rest)

        captured: list[jax.Array] = []
        by_call = {}
        for signature in signatures:
            for precision in ("float32", "float64"):
                with jax.enable_x64(precision == "float64"):
                    by_call[signature, precision] = _trace(source, self.arrays, signature, captured)
        digests = [trace.digest for trace in by_call.values() if isinstance(trace, _Trace)]
        # A function that takes no lone point has no value to compare, so it equals only itself.
        digest = _digest(digests) if digests else uuid.uuid4().hex
        name = getattr(function, "__name__", type(function).__name__)
        self.captured = captured
        self.traces = Traces(name, digest, signatures, by_call, None if captured else source)

    @classmethod
    def of(cls, function: Callable[..., object], signatures: Sequence[Signature]) -> Self:
        return function if isinstance(function, cls) else cls(function, signatures)

    @property
    def function(self) -> Callable[..., jax.Array]:
        """The callable that was given, with this tree's arrays."""
        return self if self.traces.source is None else self.traces.source(self.arrays)

    def __call__(self, *args: jax.Array) -> jax.Array:
        signature = self._signature(args[0])
        trace = self.traces.by_call.get(
            (signature, float_dtype().name), "it is known only by name, from an exported program"
        )
        source = self.traces.source
        if source is not None and (isinstance(trace, str) or _may_call(trace, source, self.arrays, signature)):
            try:
                with numpy_promotion():
                    return source(self.arrays)(*args)
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
                raise TypeError(f"the function {self!r} must use jax.numpy, not NumPy, math or Python's if") from error
        if isinstance(trace, str):
            raise TypeError(f"the function {self!r} cannot take arguments of shape {np.shape(args[0])}: {trace}")
        return self._point_by_point(trace, signature, *args)

    def _signature(self, points: jax.Array) -> Signature:
        signatures = self.traces.signatures or [()]
        fitting = (each for each in signatures if each and each[0] and each[0][-1:] == np.shape(points)[-1:])
        return next(fitting, signatures[0])

    def _point_by_point(self, trace: _Trace, signature: Signature, *args: jax.Array) -> jax.Array:
        constants = [self.captured[each] if isinstance(each, int) else each for each in trace.constants]

        def evaluate(*args: jax.Array) -> jax.Array:
            variables = [*trace.body.constvars, *trace.body.invars]
            given = [*constants, *self.arrays, *args]
            values = [_cast(value, var.aval) for value, var in zip(given, variables, strict=True)]
            results = jax.core.eval_jaxpr(trace.body, values[: len(constants)], *values[len(constants) :])
            return trace.results.unflatten(results)

        shape = signature[0]
        if shape is None or np.shape(args[0]) == shape:
            return evaluate(*args)
        batch = np.shape(args[0])[: np.ndim(args[0]) + 1 - len(shape)]
        # An argument that is one number serves every point.
        flat = [jnp.reshape(arg, (-1, *each)) if each else arg for arg, each in zip(args, signature, strict=True)]
        return jax.vmap(evaluate, [0 if each else None for each in signature])(*flat).reshape(batch)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        if self.traces.source is None:
            raise TypeError(f"the function {self!r} closes over traced values, so it cannot be copied or pickled")
        return type(self), (self.function, self.traces.signatures)

    def __repr__(self) -> str:
        return f"<{self.traces.name}>"


def _cast(value: jax.Array | np.ndarray, kind: jax.core.AbstractValue) -> jax.Array | np.ndarray:
    dtype = kind.dtype  # type: ignore[attr-defined]
    return value if jnp.issubdtype(dtype, jax.dtypes.prng_key) else jnp.asarray(value, dtype)


def _trace(
    source: Callable[[Sequence[jax.Array]], Callable[..., jax.Array]],
    arrays: Sequence[jax.Array],
    signature: Signature,
    captured: list[jax.Array],
) -> _Trace | str:
    """The trace of one call, or the error that it raised. The tracers that it closes over are added to ``captured``."""

    def example(shape: Shape | None) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(jax.random.key, 0) if shape is None else jax.ShapeDtypeStruct(shape, float_dtype())

    def constant(value: jax.Array) -> np.ndarray | jax.Array | int:
        if is_concrete(value):
            return value if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) else np.array(value)
        if not any(value is other for other in captured):
            captured.append(value)
        return [value is other for other in captured].index(True)

    own = [example(np.shape(array)) for array in arrays]
    try:
        with numpy_promotion():
            call = jax.make_jaxpr(lambda own, *args: source(own)(*args), return_shape=True)
            traced, shapes = call(own, *map(example, signature))
    except Exception as error:  # a function need not serve every dimension, and may fail in any way at the others
        return f"{type(error).__name__}: {error}"
    body = without_constants(traced)
    constants = [constant(value) for value in traced.consts]
    results = jax.tree.structure(shapes)
    return _Trace(body, constants, results, _digest([body, constants, results]))


def _may_call(
    trace: _Trace,
    source: Callable[[Sequence[jax.Array]], Callable[..., jax.Array]],
    arrays: Sequence[jax.Array],
    signature: Signature,
) -> bool:
    """Whether to call Python itself, which gets whole arrays and raises its own errors. It must be unchanged."""
    # A compiled call would keep JAX's conversion of a NumPy array alive, and so hide a later change to that array.
    if trace.constants and all(math.prod(result.aval.shape) <= 2 for result in trace.body.outvars):  # type: ignore[attr-defined]
        return False
    now = _trace(source, arrays, signature, [])
    return isinstance(now, _Trace) and now.digest == trace.digest


def _digest(value: object) -> str:
    return hashlib.sha256(b"|".join(_tokens(value))).hexdigest()


def _tokens(value: object) -> Iterator[bytes]:
    """A trace's operations and the bytes of its numbers, which its printed form would round or leave out."""
    if isinstance(value, core.ClosedJaxpr) and not isinstance(value, core.Jaxpr):
        yield from _tokens([value.jaxpr, value.consts])
    elif isinstance(value, core.Jaxpr):
        numbers: dict[object, int] = {}

        def atoms(variables: Sequence[core.Var | core.Literal]) -> list[object]:
            return [
                np.asarray(v.val) if isinstance(v, core.Literal) else numbers.setdefault(v, len(numbers))
                for v in variables
            ]

        yield from _tokens([atoms(value.constvars), atoms(value.invars), getattr(value, "consts", [])])
        for step in value.eqns:
            yield from _tokens(
                [step.primitive.name, atoms(step.invars), sorted(step.params.items()), atoms(step.outvars)]
            )
        yield from _tokens(atoms(value.outvars))
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _tokens(item)
    elif isinstance(value, np.ndarray | jax.Array) and is_concrete(value):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        with jax.core.eval_context():
            array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    elif hasattr(value, "debug_info"):  # a derivative rule, which is traced later; it is known by where it stands
        yield str(value.debug_info.func_src_info).encode()
    else:
        # A callback is told from another by its address. Elsewhere an address says nothing.
        text = repr(value)
        yield (text if "allback" in type(value).__name__ else re.sub("0x[0-9a-f]+", "", text)).encode()
