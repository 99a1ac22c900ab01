"""Minimising a sum of squares, with a solution that is differentiable in the data behind it.

At a minimum the loss has no gradient g, whatever the data. So, by the implicit function theorem, a change in the
data moves the minimum by ``−H⁻¹ δg``, where H is the loss's Hessian. The search itself is never differentiated.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfields.fitting.searches import SolverState, levenberg_marquardt, optax_rounds
from jaxfields.numerics.arrays import matmul
from jaxfields.numerics.checks import as_count
from jaxfields.numerics.decompositions import solve, thin_svd
from jaxfields.numerics.double import Wide
from jaxfields.numerics.programs import control
from jaxfields.numerics.tracing import numpy_promotion

if TYPE_CHECKING:
    import optax

Output = TypeVar("Output")
Residuals = Callable[[jax.Array], jax.Array]

# Levenberg–Marquardt takes 5 to 30 steps. A first-order optimiser takes a few rounds of 100.
_STEPS, _OPTAX_STEPS = 200, 3000


class Optimiser(NamedTuple):
    """How to search. It is static under ``jit``."""

    transformation: "optax.GradientTransformation | None" = None  # None is Levenberg–Marquardt
    max_steps: int = _STEPS
    aim: float = 0.01  # the distance to the minimum at which to stop, in standard errors

    def search(
        self,
        state_at: Callable[[jax.Array], SolverState[Output]],
        loss_at: Callable[[jax.Array, Wide], jax.Array],
        start: jax.Array,
    ) -> tuple[SolverState[Output], jax.Array]:
        if self.transformation is None:
            return levenberg_marquardt(state_at, start, self.max_steps, self.aim)
        return optax_rounds(state_at, loss_at, start, self.transformation, self.max_steps, self.aim)


def choose_optimiser(transformation: object = None, max_steps: int | None = None) -> Optimiser:
    """Check a user's ``optimizer`` and ``max_steps``."""
    steps = None if max_steps is None else as_count("max_steps", max_steps)
    if transformation is None:
        return Optimiser(None, steps or _STEPS)
    import optax  # only here, since it takes a third of a second

    if not isinstance(transformation, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {transformation!r}")
    return Optimiser(transformation, steps or _OPTAX_STEPS)


class Linearised(NamedTuple):
    vector: jax.Array
    residuals: jax.Array
    jacobian: jax.Array
    predicted: jax.Array


class Solution(NamedTuple):
    vector: jax.Array  # (p,)
    residuals: jax.Array  # (n,)
    jacobian: jax.Array  # (n, p), of the residuals
    predicted: jax.Array  # what ``predict`` gave; the vector itself if there is none
    converged: jax.Array
    steps: jax.Array


def minimise(
    residuals: Residuals,
    start: jax.Array,
    optimiser: Optimiser,
    *,
    predict: Residuals | None = None,
    linearise: Callable[[jax.Array], tuple[jax.Array, jax.Array]] | None = None,
) -> Solution:
    """Minimise ``‖residuals(vector)‖²``, or ``‖residuals(predict(vector))‖²``.

    The residuals should be in standard errors, and a change of 1 in the vector should be a large one. The
    functions may close over anything, traced or not, and the solution is differentiable in that. With ``predict``
    the solution holds the predictions, which spares compiling the model again. ``linearise`` gives them with their
    Jacobian, where there is a faster way than `jax.jacfwd`.
    """
    start = jax.lax.stop_gradient(start)
    prediction = predict or (lambda vector: vector)
    # Under `shard_map`, each device's data lead to a vector of its own.
    start = control.settled(lambda vector: control.varying_with(vector, residuals(prediction(vector))), start)
    model = _as_pytree(prediction, start)
    predicted = jax.eval_shape(model, start)
    misfit = _as_pytree(residuals, control.varying_with(jnp.zeros(predicted.shape, predicted.dtype), start))
    faster = None if linearise is None else _as_pytree(linearise, start)
    still = jax.lax.stop_gradient((model, misfit, faster))

    def loss_at(vector: jax.Array, baseline: Wide) -> jax.Array:
        return jnp.sum(still[1](still[0](vector)) ** 2) - baseline.joined()

    found, steps = optimiser.search(
        lambda vector: _solver_state(_linearised(*still[:2], vector, still[2])), loss_at, start
    )
    return Solution(*_implicit(model, misfit, found.details), found.has_converged(start), steps)


def _solver_state(at: Linearised) -> SolverState[Linearised]:
    loss = jnp.sum(at.residuals**2)
    _, singular, axes = thin_svd(at.jacobian)
    slopes = matmul(axes, matmul(at.residuals, at.jacobian))
    # A model that does not fit has errors as large as its misfit.
    unit = jnp.maximum(1, loss / len(at.residuals))
    return SolverState(at.vector, at, Wide(loss, jnp.zeros_like(loss)), loss, axes, singular**2, slopes, unit)


def _as_pytree(function: Callable[[jax.Array], Output], example: jax.Array) -> Callable[[jax.Array], Output]:
    """The function, traced once, with all the arrays that it closes over as its leaves."""
    arrays, rest = eqx.partition(eqx.filter_closure_convert(lambda x: function(x), example), eqx.is_array)
    return jax.tree_util.Partial(lambda arrays, x: eqx.combine(arrays, rest)(x), arrays)


def _linearised(
    model: Residuals,
    misfit: Residuals,
    vector: jax.Array,
    faster: Callable[[jax.Array], tuple[jax.Array, jax.Array]] | None = None,
) -> Linearised:
    def push(function: Residuals, point: jax.Array, moves: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(lambda move: jax.jvp(function, (point,), (move,)), 1, (None, 1))(
            control.varying_with(moves, point)
        )

    predicted, slopes = faster(vector) if faster else push(model, vector, jnp.eye(len(vector), dtype=vector.dtype))
    return Linearised(vector, *push(misfit, predicted, slopes), predicted)


@jax.custom_jvp
def _implicit(model: Residuals, misfit: Residuals, minimum: Linearised) -> Linearised:
    """The minimum as it is, but with its derivative. That is traced and compiled only if it is asked for."""
    return minimum


@_implicit.defjvp
@numpy_promotion()
def _implicit_jvp(
    primals: tuple[Residuals, Residuals, Linearised], tangents: tuple[Residuals, Residuals, Linearised]
) -> tuple[Linearised, Linearised]:
    minimum = _implicit(*primals)  # so that higher derivatives are right too
    functions, vector = primals[:2], minimum.vector

    def gradient(model: Residuals, misfit: Residuals, vector: jax.Array) -> jax.Array:
        at = _linearised(model, misfit, vector)
        return matmul(at.residuals, at.jacobian)

    move = shift_of_minimum(gradient, functions, tangents[:2], vector)
    return minimum, jax.jvp(_linearised, (*functions, vector), (*tangents[:2], move))[1]


def shift_of_minimum(
    gradient: Callable[..., jax.Array], given: tuple[object, ...], changes: tuple[object, ...], vector: jax.Array
) -> jax.Array:
    """``−H⁻¹ δg``, where ``gradient(*given, vector)`` is g for half the loss."""
    hessian = jax.jacfwd(gradient, len(given))(*given, vector)
    # The ridge holds still any combination of parameters that the data say nothing about.
    ridge = 1e-3 + 4 * jnp.finfo(vector.dtype).eps * jnp.abs(jnp.diag(hessian))
    change = jax.jvp(lambda *given: gradient(*given, vector), given, changes)[1]
    return -solve(hessian + jnp.diag(ridge), change)
