"""Fitting a model to an empirical variogram: a robust pass, then an optimally weighted one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.variograms.observed import MAX_COVARIANCE_TERMS, EmpiricalVariogram
from jaxfields.fitting.minimise import Optimiser, Solution
from jaxfields.fitting.parametrisation import Parametrisation, count_free, free_leaves
from jaxfields.fitting.result import FitResult, conclude
from jaxfields.fitting.start import unit_free_family
from jaxfields.fitting.variograms.target import Target, as_target
from jaxfields.fitting.variograms.uncertainty import block_errors, gaussian_errors, plausible
from jaxfields.models.base import IntrinsicModel, VariogramModel
from jaxfields.numerics.checks import check_choice, check_size
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import JittedFunction, Run, run_pipeline
from jaxfields.numerics.tracing import is_concrete, is_staged_out

MAX_LAGS = 4096  # the weights are a square matrix of this side
# "auto" weights optimally only while the covariance of the lags takes a fraction of a second.
_AFFORDABLE_TERMS = 2**29


class Settings(NamedTuple):
    """What `bootstrap` needs to repeat a fit."""

    free: tuple[bool, ...]
    weighting: str
    ignore_tilt: bool
    optimiser: Optimiser


def fit_variogram(
    model: VariogramModel,
    observed: EmpiricalVariogram,
    fixed: Sequence[str],
    known_nugget: jax.Array | None,
    weighting: str,
    optimiser: Optimiser,
) -> FitResult:
    """`fit`, for a variogram."""
    check_observed(observed, model)
    model = unit_free_family(model, fixed)
    free = free_leaves(model, fixed)
    count = count_free(model, free, known_nugget)
    if not 0 < count <= len(observed.lags):
        raise ValueError(f"the fit needs from 1 to {len(observed.lags)} free parameters, one per lag; got {count}")
    weighting = choose_weighting(weighting, observed, _AFFORDABLE_TERMS)
    settings = Settings(free, weighting, can_ignore_tilt(model, observed, count), optimiser)
    return fit_with_settings(model, observed, known_nugget, settings)


def check_observed(observed: object, model: VariogramModel) -> None:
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


def can_ignore_tilt(model: VariogramModel, observed: EmpiricalVariogram, parameters: int) -> bool:
    """Second-order increments have no tilt in them, and a stationary model has none to set aside."""
    count, ndim = observed.lags.shape
    return observed.order == 1 and isinstance(model, IntrinsicModel) and count >= parameters + ndim * (ndim + 1)


def choose_weighting(weighting: str, observed: EmpiricalVariogram, affordable: int) -> str:
    check_choice("weighting", weighting, ("auto", "optimal", "robust"))
    layout = observed.layout
    holes = is_concrete(observed.counts) and not observed.is_complete()
    if weighting == "optimal":
        if layout is None or holes:
            raise ValueError("weighting='optimal' needs a variogram measured on a grid with nothing missing")
        check_size("the work for optimal weights", layout.cost(), MAX_COVARIANCE_TERMS, "use fewer lags")
    elif layout is None or holes or layout.cost() > affordable:
        return "robust"
    return weighting


def fit_with_settings(
    model: VariogramModel, observed: EmpiricalVariogram, known_nugget: jax.Array | None, settings: Settings
) -> FitResult:
    target = as_target(observed, settings.ignore_tilt, settings.weighting != "robust")
    result = run_pipeline(_passes, (model, target, known_nugget), settings)
    # An optax optimiser holds closures, which do not pickle. Any optimiser finds the same minimum.
    kept = settings if settings.optimiser.transformation is None else settings._replace(optimiser=Optimiser())
    return result.about(observed, kept)


def _passes(run: Run, given: tuple[VariogramModel, Target, jax.Array | None], settings: Settings) -> FitResult:
    model, target, known_nugget = given
    # Each stage gets only what it needs, so that one program serves every weighting, one image and a stack.
    plain = target._replace(window=None, deviations=None, error_dof=None, members=None)
    windowed, target = plain._replace(window=target.window), target._replace(window=None)
    parametrisation, candidates = run(CANDIDATES, plain, model, settings.free, known_nugget)
    start = run(CHOOSE, plain, candidates)

    def solve(start: jax.Array, whitening: jax.Array) -> Solution:
        return run(_SOLVE, plain, parametrisation, start, whitening, settings.optimiser)

    def reweigh(pilot: Solution) -> jax.Array:
        return run(REWEIGH, windowed, *run(DECODE, parametrisation, pilot.vector), pilot.predicted)

    if settings.weighting == "robust":
        return run(_CONCLUDE_ROBUST, target, parametrisation, solve(start, target.robust))
    if not is_staged_out():
        pilot = solve(start, target.robust)
        refined = solve(pilot.vector, whitening := reweigh(pilot))
    else:
        # Inside another program a second call would be compiled again, so the two passes are turns of one loop.
        def turn(carry: tuple[jax.Array, jax.Array], first: jax.Array) -> tuple[tuple[jax.Array, jax.Array], Solution]:
            solution = solve(*carry)
            return (solution.vector, control.cond(first, lambda: reweigh(solution), lambda: carry[1])), solution

        (_, whitening), both = control.scan(turn, (start, target.robust), jnp.array([True, False]))
        pilot, refined = (jax.tree.map(lambda leaf, index=index: leaf[index], both) for index in (0, 1))
    return run(_CONCLUDE, target, parametrisation, pilot, refined, whitening, settings.weighting == "optimal")


def _conclude_robust(target: Target, parametrisation: Parametrisation, solution: Solution) -> FitResult:
    errors = block_errors(solution, target.robust, target)
    return conclude(parametrisation, solution, errors, None, target.fitted(solution.predicted), optimal=False)


def _conclude(
    target: Target,
    parametrisation: Parametrisation,
    pilot: Solution,
    refined: Solution,
    whitening: jax.Array,
    insist: bool,
) -> FitResult:
    """Keep the optimally weighted pass if the model that its weights assume is plausible, or the user insists."""
    exact, blocks = gaussian_errors(refined, whitening, target), block_errors(pilot, target.robust, target)
    trusted = target.complete & plausible(exact.test) & refined.converged
    optimal = trusted | insist
    solution, errors = jax.tree.map(lambda a, b: jnp.where(optimal, a, b), (refined, exact), (pilot, blocks))
    # The Gaussian test stands even where it has rejected the optimal weights.
    tested = target.complete & jnp.isfinite(exact.test.statistic)
    errors = errors._replace(test=jax.tree.map(lambda a, b: jnp.where(tested, a, b), exact.test, blocks.test))
    solution = solution._replace(steps=pilot.steps + refined.steps)
    return conclude(parametrisation, solution, errors, None, target.fitted(solution.predicted), optimal=optimal)


CANDIDATES, CHOOSE = JittedFunction(Target.candidates, (2,), light=True), JittedFunction(Target.choose)
DECODE, REWEIGH = JittedFunction(Parametrisation.decode, light=True), JittedFunction(Target.whitening_at)
_SOLVE = JittedFunction(Target.solve, (4,))
_CONCLUDE, _CONCLUDE_ROBUST = JittedFunction(_conclude, light=True), JittedFunction(_conclude_robust, light=True)
