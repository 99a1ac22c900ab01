"""From a fit's moves to the standard error of anything.

The moves are independent one-sigma changes of the model. They are laid out like it, with one more last axis.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfields.models.angles.base import AngleFunction
from jaxfields.numerics.arrays import AnyArray, as_float, matmul, namespace, to_device, to_host
from jaxfields.numerics.tracing import is_concrete, numpy_promotion

Tree = TypeVar("Tree")


def _norm(moves: jax.Array) -> jax.Array:
    """Over the last axis. Squares could underflow in tiny units, so it divides by the largest first."""
    xp = namespace(moves)
    size = xp.abs(moves).max(axis=-1)
    return size * xp.linalg.norm(moves / xp.where(size == 0, 1, size)[..., None], axis=-1)


def gram(parts: list[AnyArray]) -> AnyArray:
    """The covariance of parameters whose moves are the rows of the parts."""
    if not is_concrete(parts):
        moves = jnp.concatenate(parts, -2)
        return matmul(moves, jnp.swapaxes(moves, -1, -2))
    rows = np.concatenate(to_host(parts), -2)
    covariance, variances, limits = rows @ np.swapaxes(rows, -1, -2), (rows**2).sum(-1), np.finfo(parts[0].dtype)
    lost = (variances > limits.max) | ((variances > 0) & (variances < limits.tiny))
    return covariance if lost.any() else to_device(covariance)


@eqx.filter_jit
@numpy_promotion()
def propagate(quantity: Callable[[Tree], ArrayLike], model: Tree, moves: Tree) -> tuple[jax.Array, jax.Array]:
    """A function of the model and its standard error, by the delta method."""
    value, push = jax.linearize(quantity, model)
    return value, _norm(jax.vmap(push, -1, -1)(moves))


def standard_errors(model: Tree, moves: Tree) -> Tree:
    """The standard error of each leaf, laid out like the model."""
    if is_concrete(moves):
        errors = jax.tree.map(lambda leaf: to_device(_norm(leaf)), to_host(moves))
    else:
        errors = jax.tree.map(_norm, moves)
    _bind_functions(errors, model, moves)
    return errors


def _bind_functions(errors: object, model: object, moves: object) -> None:
    """Make each function of angle in ``errors`` give the error of its values, not a series of the errors."""

    def functions(tree: object) -> list[AngleFunction]:
        nodes = jax.tree.leaves(tree, lambda node: isinstance(node, AngleFunction) and node is not tree)
        return [node for node in nodes if isinstance(node, AngleFunction)]

    for error, function, its_moves in zip(*map(functions, (errors, model, moves)), strict=True):
        _bind_functions(error, function, its_moves)
        error.mark_as_errors(functools.partial(_error_at, function, its_moves))


def _error_at(function: AngleFunction, moves: AngleFunction, theta: ArrayLike) -> jax.Array:
    return propagate(jax.tree_util.Partial(_evaluate, as_float(theta)), function, moves)[1]


def _evaluate(theta: jax.Array, function: AngleFunction) -> jax.Array:
    return function.evaluate(theta)


def without_derivative(estimate: object, moves: Tree) -> Tree:
    """The moves, with a derivative of NaN if the estimate is being differentiated: they have none, and 0 is wrong."""
    return moves if is_concrete(estimate) else _undefined(sum(map(jnp.sum, jax.tree.leaves(estimate))), moves)


@jax.custom_jvp
def _undefined(estimate: jax.Array, moves: Tree) -> Tree:
    return moves


@_undefined.defjvp
@numpy_promotion()
def _undefined_jvp(primals: tuple[jax.Array, Tree], tangents: tuple[jax.Array, Tree]) -> tuple[Tree, Tree]:
    return primals[1], jax.tree.map(lambda leaf: tangents[0] * jnp.full_like(leaf, jnp.nan), primals[1])
