"""Preconditioned conjugate gradients, differentiated implicitly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import float_dtype
from jaxfields.numerics.programs import control
from jaxfields.numerics.tracing import numpy_promotion

Linear = Callable[[jax.Array], jax.Array]
MOST_STEPS = 600
MEAN_TOLERANCE = {"float32": 5e-3, "float64": 1e-7}  # in posterior standard deviations
VARIANCE_WORDS = np.array([0x6A617866, 0x69656C64], np.uint32)  # a fixed key, so that a variance is repeatable


class _State(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    energy: jax.Array  # of the residual under the preconditioner, which is about that of the error
    steps: jax.Array


def solve(precision: Linear, right: jax.Array, covariance: Linear, tolerance: float) -> tuple[jax.Array, jax.Array]:
    """``precision⁻¹ right``, and whether the solve converged. ``covariance`` is an approximate inverse.

    It stops when the error is about ``tolerance`` standard deviations, in the root mean square. The right side of a
    derivative has no natural size, so the error must also have fallen to a tenth of ``tolerance`` times its first.
    """
    least = 1e-14 if float_dtype() == np.float32 else 1e-28

    @numpy_promotion()
    def iterate(multiply: Linear, right: jax.Array) -> tuple[jax.Array, jax.Array]:
        size = jnp.abs(right).max()
        size = jnp.where(size > 0, size, 1)  # squares of a derivative's right side may leave float32's range
        residual = right / size
        direction = covariance(residual)
        first = (residual * direction).sum()
        enough = jnp.clip(tolerance**2 * right.size / size**2, least * first, tolerance**2 / 100 * first)

        def step(state: _State) -> _State:
            pushed = multiply(state.direction)
            length = state.energy / (state.direction * pushed).sum()
            residual = state.residual - length * pushed
            smoothed = covariance(residual)
            energy = (residual * smoothed).sum()
            direction = smoothed + energy / state.energy * state.direction
            return _State(state.solution + length * state.direction, residual, direction, energy, state.steps + 1)

        start = _State(jnp.zeros_like(right), residual, direction, first, jnp.zeros((), np.int32))
        end = control.while_loop(lambda state: (state.energy > enough) & (state.steps < MOST_STEPS), step, start)
        return end.solution * size, end.energy / jnp.where(enough > 0, enough, 1)

    solution, excess = jax.lax.custom_linear_solve(
        numpy_promotion()(precision), right, iterate, symmetric=True, has_aux=True
    )
    return solution, jax.lax.stop_gradient(excess) <= 1
