"""Fitting h(θ) and c(θ) with many steps or harmonics, under a penalty whose weight the data choose."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.fitting.errors import Errors
from jaxfields.fitting.minimise import Optimiser, Solution, minimise
from jaxfields.fitting.parametrisation import Parametrisation, as_nugget, free_leaves
from jaxfields.fitting.result import FitResult, conclude
from jaxfields.fitting.variograms.passes import (
    CANDIDATES,
    CHOOSE,
    DECODE,
    REWEIGH,
    can_ignore_tilt,
    check_observed,
    choose_weighting,
)
from jaxfields.fitting.variograms.target import Target, as_target
from jaxfields.fitting.variograms.uncertainty import block_errors, gaussian_errors
from jaxfields.models.afbf import AFBF
from jaxfields.models.angles.base import Exp
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import Steps
from jaxfields.numerics.arrays import ArrayLike, as_float, matmul, to_device
from jaxfields.numerics.checks import POSITIVE, as_count, as_number, check_choice, check_size
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete

# The default lags tell angles about 6° apart. Twice that detail is the most that longer ones could use.
_DEFAULT_SIZE = {"steps": 32, "fourier": 8}
_LARGEST_SIZE = {"steps": 64, "fourier": 16}
# Weights of the penalty, from one that leaves h nearly constant to one that leaves it nearly free.
_PATH = np.array([4000, 1000, 250, 125, 64, 32, 16, 8.0])
_PILOT_PATH = np.array([1000, 100, 10.0])  # coarser, since the pilot only sets the weights of the lags
_PARAMETER_PENALTY = 4  # of an effective parameter, in χ²: between Akaike's and Schwarz's
_TOLERATED_MISFIT = 3  # χ² per degree of freedom; fixed breaks cannot match a true jump exactly
_ROBUST_CORRELATION = 4  # about how many lags' worth of robust residuals one parameter absorbs
# A change of 1 in h moves the log spectrum about as much as this change in log c.
_LOG_TOPOTHESY_UNIT = 3.0
# Error bars assume only that h wanders by about this much in 1/32 of a half turn, or has first harmonics of twice it.
_PRIOR_CHANGE = 0.1
_AFFORDABLE_TERMS = 2**32  # eight times `fit`'s, since the weights are found once for eight fits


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
    nugget: bool | ArrayLike = False,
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
    if not is_concrete(observed, nugget):
        raise TypeError("fit_flexible chooses its penalty on the host, so it cannot be traced or differentiated")
    path = _PATH if penalty is None else np.append(_PATH[as_number("penalty", penalty, POSITIVE) < _PATH], penalty)
    optimal = choose_weighting("auto", observed, _AFFORDABLE_TERMS) != "robust"
    # The penalty leaves about six parameters free: the mean and first harmonics of each function.
    target = as_target(observed, can_ignore_tilt(model, observed, 6), optimal)
    parametrisation, candidates = CANDIDATES(target, model, free_leaves(model, ()), as_nugget(nugget))
    start = CHOOSE(target, candidates)

    def follow(whitening: jax.Array, weights: np.ndarray) -> list[_Stage]:
        stages: list[_Stage] = []
        for weight in weights:
            vector = stages[-1].solution.vector if stages else start
            stages.append(_stage(target, parametrisation, vector, whitening, as_float(weight)))
        return stages

    if optimal:
        pilot = follow(target.robust, _PILOT_PATH)[-1].solution
        whitening = REWEIGH(target, *DECODE(parametrisation, pilot.vector), pilot.predicted)
        stages = follow(whitening, path)
        finest = _errors(target, parametrisation, stages[-1].solution, whitening, True).test
        optimal = float(finest.statistic) < _TOLERATED_MISFIT * float(finest.dof)
    if not optimal:
        stages, whitening = follow(target.robust, path), target.robust
    misfits, counts = (np.array([getattr(stage, name) for stage in stages]) for name in ("misfit", "parameters"))
    if not optimal:
        # Robust residuals have no known scale, and are so correlated that a parameter absorbs several lags' worth.
        misfits *= max(len(observed.lags) - counts[-1], 1) / (_ROBUST_CORRELATION * misfits[-1])
    chosen = stages[-1 if penalty is not None else int(np.nanargmin(misfits + _PARAMETER_PENALTY * counts))].solution
    chosen = chosen._replace(steps=to_device(sum(int(stage.solution.steps) for stage in stages)))
    errors = _errors(target, parametrisation, chosen, whitening, optimal)
    return _conclude(target, parametrisation, chosen, errors, optimal).about(observed)


def _changes(parametrisation: Parametrisation, vector: jax.Array) -> jax.Array:
    """What the penalty shrinks, for h and for log c in the data's own units: jumps, or harmonics times k²."""
    match parametrisation.unit_model(vector):
        case AFBF(hurst=Steps(values=hurst), topothesy=Steps(values=topothesy)):
            parts = [values - jnp.roll(values, 1) for values in (hurst, jnp.log(topothesy))]
        case AFBF(hurst=Fourier() as series, topothesy=Exp(log=Fourier() as logs)):
            curvature = np.tile(np.arange(1, len(series.cos) + 1) ** 2, 2) / 2
            parts = [jnp.append(each.cos, each.sin) * curvature for each in (series, logs)]
    return jnp.concatenate([parts[0], parts[1] / _LOG_TOPOTHESY_UNIT])


