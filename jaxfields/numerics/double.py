"""Running one step in float64 while JAX works in float32, for sums that no rearrangement keeps from cancelling.

A backward pass runs outside the scope in which float64 is on, so each form here has its own derivative rule.
TPUs have no float64, and there the step runs in float32.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxfields.numerics.arrays import as_float, float_dtype, matmul


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x, tree
    )


def in_float64(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)`` computed in float64, and rounded to the working precision.

    Every traced value must be among the arguments. In float32, only reverse-mode derivatives exist: JAX
    would transpose a forward rule outside the scope in which float64 is on.
    """
    if float_dtype() == np.float64 or jax.default_backend() == "tpu":
        return function(*args)
    return _widened(function, args)


def _narrow(function: Callable[..., Any], args: Any) -> Any:
    return _cast(function(*_cast(args, np.float64)), np.float32)


def _scoped(function: Callable[..., Any], *args: Any) -> Any:
    # A batch goes one by one, since vmap too would rewrite the operations outside the scope.
    @jax.custom_batching.sequential_vmap
    def run(*args: Any) -> Any:
        with jax.enable_x64(True):
            # While JAX's conversion of a NumPy constant lives, JAX reuses it in either precision. An uncached
            # trace and copies let it go, so an array that a user's callable closes over still works afterwards.
            traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
            constants = [np.array(value) if isinstance(value, np.ndarray) else value for value in traced.consts]
            results = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(args))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run(*args)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _widened(function: Callable[..., Any], args: Any) -> Any:
    return _scoped(functools.partial(_narrow, function), args)


def _pull_back(function: Callable[..., Any], args: Any, cotangent: Any) -> Any:
    def pull(args: Any, cotangent: Any) -> Any:
        return eqx.filter_vjp(functools.partial(_narrow, function), args)[1](cotangent)

    return _scoped(pull, args, cotangent)


_widened.defvjp(lambda function, args: (_widened(function, args), args), _pull_back)


def in_float64_by_jacobian(function: Callable[[Any], jax.Array], parameters: Any) -> jax.Array:
    """`in_float64` for a few parameters. It has derivatives of every kind, at one pass for each parameter."""
    if float_dtype() == np.float64:
        return function(parameters)
    flat, _ = ravel_pytree(jax.tree.map(as_float, parameters))

    def of_flat(flat: jax.Array) -> jax.Array:
        _, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), flat.dtype), parameters))
        return function(unravel(flat))

    return _with_jacobian_rule(of_flat)(flat)


def _with_jacobian_rule(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    def wide(flat: jax.Array) -> jax.Array:
        # The jit keeps float64 constants inside this branch.
        return _scoped(functools.partial(_narrow, jax.jit(function)), (flat,))

    @jax.custom_jvp
    def rounded(flat: jax.Array) -> jax.Array:
        return jax.lax.platform_dependent(flat, tpu=function, default=wide)

    @rounded.defjvp
    def rounded_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        return rounded(*primals), matmul(_with_jacobian_rule(jax.jacfwd(function))(*primals), *tangents)

    return rounded
