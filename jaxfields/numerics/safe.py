"""Powers, roots and norms whose gradients are finite at zero."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import Numbers
from jaxfields.numerics.tracing import is_concrete, numpy_promotion
from jaxfields.numerics.trees import Tree

_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


@jax.jit
@numpy_promotion()
def power(base: Numbers, exponent: Numbers) -> jax.Array:
    """``|base| ** exponent`` for a positive exponent, with value and gradient 0 at 0."""
    zero = base == 0
    size = jnp.abs(jnp.where(zero, 1.0, base))
    # exp(a·log x) vectorises on CPUs, and x ** a does not.
    if jnp.result_type(size, exponent) != np.float32:
        return jnp.where(zero, 0, jnp.exp(exponent * jnp.log(size)))
    # In float32 it loses digits as log x grows, so whole octaves are taken out first, and put back exactly.
    octaves = jnp.clip(
        (jax.lax.stop_gradient(size).astype(np.float32).view(np.int32) - _ROOT_HALF_BITS) >> 23, -126, 126
    )
    coarse = jnp.round(jax.lax.stop_gradient(exponent) * 1024.0) / 1024
    whole = jnp.clip(jnp.round(coarse * octaves), -126, 126)
    rest = (coarse * octaves - whole) + (exponent - coarse) * octaves
    near_one = jnp.exp(rest * math.log(2) + exponent * jnp.log(size * _two_to(-octaves)))
    return jnp.where(zero, 0, near_one * _two_to(whole.astype(np.int32)))


def _two_to(whole: jax.Array) -> jax.Array:
    return ((whole + 127) << 23).view(np.float32)


def sqrt(values: Numbers) -> jax.Array:
    """The root of the positive part, with gradient 0 where that is 0. NaN stays NaN."""
    zero = values <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, values)))


@jax.custom_jvp
def divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """``top / bottom``. JAX's own derivative squares ``bottom``, which below 1e-19 is 0 in float32."""
    return top / bottom


@divide.defjvp
@numpy_promotion()
def _divide_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    ratio = divide(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


def norm(vectors: Numbers) -> jax.Array:
    """The Euclidean norm over the last axis."""
    return sqrt(jnp.sum(vectors * vectors, axis=-1))


def without_derivative(source: object, result: Tree) -> Tree:
    """The result, with a derivative of NaN if its source is being differentiated: it has none, and 0 is wrong."""
    return result if is_concrete(source) else with_nan_derivative(source, result)


def with_nan_derivative(source: object, result: Tree) -> Tree:
    """`without_derivative` for a kernel, which may not ask whether its arguments are traced."""
    return _undefined(sum(map(jnp.sum, jax.tree.leaves(source))), result)


@jax.custom_jvp
def _undefined(source: jax.Array, result: Tree) -> Tree:
    return result


@_undefined.defjvp
@numpy_promotion()
def _undefined_jvp(primals: tuple[jax.Array, Tree], tangents: tuple[jax.Array, Tree]) -> tuple[Tree, Tree]:
    return primals[1], jax.tree.map(lambda leaf: tangents[0] * jnp.full_like(leaf, jnp.nan), primals[1])
