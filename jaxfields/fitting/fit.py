"""Fitting a model to an empirical variogram."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.weights import optimal_whitening, robust_whitening
from jaxfields.fitting.minimise import Optimiser, Solution, choose_optimiser, minimise
from jaxfields.fitting.problem import Problem, free_leaves
from jaxfields.fitting.result import FitResult, conclude
from jaxfields.fitting.start import best_start, unit_free_family
from jaxfields.fitting.variograms.uncertainty import block_errors, gaussian_errors, plausible
from jaxfields.models.base import IntrinsicModel, VariogramModel, check_model
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete
from jaxfields.numerics.checks import NON_NEGATIVE, as_count, as_parameter, check_choice, check_size

MAX_LAGS = 4096
# "auto" weights optimally only while the covariance of the lags takes a fraction of a second.
_AFFORDABLE_TERMS = 2**29
_MOST_TERMS = 2**33


class Settings(NamedTuple):
    free: tuple[bool, ...]
    weighting: str
    ignore_tilt: bool
    optimiser: Optimiser
    penalised: bool = False


def fit(
    model: VariogramModel,
    observed: EmpiricalVariogram,
    *,
    fixed: str | Sequence[str] = (),
    nugget: bool | AnyArray = False,
    weighting: str = "auto",
    optimizer: Any = None,
    max_steps: int | None = None,
) -> FitResult:
    """Adjust a model's parameters to an empirical variogram, and give their errors.

    It minimises ``rᵀ Σ⁻¹ r``, where r is the observed less the expected values. Parameters stay in range by
    construction. It works under ``jit`` and ``vmap``. docs/methods/fitting.md gives the method.

    Args:
        model: the family to fit, and where to start. A neutral start will do, and its scale does not matter.
            Where h varies, a smooth topothesy is fitted on a log scale and comes back inside `Exp`.
        observed: from `empirical_variogram`.
        fixed: the parameters to hold, by name: ``"hurst"``, ``"topothesy.mean"``. Breaks are always held.
        nugget: ``True`` to fit the variance of added white noise, or its known value.
        weighting: ``"optimal"`` takes Σ from the Gaussian model, and needs a grid with nothing missing.
            ``"robust"`` weights each octave of lags alike, and takes errors from blocks of the data.
            ``"auto"`` is optimal where it can be and the model fits, and robust otherwise.
        optimizer: any optax optimiser; L-BFGS by default.
        max_steps: for each of the two weightings; 200 by default, or 3000 with another optimiser.

    >>> import jax, jaxfields as jf
    >>> path = jf.sample(jax.random.key(0), jf.FBF(0.3), jf.Grid(4096))
    >>> result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(path))
    >>> bool(result.converged and abs(result.model.hurst - 0.3) < 4 * result.stderr.hurst)
    True
    """
    check_model(model, VariogramModel)
    check_observed(observed, model)
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    model = unit_free_family(model, fixed)
    known_nugget = as_nugget(nugget)
    free = free_leaves(model, fixed)
    count = sum(np.size(leaf) for leaf, chosen in zip(jax.tree.leaves(model), free, strict=True) if chosen)
    count += known_nugget is None
    if not 0 < count <= len(observed.lags):
        raise ValueError(f"the fit needs from 1 to {len(observed.lags)} free parameters, one per lag; got {count}")
    optimiser = choose_optimiser(optimizer, None if max_steps is None else as_count("max_steps", max_steps))
    ignore_tilt = can_ignore_tilt(model, observed, count)
    settings = Settings(free, choose_weighting(weighting, observed, _AFFORDABLE_TERMS), ignore_tilt, optimiser)
    return fit_with_settings(model, observed, known_nugget, settings)


def check_observed(observed: Any, model: VariogramModel) -> None:
    if not isinstance(observed, EmpiricalVariogram):
        raise TypeError(f"observed must come from empirical_variogram(data); got {type(observed).__name__}")
    if observed.lags.ndim != 2:
        raise ValueError("observed holds a batch of variograms; fit them with jax.vmap")
    count, ndim = observed.lags.shape
    if model.ndim not in (None, ndim):
        raise ValueError(f"this {type(model).__name__} lives in {model.ndim}-D; the variogram is in {ndim}-D")
    check_size("the number of lags to fit", count, MAX_LAGS, "use a smaller radius")
    if is_concrete(observed) and not (np.asarray(observed.values) > 0).any():
        raise ValueError("observed has no positive value to fit: the data are constant or missing at every lag")


def as_nugget(nugget: Any) -> jax.Array | None:
    """The known variance of the noise, or ``None`` if it is to be fitted."""
    if isinstance(nugget, bool | np.bool_):
        return None if nugget else np.zeros(())  # type: ignore[return-value]
    NON_NEGATIVE.check("nugget", as_parameter("nugget", nugget))
    return as_float(nugget)


def can_ignore_tilt(model: VariogramModel, observed: EmpiricalVariogram, parameters: int) -> bool:
    """Second-order increments have no tilt in them, and a stationary model has none to set aside."""
    count, ndim = observed.lags.shape
    return observed.order == 1 and isinstance(model, IntrinsicModel) and count >= parameters + ndim * (ndim + 1)


def choose_weighting(weighting: str, observed: EmpiricalVariogram, affordable: int) -> str:
    check_choice("weighting", weighting, ("auto", "optimal", "robust"))
    layout = observed._layout
    holes = layout is not None and is_concrete(observed) and (np.asarray(observed.counts) < layout.full_counts()).any()
    if weighting == "optimal":
        if layout is None or holes:
            raise ValueError("weighting='optimal' needs a variogram measured on a grid with nothing missing")
        check_size("the work for optimal weights", layout.cost(), _MOST_TERMS, "use fewer lags")
    elif layout is None or holes or layout.cost() > affordable:
        return "robust"
    return weighting


def whitening_at(problem: Problem, solution: Solution, robust: jax.Array) -> jax.Array:
    """The optimal whitening, if the solution's model were the truth."""
    covariance = problem.observed._relative_covariance(*problem.decode(solution.vector))
    return optimal_whitening(covariance * solution.ratios[:, None] * solution.ratios[None, :], robust)


