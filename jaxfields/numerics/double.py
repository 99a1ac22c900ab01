"""Running one step in float64 while JAX works in float32, for sums that no rearrangement keeps from cancelling."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxfields.numerics.arrays import as_float, float_dtype, matmul


def in_float64(function: Callable[[Any], jax.Array], parameters: Any) -> jax.Array:
    """``function(parameters)``, computed in float64 and rounded to the working precision.

    It works under ``jit``, ``vmap`` and ``grad``; a derivative costs one pass for each parameter. TPUs have no
    float64, so there the function runs in float32.
    """
    if float_dtype() == np.float64:
        return function(parameters)
    flat, _ = ravel_pytree(jax.tree.map(as_float, parameters))

    def of_flat(flat: jax.Array) -> jax.Array:
        _, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), flat.dtype), parameters))
        return function(unravel(flat))

    return _widened(of_flat)(flat)


def _widened(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    # A batch goes one by one, since vmap would rewrite the operations outside the float64 scope.
    @jax.custom_batching.sequential_vmap
    def wide(flat: jax.Array) -> jax.Array:
        with jax.enable_x64(True):
            # The jit keeps float64 constants inside this branch.
            return jax.jit(function)(flat.astype(np.float64)).astype(np.float32)

    @jax.custom_jvp
    def rounded(flat: jax.Array) -> jax.Array:
        return jax.lax.platform_dependent(flat, tpu=function, default=wide)

    @rounded.defjvp
    def rounded_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        # The backward pass runs outside the float64 scope, so only a rounded Jacobian may meet the tangent.
        return rounded(*primals), matmul(_widened(jax.jacfwd(function))(*primals), *tangents)

    return rounded