def _steps_in(parametrisation: Parametrisation) -> int:
    """How many steps h has, or 0 for a series."""
    hurst = getattr(parametrisation.start, "hurst", None)
    return len(hurst.values) if isinstance(hurst, Steps) else 0


@jit
def _stage(
    target: Target, parametrisation: Parametrisation, start: jax.Array, whitening: jax.Array, weight: jax.Array
) -> _Stage:
    count = len(whitening)

    def penalty(vector: jax.Array) -> jax.Array:
        changes = _changes(parametrisation, vector)
        if _steps_in(parametrisation):
            # Squared, this is weight × |change|, rounded off near 0.
            return changes * jnp.sqrt(weight) * (changes**2 + 0.01**2) ** -0.25
        return changes * weight

    def linearise(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        ratios, slopes = target.linearise(parametrisation, vector)
        return jnp.append(ratios, penalty(vector)), jnp.concatenate([slopes, jax.jacfwd(penalty)(vector)])

    whole = minimise(
        lambda predicted: jnp.append(matmul(whitening, predicted[:count] - 1), predicted[count:]),
        start,
        Optimiser(aim=0.1),
        predict=lambda vector: jnp.append(target.ratios(*parametrisation.decode(vector)), penalty(vector)),
        linearise=linearise,
    )
    solution = whole._replace(
        residuals=whole.residuals[:count], jacobian=whole.jacobian[:count], predicted=whole.predicted[:count]
    )
    return _Stage(solution, jnp.sum(solution.residuals**2), jnp.sum(jnp.linalg.qr(whole.jacobian)[0][:count] ** 2))


@functools.partial(jit, static_argnames="optimal")
def _errors(
    target: Target, parametrisation: Parametrisation, solution: Solution, whitening: jax.Array, optimal: bool
) -> Errors:
    change = _PRIOR_CHANGE * (32 / (_steps_in(parametrisation) or 32)) ** 0.5
    prior = jax.jacfwd(lambda vector: _changes(parametrisation, vector))(solution.vector) / change
    return (gaussian_errors if optimal else block_errors)(solution, whitening, target, prior)


@jit
def _conclude(
    target: Target, parametrisation: Parametrisation, solution: Solution, errors: Errors, optimal: bool
) -> FitResult:
    return conclude(parametrisation, solution, errors, None, target.fitted(solution.predicted), optimal=optimal)
