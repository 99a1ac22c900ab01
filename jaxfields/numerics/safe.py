"""Powers, roots and norms whose gradients are finite at zero."""

import jax
import jax.numpy as jnp

from jaxfields.numerics.arrays import AnyArray


def power(base: AnyArray, exponent: AnyArray) -> jax.Array:
    """``|base| ** exponent`` for a positive exponent, with value and gradient 0 at 0."""
    zero = base == 0
    # exp(a·log x) vectorises on CPUs, and x ** a does not.
    return jnp.where(zero, 0, jnp.exp(exponent * jnp.log(jnp.abs(jnp.where(zero, 1, base)))))


def sqrt(values: AnyArray) -> jax.Array:
    """The root of the positive part, with gradient 0 where that is 0. NaN stays NaN."""
    zero = values <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, values)))


@jax.custom_jvp
def divide(top: AnyArray, bottom: AnyArray) -> jax.Array:
    """``top / bottom``. JAX's own derivative squares ``bottom``, which below 1e-19 is 0 in float32."""
    return top / bottom


@divide.defjvp
def _divide_jvp(primals: tuple[AnyArray, AnyArray], tangents: tuple[AnyArray, AnyArray]) -> tuple[jax.Array, jax.Array]:
    ratio = divide(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


def norm(vectors: AnyArray) -> jax.Array:
    """The Euclidean norm over the last axis."""
    return sqrt(jnp.sum(vectors * vectors, axis=-1))
