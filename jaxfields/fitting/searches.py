"""Two ways to search for the minimum of a deviance: Levenberg–Marquardt, and any optax optimiser.

The curvature is Gauss and Newton's for a sum of squares. For a likelihood it is Fisher's, so the first is damped
scoring.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxfields.numerics.arrays import matmul
from jaxfields.numerics.double import Wide
from jaxfields.numerics.programs import control

if TYPE_CHECKING:
    import optax

Details = TypeVar("Details")
# A parameter is idle if a change of 1, which is a large one, moves the residuals by less than this in all.
_IDLE = 0.01
_UNTOUCHED = 1e-3  # a thousandth of a large change
_MISFIT = 3.0  # a mean squared residual that sampling error does not explain
# A fit has converged if the minimum is nearer than this, in standard errors.
ENOUGH = 0.2
# Damping by this share of the loss keeps a step shorter than about 2, beyond which sigmoids saturate.
_FIRST_DAMPING = 0.05
_LONGEST_STEP = 2.0
# Failed steps in a row after which to stop: near the minimum rounding is the cause, and elsewhere a kink.
_FAILURES_NEAR, _FAILURES_FAR = 2, 12
# Adam needs about this many steps to cover one unit; the rescaling is then out of date.
_STEPS_IN_ROUND = 100


class SolverState(NamedTuple, Generic[Details]):
    """A point of the search, with a quadratic model of the loss there."""

    vector: jax.Array
    details: Details  # whatever else the caller found there
    loss: Wide  # a likelihood's is so large that one float32 would hide its changes
    misfit: jax.Array  # about how far the loss is above its least
    axes: jax.Array  # rows: the principal directions
    curvatures: jax.Array  # of half the loss, along them
    slopes: jax.Array
    unit: jax.Array  # the variance of a residual

    @property
    def distance(self) -> jax.Array:
        """To the minimum, in standard errors."""
        # Adding the unit caps a standard error at 1, so that a parameter at the end of its range counts as settled.
        return jnp.sqrt(jnp.sum(self.slopes**2 / (self.curvatures + self.unit)) / self.unit)

    def has_converged(self, start: jax.Array) -> jax.Array:
        """Whether it is near a minimum, and did not stop only because a parameter has no effect where it started.

        That is harmless if the others moved and the model now fits, as for the angle of an isotropic field.
        """
        untouched = jnp.abs(self.vector - start) < _UNTOUCHED
        idle = matmul(self.curvatures, self.axes**2) < _IDLE**2 * self.unit
        on_plateau = (untouched & idle).any() & (untouched.all() | (self.unit > _MISFIT))
        return (self.distance < ENOUGH) & ~on_plateau


def _fall(before: Wide, after: Wide) -> jax.Array:
    return (before.high - after.high) + (before.low - after.low)


def _nowhere(evaluate: Callable[[jax.Array], SolverState[Details]], start: jax.Array) -> SolverState[Details]:
    """What a loop starts from. Its first turn evaluates the start, so the model is compiled only once."""
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(evaluate, start))
    return blank._replace(vector=start, loss=blank.loss._replace(high=blank.misfit + jnp.inf), unit=blank.unit + 1)


def levenberg_marquardt(
    state_at: Callable[[jax.Array], SolverState[Details]], start: jax.Array, max_steps: int, aim: float
) -> tuple[SolverState[Details], jax.Array]:
    """The best point found, and the number of steps tried."""
    evaluate = jax.jit(lambda vector: state_at(vector))  # traced once, for its shapes and for the loop
    Carry = tuple[SolverState, jax.Array, jax.Array, jax.Array]

    def going(carry: Carry) -> jax.Array:
        best, _, failures, steps = carry
        patience = jnp.where(best.distance < ENOUGH, _FAILURES_NEAR, _FAILURES_FAR)
        return ((best.distance > aim) | (steps < 1)) & (failures < patience) & (steps < max_steps)

    def step(carry: Carry) -> Carry:
        best, damping, failures, steps = carry
        # The first term shortens the step, the second turns it downhill, the third stills directions that are flat.
        stiffness = best.curvatures * (1 + damping / 10) + damping * _FIRST_DAMPING * best.misfit + best.unit / 100
        move = jnp.where(steps < 0, 0, best.slopes / stiffness)
        move *= jnp.minimum(1, _LONGEST_STEP * jax.lax.rsqrt(jnp.sum(move**2)))
        trial = evaluate(best.vector - matmul(move, best.axes))
        gained = _fall(best.loss, trial.loss)
        promised = jnp.sum(move * (2 * best.slopes - move * best.curvatures))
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
    loss: Wide
    misfit: jax.Array


def optax_rounds(
    state_at: Callable[[jax.Array], SolverState[Details]],
    loss_at: Callable[[jax.Array, Wide], jax.Array],
    start: jax.Array,
    transformation: "optax.GradientTransformation",
    max_steps: int,
    aim: float,
) -> tuple[SolverState[Details], jax.Array]:
    """The last point reached, and the number of steps. ``loss_at(vector, baseline)`` is the loss less the baseline.

    The optimiser works in rounds. Each starts by rescaling the parameters with the damped Gauss–Newton matrix, so
    that the problem looks round and its minimum about one unit away. No optimiser then needs tuning to the data.
    """
    import optax

    optimiser = optax.with_extra_args_support(transformation)
    evaluate = jax.jit(lambda vector: state_at(vector))
    zero = jnp.zeros_like(start)
    Carry = tuple[SolverState, _Round, jax.Array, jax.Array]

    def step(carry: Carry) -> Carry:
        _, current, steps, _ = carry
        here = evaluate(current.base + matmul(current.metric, current.position))
        damped = jax.lax.rsqrt(here.curvatures + 1 + _FIRST_DAMPING * here.misfit)
        size = jnp.maximum(jnp.linalg.norm(here.slopes * damped), 1e-3)
        fresh = _Round(
            here.vector, here.axes.T * (damped * size), size, zero, optimiser.init(zero), here.loss, here.misfit
        )
        restart = steps % _STEPS_IN_ROUND == 0
        stalled = restart & (_fall(current.loss, here.loss) <= 0) & (here.distance < ENOUGH)
        new = jax.tree.map(lambda a, b: jnp.where(restart, a, b), fresh, current)

        # A line search compares values across steps, so the baseline holds for a whole round.
        baseline = Wide(new.loss.high, new.loss.low - new.misfit)

        def scaled_loss(position: jax.Array) -> jax.Array:
            return loss_at(new.base + matmul(new.metric, position), baseline) / (2 * new.size**2)

        gradient = matmul(matmul(here.slopes, here.axes), new.metric) / new.size**2
        extras = {"value": _fall(here.loss, baseline) / (2 * new.size**2), "grad": gradient, "value_fn": scaled_loss}
        updates, state = optimiser.update(gradient, new.state, new.position, **extras)
        going = (here.distance > aim) & ~stalled & (steps < max_steps)
        return here, new._replace(position=new.position + updates, state=state), steps + going, going

    nowhere = _nowhere(evaluate, start)
    first = _Round(start, jnp.eye(len(start)), nowhere.unit, zero, optimiser.init(zero), nowhere.loss, nowhere.misfit)
    last, _, steps, _ = control.while_loop(lambda c: c[3], step, (nowhere, first, jnp.zeros((), int), jnp.array(True)))
    return last, steps
