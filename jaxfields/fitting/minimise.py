"""Minimising a sum of squares with any optax optimiser.

The optimiser works in rounds. Each starts by rescaling the parameters with the damped Gauss–Newton matrix, so
that the problem looks round and its minimum about one unit away. No optimiser then needs tuning to the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxfields.fitting.problem import Problem
from jaxfields.numerics.arrays import matmul
from jaxfields.numerics.decompositions import thin_svd

Penalty = Callable[[jax.Array], jax.Array]
# A fit has converged if the minimum is nearer than this, in standard errors.
_ENOUGH = 0.2


class Optimiser(NamedTuple):
    transformation: Any
    steps_in_round: int
    max_steps: int
    aim: float = 0.01  # the distance to the minimum at which to stop, in standard errors


_LBFGS = optax.lbfgs(
    memory_size=6, linesearch=optax.scale_by_backtracking_linesearch(12, decrease_factor=0.4, increase_factor=jnp.inf)
)


def choose_optimiser(transformation: Any = None, max_steps: int | None = None) -> Optimiser:
    if transformation is None:
        return Optimiser(_LBFGS, 6, max_steps or 200)
    if not isinstance(transformation, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {transformation!r}")
    return Optimiser(transformation, 100, max_steps or 3000)


class Solution(NamedTuple):
    vector: jax.Array
    ratios: jax.Array
    jacobian: jax.Array
    distance: jax.Array
    steps: jax.Array

    @property
    def converged(self) -> jax.Array:
        return self.distance < _ENOUGH


class _Round(NamedTuple):
    base: jax.Array
    metric: jax.Array
    size: jax.Array
    position: jax.Array
    state: Any
    loss: jax.Array


def minimise(
    problem: Problem, start: jax.Array, whitening: jax.Array, optimiser: Optimiser, penalty: Penalty | None = None
) -> Solution:
    """Minimise ``‖whitening · (ratios − 1)‖² + ‖penalty(vector)‖²``."""
    transformation = optax.with_extra_args_support(optimiser.transformation)

    def residuals(vector: jax.Array, ratios: jax.Array) -> jax.Array:
        misfit = matmul(whitening, ratios - 1)
        return misfit if penalty is None else jnp.concatenate([misfit, penalty(vector)])

    def step(carry: tuple[Solution, _Round, jax.Array]) -> tuple[Solution, _Round, jax.Array]:
        previous, current, _ = carry
        vector = current.base + matmul(current.metric, current.position)
        ratios, jacobian = problem.linearise(vector)
        residual, slopes = residuals(vector, ratios), matmul(whitening, jacobian)
        if penalty is not None:
            slopes = jnp.concatenate([slopes, jax.jacfwd(penalty)(vector)])
        loss, gradient = matmul(residual, residual), matmul(residual, slopes)
        _, singular, axes = thin_svd(slopes)
        along = matmul(axes, gradient)
        # A model that does not fit has errors as large as its misfit.
        unit = jnp.maximum(1, loss / len(ratios))
        distance = jnp.sqrt(jnp.sum(along**2 / (singular**2 + unit)) / unit)

        damped = jax.lax.rsqrt(singular**2 + 1 + loss / 20)
        size = jnp.maximum(jnp.linalg.norm(along * damped), 1e-3)
        zero = jnp.zeros_like(vector)
        fresh = _Round(vector, axes.T * (damped * size), size, zero, transformation.init(zero), loss)
        restart = previous.steps % optimiser.steps_in_round == 0
        stalled = restart & (loss >= current.loss) & (distance < _ENOUGH)
        new = jax.tree.map(lambda a, b: jnp.where(restart, a, b), fresh, current)

        def scaled_loss(position: jax.Array) -> jax.Array:
            trial = new.base + matmul(new.metric, position)
            return jnp.sum(residuals(trial, problem.ratios(trial)) ** 2) / (2 * new.size**2)

        scaled_gradient = matmul(gradient, new.metric) / new.size**2
        extras = {"value": loss / (2 * new.size**2), "grad": scaled_gradient, "value_fn": scaled_loss}
        updates, state = transformation.update(scaled_gradient, new.state, new.position, **extras)
        new = new._replace(position=new.position + updates, state=state)
        going = (distance > optimiser.aim) & ~stalled & (previous.steps < optimiser.max_steps)
        return Solution(vector, ratios, jacobian, distance, previous.steps + going), new, going

    zero, count, infinity = jnp.zeros_like(start), whitening.shape[1], jnp.full((), jnp.inf, start.dtype)
    empty = Solution(start, jnp.zeros(count), jnp.zeros((count, len(start))), infinity, jnp.zeros((), int))
    first = _Round(start, jnp.eye(len(start)), infinity, zero, transformation.init(zero), infinity)
    return jax.lax.while_loop(lambda carry: carry[2], step, (empty, first, jnp.array(True)))[0]
