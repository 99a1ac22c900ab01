"""Where a fit starts, and in which family."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxfields.fitting.problem import Problem
from jaxfields.models.afbf import AFBF
from jaxfields.models.angles.base import EVEN_ANGLES, Exp
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import PiecewiseLinear, SmoothSteps
from jaxfields.numerics.arrays import matmul
from jaxfields.numerics.trees import replace


def unit_free_family(model: Any, fixed: Sequence[str]) -> Any:
    """The model, with a smooth topothesy put on a log scale if h varies.

    A new unit of length adds a multiple of h(θ) to log c(θ). A series for log c can absorb that, but one for
    c cannot, and the fitted h would then depend on the unit. `Steps` and a constant h have no such trouble.
    """
    if any(name == "hurst" or name.startswith("topothesy") for name in fixed):
        return model
    smooth = isinstance(model, AFBF) and isinstance(model.topothesy, Fourier | PiecewiseLinear | SmoothSteps)
    return replace(model, topothesy=_on_log_scale(model.topothesy)) if smooth and not model.hurst.is_constant else model


@jax.jit
def _on_log_scale(function: Any) -> Exp:
    floor = 1e-2 * function.evaluate(EVEN_ANGLES).max()
    zero = function.times_exp(lambda theta: jnp.full(theta.shape, -jnp.inf))
    return Exp(zero.plus(lambda theta: jnp.log(jnp.maximum(function(theta), floor))))


def best_start(problem: Problem, whitening: jax.Array) -> Problem:
    """Try the model's starting points, read in the user's units and in the data's, each at its best gain."""
    log_length, log_gain = problem.log_units()
    candidates = [*problem.start.rescaled(-log_length, 0.0).starts(), *problem.start.starts()]
    target = whitening.sum(axis=1)

    def scored(candidate: Any) -> tuple[jax.Array, jax.Array]:
        ratios = problem.ratios_of(candidate.rescaled(log_length, log_gain))
        size = jnp.where(problem.usable, ratios, 0).max()
        predicted = matmul(whitening, ratios / size)
        gain = jnp.maximum(matmul(predicted, target) / matmul(predicted, predicted), 1e-3)
        return jnp.nan_to_num(jnp.sum((gain * predicted - target) ** 2), nan=jnp.inf), gain / size

    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *candidates)
    losses, gains = jax.vmap(scored)(stacked)
    best, gain = jax.tree.map(lambda leaf: leaf[jnp.argmin(losses)], (stacked, gains))
    return replace(problem, origin=best.rescaled(0.0, jnp.log(gain) / 2).transformed(to_real=True))
