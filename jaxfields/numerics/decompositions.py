"""Matrix decompositions and solvers that are safe under `jax.vmap`.

On a CPU, jaxlib 0.10 runs a batched LAPACK call on a pool thread that waits for the same pool. Two such calls at
once deadlock a two-core machine. So on a CPU these take one matrix at a time. The solvers have derivatives of every
kind; the decompositions have no reverse-mode derivative.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxfields.numerics.arrays import matmul
from jaxfields.numerics.programs import control
from jaxfields.numerics.tracing import numpy_promotion

Result = TypeVar("Result")


def _unbatched_on_cpu(function: Callable[..., Result]) -> Callable[..., Result]:
    sequential = jax.custom_batching.sequential_vmap(numpy_promotion()(function))
    return lambda *arrays: jax.lax.platform_dependent(*arrays, cpu=sequential, default=function)


thin_svd = _unbatched_on_cpu(lambda matrix: jnp.linalg.svd(matrix, full_matrices=False))
eigh = _unbatched_on_cpu(lambda matrix: jnp.linalg.eigh(matrix))
qr_triangle = _unbatched_on_cpu(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
cholesky = _unbatched_on_cpu(lambda matrix: jnp.linalg.cholesky(matrix))
_solve = _unbatched_on_cpu(lambda matrix, right: jnp.linalg.solve(matrix, right))
_lower_factor = _unbatched_on_cpu(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False))
_by_factor = _unbatched_on_cpu(lambda factor, right: cho_solve((factor, True), right))
_forward = _unbatched_on_cpu(lambda factor, right: solve_triangular(factor, right, lower=True))
_backward = _unbatched_on_cpu(lambda factor, right: solve_triangular(factor, right, lower=True, trans="T"))


def solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """``matrix⁻¹ right``."""
    matrix, right = control.varying_with((matrix, right), (matrix, right))
    return jax.lax.custom_linear_solve(
        functools.partial(matmul, matrix), right, lambda _, b: _solve(matrix, b), lambda _, b: _solve(matrix.T, b)
    )


def solve_lower(factor: jax.Array, right: jax.Array, transposed: bool = False) -> jax.Array:
    """``factor⁻¹ right`` or ``factor⁻ᵀ right``, for a factor that is 0 above its diagonal."""
    factor, right = control.varying_with((factor, right), (factor, right))
    inverse, adjoint = (_backward, _forward) if transposed else (_forward, _backward)
    return jax.lax.custom_linear_solve(
        lambda x: matmul(factor.T if transposed else factor, x),
        right,
        lambda _, b: inverse(factor, b),
        lambda _, b: adjoint(factor, b),
    )


def positive_solver(matrix: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """``right ↦ matrix⁻¹ right`` for a positive definite matrix, which is factorised once."""
    factor = _lower_factor(jax.lax.stop_gradient(matrix))

    def solved(right: jax.Array) -> jax.Array:
        right = control.varying_with(right, matrix)
        multiply = functools.partial(matmul, matrix)
        return jax.lax.custom_linear_solve(multiply, right, lambda _, b: _by_factor(factor, b), symmetric=True)

    return solved


@jax.custom_jvp
def log_determinant(matrix: jax.Array) -> jax.Array:
    """``log |det matrix|``."""
    return jnp.log(jnp.abs(jnp.diagonal(qr_triangle(matrix)))).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return log_determinant(*primals), jnp.trace(solve(*primals, *tangents))