@functools.partial(jax.jit, static_argnames="settings")
def fit_with_settings(model: Any, observed: EmpiricalVariogram, nugget: Any, settings: Settings) -> FitResult:
    observed = jax.lax.stop_gradient(observed)
    robust = robust_whitening(observed, settings.ignore_tilt)
    problem = best_start(Problem(observed, model, model, nugget, settings.free), robust)
    if settings.weighting == "robust":
        solution = minimise(problem, problem.vector(), robust, settings.optimiser)
        return conclude(problem, solution, block_errors(solution, robust, observed), robust, False, settings)

    # Both passes share one compiled loop: the first, robust, finds the model that the second's weights assume.
    def one_pass(carry: tuple[jax.Array, jax.Array], first: jax.Array) -> tuple[Any, Solution]:
        solution = minimise(problem, *carry, settings.optimiser)
        whitening = jax.lax.cond(first, lambda: whitening_at(problem, solution, robust), lambda: carry[1])
        return (solution.vector, whitening), solution

    (_, whitening), solutions = jax.lax.scan(one_pass, (problem.vector(), robust), jnp.array([True, False]))
    pilot, refined = (jax.tree.map(lambda leaf, index=index: leaf[index], solutions) for index in (0, 1))
    exact, blocks = gaussian_errors(refined, whitening), block_errors(pilot, robust, observed)
    complete = observed._is_complete()
    optimal = jnp.asarray(settings.weighting == "optimal") | (complete & plausible(exact) & refined.converged)
    solution, errors = jax.tree.map(lambda a, b: jnp.where(optimal, a, b), (refined, exact), (pilot, blocks))
    # The Gaussian test stands even where it has rejected the optimal weights.
    tested = complete & jnp.isfinite(exact.statistic)
    test = jax.tree.map(lambda a, b: jnp.where(tested, a, b), exact[1:], blocks[1:])
    solution = solution._replace(steps=solutions.steps.sum())
    return conclude(problem, solution, errors, robust, optimal, settings, test)
