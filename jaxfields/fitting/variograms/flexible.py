"""Fitting h(θ) and c(θ) with many steps or harmonics, under a penalty whose weight the data choose."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.weights import robust_whitening
from jaxfields.fitting.fit import Settings, as_nugget, can_ignore_tilt, check_observed, choose_weighting, whitening_at
from jaxfields.fitting.minimise import Solution, choose_optimiser, minimise
from jaxfields.fitting.problem import Problem, free_leaves
from jaxfields.fitting.result import FitResult, conclude
from jaxfields.fitting.start import best_start
from jaxfields.fitting.variograms.uncertainty import block_errors, gaussian_errors
from jaxfields.models.afbf import AFBF
from jaxfields.models.angles.base import Exp
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import Steps
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete, matmul
from jaxfields.numerics.checks import POSITIVE, as_count, as_number, check_choice, check_size

_DEFAULT_SIZE = {"steps": 32, "fourier": 8}
_LARGEST_SIZE = {"steps": 64, "fourier": 16}
_PATH = np.array([4000, 1000, 250, 125, 64, 32, 16, 8.0])
_PILOT_PATH = np.array([1000, 100, 10.0])
_PRICE = 4  # of an effective parameter, in χ²: between Akaike's and Schwarz's
_TOLERATED_MISFIT = 3  # χ² per degree of freedom; fixed breaks cannot match a true jump exactly
_ROBUST_CORRELATION = 4
# A change of 1 in h moves the log spectrum about as much as this change in log c.
_LOG_TOPOTHESY_UNIT = 3.0
# Error bars assume only that h wanders by about this much in 1/32 of a half turn, or has first harmonics of twice it.
_PRIOR_CHANGE = 0.1
_AFFORDABLE_TERMS = 2**32


class _Stage(NamedTuple):
    solution: Solution
    misfit: jax.Array
    parameters: jax.Array  # the effective number, under the penalty


def fit_flexible(
    observed: EmpiricalVariogram,
    family: str = "steps",
    *,
    size: int | None = None,
    penalty: float | None = None,
    nugget: bool | AnyArray = False,
) -> FitResult:
    """Fit an `AFBF` whose h and log c are as detailed as the data support.

    It adds to the loss of `fit` a weight times the roughness of h and of ``log c / 3``. The weight falls step by
    step, from nearly isotropic to nearly free, each fit starting from the last. By default the one with the least
    ``χ² + 4 × effective parameters`` is kept. ``result.warnings`` names the angles that the data leave open.

    Args:
        observed: a 2-D variogram. A radius of 12 pixels resolves a little more detail than the default.
        family: ``"steps"`` gives equal `Steps` under a total-variation penalty, which keeps jumps sharp.
            ``"fourier"`` gives `Fourier` series under a penalty on their curvature.
        size: how many steps (32 by default, at most 64) or harmonics (8 by default, at most 16).
        penalty: a weight to use, in place of the data's choice. The path runs from 4000 down to 8.
        nugget: ``True`` to fit the variance of added white noise, or its known value.

    >>> import jax, jaxfields as jf
    >>> image = jf.sample(jax.random.key(0), jf.FBF(0.3), jf.Grid((128, 128)))
    >>> result = jf.fit_flexible(jf.empirical_variogram(image), size=4)  # doctest: +SKIP
    """
    check_choice("family", family, _DEFAULT_SIZE)
    size = _DEFAULT_SIZE[family] if size is None else as_count("size", size, least=2)
    check_size("size", size, _LARGEST_SIZE[family])
    if family == "steps":
        breaks = np.pi * (np.arange(size) / size - 0.5)
        model = AFBF(Steps(breaks, np.full(size, 0.5)), Steps(breaks, np.ones(size)))
    else:
        model = AFBF(Fourier(0.5, np.zeros(size)), Exp(Fourier(0.0, np.zeros(size))))
    check_observed(observed, model)
    if not is_concrete(observed):
        raise TypeError("fit_flexible chooses its penalty on the host, so observed cannot be traced")
    path = _PATH if penalty is None else np.append(_PATH[as_number("penalty", penalty, POSITIVE) < _PATH], penalty)
    weighting = choose_weighting("auto", observed, _AFFORDABLE_TERMS)
    settings = Settings(
        free_leaves(model, ()), weighting, can_ignore_tilt(model, observed, 6), choose_optimiser(), True
    )
    problem, robust = _set_up(model, observed, as_nugget(nugget), settings)

    stages, whitening, optimal = [], robust, weighting != "robust"
    if optimal:
        pilot = _follow(problem, robust, _PILOT_PATH)[-1]
        whitening = _reweigh(problem, pilot.solution, robust)
        stages = _follow(problem, whitening, path)
        finest = _errors(problem, stages[-1].solution, whitening, True)
        optimal = bool(finest.statistic < _TOLERATED_MISFIT * finest.test_dof)
    if not optimal:
        stages, whitening = _follow(problem, robust, path), robust
    misfits, counts = (np.array([getattr(stage, name) for stage in stages]) for name in ("misfit", "parameters"))
    if not optimal:
        # Robust residuals have no known scale, and are so correlated that a parameter absorbs several lags' worth.
        misfits *= max(len(observed.lags) - counts[-1], 1) / (_ROBUST_CORRELATION * misfits[-1])
    chosen = stages[-1 if penalty is not None else int(np.nanargmin(misfits + _PRICE * counts))].solution
    chosen = chosen._replace(steps=jnp.stack([stage.solution.steps for stage in stages]).sum())
    return _conclude(problem, chosen, _errors(problem, chosen, whitening, optimal), robust, optimal, settings)


def _follow(problem: Problem, whitening: jax.Array, path: np.ndarray) -> list[_Stage]:
    stages = [_stage(problem, problem.vector(), whitening, as_float(path[0]))]
    for weight in path[1:]:
        stages.append(_stage(problem, stages[-1].solution.vector, whitening, as_float(weight)))
    return stages


def _changes(problem: Problem, vector: jax.Array) -> jax.Array:
    """What the penalty shrinks, for h and for log c in the data's own units: jumps, or harmonics times k²."""
    model: Any = problem.unit_model(vector)
    if isinstance(model.hurst, Steps):
        parts = [values - jnp.roll(values, 1) for values in (model.hurst.values, jnp.log(model.topothesy.values))]
    else:
        curvature = np.tile(np.arange(1, len(model.hurst.cos) + 1) ** 2, 2) / 2
        parts = [jnp.append(series.cos, series.sin) * curvature for series in (model.hurst, model.topothesy.log)]
    return jnp.concatenate([parts[0], parts[1] / _LOG_TOPOTHESY_UNIT])


