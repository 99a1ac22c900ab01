"""Array types, and the move between NumPy on the host and JAX on the device."""

import functools
from collections.abc import Iterable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing
from typing_extensions import TypeAliasType

from jaxfields.numerics.tracing import eagerly

# On the host or on a device. A formula that is written against `namespace` takes either.
Array: TypeAlias = jax.Array | np.ndarray
Numbers: TypeAlias = Array | np.floating | float
Truth: TypeAlias = Array | np.bool | bool
ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array, Array)  # for a result of the same kind as an argument
# What a user may pass for an array. As a named alias it prints by its name, and not as NumPy's long union.
ArrayLike = TypeAliasType("ArrayLike", numpy.typing.ArrayLike)
Tree = TypeVar("Tree")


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
    with eagerly():
        return jax.device_put(table.astype(jax.dtypes.canonicalize_dtype(table.dtype), copy=False))


def as_float(values: object) -> jax.Array:
    return jnp.asarray(values, float_dtype())


def nan_unless(valid: Truth, values: Numbers) -> jax.Array:
    """``values``, or NaN if ``valid`` is false: how a bad traced parameter shows."""
    return jnp.where(valid, 1.0, jnp.nan).astype(float_dtype()) * values


def matmul(left: Array, right: Array) -> jax.Array:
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


def total_of(terms: Iterable[jax.Array]) -> jax.Array:
    """The sum of one or more arrays."""
    return functools.reduce(jnp.add, terms)
