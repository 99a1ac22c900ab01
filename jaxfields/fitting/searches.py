"""Two ways to search for the minimum of a sum of squares: Levenberg–Marquardt, and any optax optimiser."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxfields.numerics.arrays import matmul
from jaxfields.numerics.decompositions import thin_svd
from jaxfields.numerics.programs import control

if TYPE_CHECKING:
    import optax

# A fit has converged if the minimum is nearer than this, in standard errors.
ENOUGH = 0.2
# Damping by this share of the loss keeps a step shorter than about 2, beyond which sigmoids saturate.
_FIRST_DAMPING = 0.05
_LONGEST_STEP = 2.0
# Failed steps in a row after which to stop: near the minimum rounding is the cause, and elsewhere a kink.
_FAILURES_NEAR, _FAILURES_FAR = 2, 12
# Adam needs about this many steps to cover one unit; the rescaling is then out of date.
_STEPS_IN_ROUND = 100


class Linearised(NamedTuple):
    vector: jax.Array
    residuals: jax.Array
    jacobian: jax.Array
    predicted: jax.Array


class SolverState(NamedTuple):
    """A point of the search, with the loss's Gauss–Newton model there."""

    at: Linearised
    loss: jax.Array
    axes: jax.Array  # rows: the principal directions
    curvatures: jax.Array  # of half the loss, along them
    slopes: jax.Array
    unit: jax.Array  # the variance of a residual
    distance: jax.Array  # to the minimum, in standard errors


def _solver_state(at: Linearised) -> SolverState:
    loss = jnp.sum(at.residuals**2)
    _, singular, axes = thin_svd(at.jacobian)
    slopes = matmul(axes, matmul(at.residuals, at.jacobian))
    # A model that does not fit has errors as large as its misfit.
    unit = jnp.maximum(1, loss / len(at.residuals))
    # Adding the unit caps a standard error at 1, so that a parameter at the end of its range counts as settled.
    distance = jnp.sqrt(jnp.sum(slopes**2 / (singular**2 + unit)) / unit)
    return SolverState(at, loss, axes, singular**2, slopes, unit, distance)


def _nowhere(evaluate: Callable[[jax.Array], SolverState], start: jax.Array) -> SolverState:
    """What a loop starts from. Its first turn evaluates the start, so the model is compiled only once."""
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
    infinity = jnp.full_like(blank.loss, jnp.inf)
    return blank._replace(at=blank.at._replace(vector=start), loss=infinity, distance=infinity)


def levenberg_marquardt(
    linearised: Callable[[jax.Array], Linearised], start: jax.Array, max_steps: int, aim: float
) -> tuple[SolverState, jax.Array]:
    """The best point found, and the number of steps tried."""
    evaluate = jax.jit(lambda vector: _solver_state(linearised(vector)))  # traced once, for its shapes and for the loop
    Carry = tuple[SolverState, jax.Array, jax.Array, jax.Array]

    def going(carry: Carry) -> jax.Array:
        best, _, failures, steps = carry
        patience = jnp.where(best.distance < ENOUGH, _FAILURES_NEAR, _FAILURES_FAR)
        return ((best.distance > aim) | (steps < 1)) & (failures < patience) & (steps < max_steps)

    def step(carry: Carry) -> Carry:
        best, damping, failures, steps = carry
        # The first term shortens the step, the second turns it downhill, the third stills directions that are flat.
        stiffness = best.curvatures * (1 + damping / 10) + damping * _FIRST_DAMPING * best.loss + best.unit / 100
        move = jnp.where(steps < 0, 0, best.slopes / stiffness)
        move *= jnp.minimum(1, _LONGEST_STEP * jax.lax.rsqrt(jnp.sum(move**2)))
        trial = evaluate(best.at.vector - matmul(move, best.axes))
        gained, promised = best.loss - trial.loss, jnp.sum(move * (2 * best.slopes - move * best.curvatures))
        # Near the minimum, rounding hides a fall in the loss but not one in its gradient.
        nearer = (trial.distance < 0.7 * best.distance) & (gained > -0.1 * best.unit)
        better = ((gained > 0) | nearer) & jnp.isfinite(trial.distance) | (steps < 0)
        change = jnp.where(better, jnp.where((gained > promised / 2) | nearer, 0.2, 2), 6)
        damping = jnp.where(steps < 0, 1, jnp.maximum(damping * change, jnp.where(better, 1e-4, 0.5)))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        return best, damping.astype(start.dtype), jnp.where(better, 0, failures + 1), steps + 1

    first = _nowhere(evaluate, start), jnp.ones((), start.dtype), jnp.zeros((), int), jnp.full((), -1, int)
    best, _, _, steps = control.while_loop(going, step, first)
    return best, steps


class _Round(NamedTuple):
    base: jax.Array
    metric: jax.Array
    size: jax.Array
    position: jax.Array
    state: "optax.OptState"
    loss: jax.Array


def optax_rounds(
    linearised: Callable[[jax.Array], Linearised],
    residuals: Callable[[jax.Array], jax.Array],
    start: jax.Array,
    transformation: "optax.GradientTransformation",
    max_steps: int,
    aim: float,
) -> tuple[SolverState, jax.Array]:
    """The last point reached, and the number of steps.

    The optimiser works in rounds. Each starts by rescaling the parameters with the damped Gauss–Newton matrix, so
    that the problem looks round and its minimum about one unit away. No optimiser then needs tuning to the data.
    """
    import optax

    optimiser = optax.with_extra_args_support(transformation)
    evaluate = jax.jit(lambda vector: _solver_state(linearised(vector)))
    zero = jnp.zeros_like(start)
    Carry = tuple[SolverState, _Round, jax.Array, jax.Array]

    def step(carry: Carry) -> Carry:
        _, current, steps, _ = carry
        here = evaluate(current.base + matmul(current.metric, current.position))
        damped = jax.lax.rsqrt(here.curvatures + 1 + _FIRST_DAMPING * here.loss)
        size = jnp.maximum(jnp.linalg.norm(here.slopes * damped), 1e-3)
        fresh = _Round(here.at.vector, here.axes.T * (damped * size), size, zero, optimiser.init(zero), here.loss)
        restart = steps % _STEPS_IN_ROUND == 0
        stalled = restart & (here.loss >= current.loss) & (here.distance < ENOUGH)
        new = jax.tree.map(lambda a, b: jnp.where(restart, a, b), fresh, current)

        def scaled_loss(position: jax.Array) -> jax.Array:
            return jnp.sum(residuals(new.base + matmul(new.metric, position)) ** 2) / (2 * new.size**2)

        gradient = matmul(matmul(here.slopes, here.axes), new.metric) / new.size**2
        extras = {"value": here.loss / (2 * new.size**2), "grad": gradient, "value_fn": scaled_loss}
        updates, state = optimiser.update(gradient, new.state, new.position, **extras)
        going = (here.distance > aim) & ~stalled & (steps < max_steps)
        return here, new._replace(position=new.position + updates, state=state), steps + going, going

    nowhere = _nowhere(evaluate, start)
    first = _Round(start, jnp.eye(len(start)), nowhere.loss, zero, optimiser.init(zero), nowhere.loss)
    last, _, steps, _ = control.while_loop(lambda c: c[3], step, (nowhere, first, jnp.zeros((), int), jnp.array(True)))
    return last, steps