@functools.partial(jax.jit, static_argnames="settings")
def _set_up(model: AFBF, observed: EmpiricalVariogram, nugget: Any, settings: Settings) -> tuple[Problem, jax.Array]:
    robust = robust_whitening(observed, settings.ignore_tilt)
    return best_start(Problem(observed, model, model, nugget, settings.free), robust), robust


@jax.jit
def _stage(problem: Problem, start: jax.Array, whitening: jax.Array, weight: jax.Array) -> _Stage:
    def penalty(vector: jax.Array) -> jax.Array:
        changes = _changes(problem, vector)
        if isinstance(problem.start.hurst, Steps):  # type: ignore[attr-defined]
            # Squared, this is weight × |change|, rounded off near 0.
            return changes * jnp.sqrt(weight) * (changes**2 + 0.01**2) ** -0.25
        return changes * weight

    solution = minimise(problem, start, whitening, choose_optimiser()._replace(aim=0.1), penalty)
    slopes = matmul(whitening, solution.jacobian)
    basis = jnp.linalg.qr(jnp.concatenate([slopes, jax.jacfwd(penalty)(solution.vector)]))[0]
    return _Stage(solution, _misfit(solution, whitening), jnp.sum(basis[: len(slopes)] ** 2))


@jax.jit
def _misfit(solution: Solution, whitening: jax.Array) -> jax.Array:
    return jnp.sum(matmul(whitening, solution.ratios - 1) ** 2)


@functools.partial(jax.jit, static_argnames="optimal")
def _errors(problem: Problem, solution: Solution, whitening: jax.Array, optimal: bool) -> Any:
    hurst = problem.start.hurst  # type: ignore[attr-defined]
    change = _PRIOR_CHANGE * (32 / len(hurst.values)) ** 0.5 if isinstance(hurst, Steps) else _PRIOR_CHANGE
    prior = jax.jacfwd(lambda vector: _changes(problem, vector))(solution.vector) / change
    if optimal:
        return gaussian_errors(solution, whitening, prior)
    return block_errors(solution, whitening, problem.observed, prior)


_reweigh = jax.jit(whitening_at)
_conclude = jax.jit(conclude, static_argnums=5)
