"""Concrete and traced values, and the move between NumPy on the host and JAX on the device."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from numpy.typing import ArrayLike

# Formulas written against `namespace` run on NumPy and JAX arrays alike, which no static type expresses.
AnyArray: TypeAlias = Any
Tree = TypeVar("Tree")
# The home of a few functions that JAX moved after 0.8.
MOVED_CORE: ModuleType = core if hasattr(core, "jaxprs_in_params") else jax.core


def is_concrete(*trees: object) -> bool:
    """Whether every leaf has a value now, so that Python may branch on it."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def closes_over_tracers(function: Callable[..., object], *args: object) -> bool:
    """Whether it reads a traced value. A user's callable can do that with no leaf to show it."""
    return not is_concrete(jax.make_jaxpr(function)(*args).consts)


def without_constants(traced: core.ClosedJaxpr) -> core.Jaxpr:
    """A trace that keeps none of its constants alive. In newer JAX, ``traced.jaxpr`` does.

    While JAX's conversion of a user's NumPy array lives, JAX reuses it in either precision.
    """
    return core.ClosedJaxpr(traced.jaxpr, [None] * len(traced.consts)).jaxpr


def known_values(tree: Tree) -> Tree:
    """The tree with plain arrays for the leaves that `jax.grad` traces. Those of `jit` and `vmap` stay traced."""

    def known(leaf: object) -> object:
        try:
            return MOVED_CORE.concrete_or_error(None, leaf)
        except jax.errors.ConcretizationTypeError:
            return leaf

    return tree if is_concrete(tree) else jax.tree.map(known, tree)


def namespace(*trees: object) -> ModuleType:
    """``jax.numpy`` if any leaf is a JAX array, else NumPy, which needs no compiling and has float64."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def float_dtype() -> np.dtype:
    """float32, or float64 with x64 on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_host(tree: Tree) -> Tree:
    """A concrete pytree with float64 NumPy leaves."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree)


def to_device(table: ArrayLike) -> jax.Array:
    """A host table as a JAX array of the working precision. It stays concrete under a trace."""
    table = np.asarray(table)
    with jax.ensure_compile_time_eval():
        return jax.device_put(table.astype(jax.dtypes.canonicalize_dtype(table.dtype), copy=False))


def as_float(values: object) -> jax.Array:
    return jnp.asarray(values, float_dtype())


def nan_unless(valid: AnyArray, values: AnyArray) -> jax.Array:
    """``values``, or NaN if ``valid`` is false: how a bad traced parameter shows."""
    return values * jnp.where(valid, 1.0, jnp.nan).astype(float_dtype())


def matmul(left: AnyArray, right: AnyArray) -> jax.Array:
    """A matrix product in full precision; GPUs and TPUs otherwise round their inputs."""
    return jnp.matmul(left, right, precision="highest")


def take_rows(table: jax.Array, rows: jax.Array) -> jax.Array:
    """``table[rows]`` for rows known to be in range, which spares a loop its checks."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def along_rows(values: jax.Array, width: int) -> jax.Array:
    """``(rows, width)``, each row holding one of the values.

    A broadcast would transpose to a sum, which XLA's CPU back end fuses with the work before it and runs slowly.
    """
    return matmul(values[:, None], jnp.ones((1, width), values.dtype))
