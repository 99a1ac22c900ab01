"""From a fit's covariance factor to the standard error of anything.

The factor F gives the covariance F Fᵀ. It is laid out like the model, with its columns on one more last axis.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.angles.base import AngleFunction
from jaxfields.numerics.arrays import Array, ArrayLike, as_float, matmul, namespace, to_device, to_host
from jaxfields.numerics.tracing import is_concrete, numpy_promotion

Tree = TypeVar("Tree")


def _norm(factor: jax.Array) -> jax.Array:
    """Over the last axis. Squares could underflow in tiny units, so it divides by the largest first."""
    xp = namespace(factor)
    size = xp.abs(factor).max(axis=-1)
    return size * xp.linalg.norm(factor / xp.where(size == 0, 1, size)[..., None], axis=-1)


def gram(parts: list[Array]) -> Array:
    """The covariance of parameters whose rows of the factor are in the parts."""
    if not is_concrete(parts):
        factor = jnp.concatenate(parts, -2)
        return matmul(factor, jnp.swapaxes(factor, -1, -2))
    rows = np.concatenate(to_host(parts), -2)
    covariance, variances, limits = rows @ np.swapaxes(rows, -1, -2), (rows**2).sum(-1), np.finfo(parts[0].dtype)
    lost = (variances > limits.max) | ((variances > 0) & (variances < limits.tiny))
    return covariance if lost.any() else to_device(covariance)


@eqx.filter_jit
@numpy_promotion()
def propagate(quantity: Callable[[Tree], ArrayLike], model: Tree, factor: Tree) -> tuple[jax.Array, jax.Array]:
    """A function of the model and its standard error, by the delta method."""
    value, push = jax.linearize(quantity, model)
    return value, _norm(jax.vmap(push, -1, -1)(factor))


def standard_errors(model: Tree, factor: Tree) -> Tree:
    """The standard error of each leaf, laid out like the model."""
    if is_concrete(factor):
        errors = jax.tree.map(lambda leaf: to_device(_norm(leaf)), to_host(factor))
    else:
        errors = jax.tree.map(_norm, factor)
    _bind_functions(errors, model, factor)
    return errors


def _bind_functions(errors: object, model: object, factor: object) -> None:
    """Make each function of angle in ``errors`` give the error of its values, not a series of the errors."""

    def functions(tree: object) -> list[AngleFunction]:
        nodes = jax.tree.leaves(tree, lambda node: isinstance(node, AngleFunction) and node is not tree)
        return [node for node in nodes if isinstance(node, AngleFunction)]

    for error, function, its_factor in zip(*map(functions, (errors, model, factor)), strict=True):
        _bind_functions(error, function, its_factor)
        error.mark_as_errors(functools.partial(_error_at, function, its_factor))


def _error_at(function: AngleFunction, factor: AngleFunction, theta: ArrayLike) -> jax.Array:
    return propagate(jax.tree_util.Partial(_evaluate, as_float(theta)), function, factor)[1]


def _evaluate(theta: jax.Array, function: AngleFunction) -> Array:
    return function.evaluate(theta)
