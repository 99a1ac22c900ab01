"""Fitting one model to a likelihood, or to several independent sets of data, by Fisher scoring.

The loss is the sum of their deviances. Each set gives its score, its information H and the variance V of its score,
which are equal for a likelihood. The estimate has the covariance ``H⁻¹ V H⁻¹``, summed over the sets. The test of fit
is Hansen's: every set's own score should be 0 at once, and so should those of a change in a likelihood's variance at
each scale.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.spectra.power import PowerSpectrum
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.fitting.errors import Errors, FitTest
from jaxfields.fitting.likelihood.likelihood import Likelihood
from jaxfields.fitting.likelihood.readings import with_slopes
from jaxfields.fitting.minimise import Optimiser, Solution, shift_of_minimum
from jaxfields.fitting.parametrisation import Parametrisation, count_free, free_leaves
from jaxfields.fitting.result import FitResult, conclude
from jaxfields.fitting.searches import SolverState
from jaxfields.fitting.spectra.fit import SpectrumTarget, checked_cells, spectrum_errors
from jaxfields.fitting.start import best_start, unit_free_family
from jaxfields.fitting.variograms.passes import can_ignore_tilt, check_observed
from jaxfields.fitting.variograms.target import Target, as_target
from jaxfields.models.base import Model, VariogramModel, check_model, has_variogram
from jaxfields.numerics.arrays import Numbers, as_float, matmul, total_of
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.decompositions import eigh
from jaxfields.numerics.double import Wide, in_float64, scalar_in_float64
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import numpy_promotion
from jaxfields.numerics.trees import Pytree, replace

Observed: TypeAlias = Likelihood | EmpiricalVariogram | PowerSpectrum
Decode: TypeAlias = Callable[[jax.Array], tuple[Model, jax.Array]]

MAX_PARAMETERS = 64  # each costs a pass over the data at every step
_SINGULAR = 1e-7  # an eigenvalue of a correlation matrix that is float32's rounding
_UNTESTED = 1e-4  # a combination of scores with less of its variance left than this says nothing new
_START_NOISE = 1e-3  # of the variogram at one step, so that a smooth model can be judged as a start


class Scores(NamedTuple):
    """Of one set of data, at some parameters: the scores of those p, and then of any others that only the test uses."""

    deviance: jax.Array
    scores: jax.Array  # (p + others,), the slopes of the log-likelihood
    information: jax.Array  # (p + others, p): how their means fall as the parameters rise
    variance: jax.Array  # (p + others, p + others)
    fitted: jax.Array


class Term(Pytree):
    """One set of data. But for `units`, its methods are called within `in_float64`."""

    @abc.abstractmethod
    def units(self) -> tuple[Numbers, Numbers, Numbers]:
        """The logs of a step and of a typical difference across it, and the longest length to start from, in steps."""

    @abc.abstractmethod
    def start_score(self, model: Model) -> tuple[jax.Array, jax.Array]:
        """For `Candidates.best`."""

    @abc.abstractmethod
    def deviance(self, model: Model, nugget: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def scores(self, decode: Decode, vector: jax.Array) -> Scores: ...

    def error_dof(self) -> Numbers:
        """The degrees of freedom of the estimate of the scores' variance."""
        return np.inf


class LikelihoodTerm(Term):
    likelihood: Likelihood

    def units(self) -> tuple[Numbers, Numbers, Numbers]:
        return self.likelihood.units()

    def start_score(self, model: Model) -> tuple[jax.Array, jax.Array]:
        nugget = jnp.zeros(())
        if has_variogram(model):
            nugget = (
                _START_NOISE
                * model.variogram_at(self.likelihood.unit_length() * jnp.eye(self.likelihood.dimension())).min()
            )
        log_determinant, counts, squares = self.likelihood.restricted(model, nugget)
        log_variance = jnp.log(squares.sum() / counts.sum())
        return log_determinant / counts.sum() + log_variance, log_variance / 2

    def deviance(self, model: Model, nugget: jax.Array) -> jax.Array:
        return self.likelihood.restricted(model, nugget).deviance()

    def scores(self, decode: Decode, vector: jax.Array) -> Scores:
        restricted, gradient, information, by_scale = self.likelihood.derivatives(decode, vector)
        _, counts, squares = restricted
        variance = jnp.block([[information, by_scale.T / 2], [by_scale / 2, jnp.diag(counts / 2)]])
        scores = jnp.append(-gradient, squares - counts) / 2
        return Scores(restricted.deviance(), scores, variance[:, : len(vector)], variance, squares / counts)


class SquaresTerm(Term):
    """A set whose deviance is a sum of squares."""

    @abc.abstractmethod
    def residuals(self, model: Model, nugget: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def score_variance(self, residuals: jax.Array, slopes: jax.Array) -> jax.Array:
        """For the residuals' ``slopes`` ``(p, n)``."""

    def deviance(self, model: Model, nugget: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(model, nugget) ** 2)

    def scores(self, decode: Decode, vector: jax.Array) -> Scores:
        residuals, slopes = with_slopes(lambda vector: self.residuals(*decode(vector)), vector)
        variance = self.score_variance(residuals, slopes)
        return Scores(
            jnp.sum(residuals**2), -matmul(slopes, residuals), matmul(slopes, slopes.T), variance, jnp.zeros(0)
        )


class VariogramTerm(SquaresTerm):
    """With the robust weights, scaled so that the residuals' common level has its true error."""

    target: Target

    def units(self) -> tuple[Numbers, Numbers, Numbers]:
        target = self.target
        return target.log_length, target.log_gain, 2 * jnp.abs(target.nodes).max() * jnp.exp(-target.log_length)

    def start_score(self, model: Model) -> tuple[jax.Array, jax.Array]:
        return self.target.score(model)

    def _whitening(self) -> tuple[jax.Array, jax.Array]:
        """The weights, and the deviations that they make of the blocks'."""
        robust, deviations = jax.lax.stop_gradient((self.target.robust, jnp.asarray(self.target.deviations)))
        level, deviations = robust.sum(1), matmul(robust, deviations)
        factor = jnp.linalg.norm(level) / jnp.linalg.norm(matmul(level, deviations))
        return factor * robust, factor * deviations

    def residuals(self, model: Model, nugget: jax.Array) -> jax.Array:
        return matmul(self._whitening()[0], self.target.ratios(model, nugget) - 1)

    def score_variance(self, residuals: jax.Array, slopes: jax.Array) -> jax.Array:
        factor = matmul(slopes, self._whitening()[1])
        return matmul(factor, factor.T)

    def error_dof(self) -> Numbers:
        return jnp.asarray(self.target.error_dof)


class SpectrumTerm(SquaresTerm):
    target: SpectrumTarget

    def units(self) -> tuple[Numbers, Numbers, Numbers]:
        return self.target.units()

    def start_score(self, model: Model) -> tuple[jax.Array, jax.Array]:
        return self.target.score(model)

    def residuals(self, model: Model, nugget: jax.Array) -> jax.Array:
        return self.target.residuals(self.target.densities(model, nugget))

    def score_variance(self, residuals: jax.Array, slopes: jax.Array) -> jax.Array:
        # As for one spectrum, a misfit widens the errors, and the excess adds to them.
        weights = self.target.weights
        test = spectrum_errors(residuals, slopes.T, weights, self.target.cells.excess).test
        through = matmul(slopes * jnp.sqrt(weights), self.target.cells.excess)
        return jnp.maximum(test.statistic / jnp.maximum(test.dof, 1), 1) * matmul(slopes, slopes.T) + matmul(
            through, through.T
        )


class Several(Pytree):
    """The sets of data of one fit, which ``result.observed`` holds. It can be indexed and iterated."""

    parts: tuple[Observed, ...]

    def __getitem__(self, index: int) -> Observed:
        return self.parts[index]

    def __len__(self) -> int:
        return len(self.parts)

    def unit_length(self) -> Numbers:
        return min(float(part.unit_length()) for part in self.parts)

    def describe_fit(self, optimal: bool) -> str:
        return f"{len(self.parts)} sets of data"

    def fit_notices(self, fitted: np.ndarray, nugget: float, rejected: bool) -> list[Notice]:
        text = "No one model of this family describes all these sets of data. Fit each alone to see where they differ."
        return [Notice("misfit", text)] * rejected


def fit_jointly(
    model: Model, parts: Sequence[Observed], fixed: Sequence[str], known_nugget: jax.Array | None, optimiser: Optimiser
) -> FitResult:
    """`fit`, for a likelihood or a list. The caller attaches what was observed."""
    for part in parts:
        model = part.checked(model) if isinstance(part, Likelihood) else model
    model = unit_free_family(model, fixed)
    free = free_leaves(model, fixed)
    count = count_free(model, free, known_nugget)
    if not count:
        raise ValueError("the fit needs at least one free parameter")
    check_size(
        "the number of free parameters", count, MAX_PARAMETERS, "give optax the likelihood and jaxfields.parametrise"
    )
    if (
        all(isinstance(part, Likelihood) for part in parts)
        and (size := sum(cast(Likelihood, part).size for part in parts)) <= count + 1
    ):
        raise ValueError(f"{size} values are too few to fit {count} parameters")
    terms = tuple(_term(part, model, count, known_nugget is None) for part in parts)
    return _fit(model, terms, known_nugget, free, optimiser)


def _term(observed: Observed, model: Model, count: int, fits_noise: bool) -> Term:
    if isinstance(observed, Likelihood):
        return LikelihoodTerm(observed)
    if isinstance(observed, PowerSpectrum):
        return SpectrumTerm(_spectrum_target(model, *checked_cells(model, observed), fits_noise))
    check_model(model, VariogramModel)
    assert isinstance(model, VariogramModel)
    check_observed(observed, model)
    if observed.blocks is None:
        raise ValueError(
            "to be weighed against other data, a variogram needs the errors that empirical_variogram gives it"
        )
    return VariogramTerm(as_target(observed, can_ignore_tilt(model, observed, count), gaussian=False))


_spectrum_target = jit(SpectrumTarget.of, static_argnums=3)


@functools.partial(jit, static_argnames=("free", "optimiser"))
def _fit(
    model: Model, terms: tuple[Term, ...], known_nugget: jax.Array | None, free: tuple[bool, ...], optimiser: Optimiser
) -> FitResult:
    log_lengths, log_gains, longest = (
        jnp.stack(list(map(as_float, each))) for each in zip(*(term.units() for term in terms), strict=True)
    )
    finest = log_lengths.argmin()
    parametrisation = Parametrisation.of(model, free, known_nugget, log_lengths[finest], log_gains[finest])
    still = jax.lax.stop_gradient((terms, parametrisation))

    def start_score(candidate: Model) -> tuple[jax.Array, jax.Array]:
        losses, gains = zip(*(in_float64(type(term).start_score, term, candidate) for term in still[0]), strict=True)
        return total_of(losses), total_of(gains) / len(terms)

    def loss_at(vector: jax.Array, baseline: Wide) -> jax.Array:
        return scalar_in_float64(_deviance, *still, vector, baseline)

    start = best_start(parametrisation, start_score, (longest * jnp.exp(log_lengths - log_lengths[finest])).max())
    found, steps = optimiser.search(lambda vector: in_float64(_solver_state, *still, vector), loss_at, start)
    factor, statistic, dof = in_float64(_errors, found.details)
    error_dof = jnp.stack([as_float(term.error_dof()) for term in still[0]]).min()
    vector = _implicit(terms, parametrisation, found.vector)
    fitted = jnp.concatenate([each.fitted for each in found.details])
    solution = Solution(vector, fitted, factor, fitted, found.has_converged(start), steps)
    result = conclude(
        parametrisation, solution, Errors(factor, error_dof, FitTest(statistic, dof, error_dof)), None, fitted
    )
    return replace(result, _deviance=found.loss) if all(isinstance(term, LikelihoodTerm) for term in terms) else result


def _deviance(
    terms: tuple[Term, ...], parametrisation: Parametrisation, vector: jax.Array, baseline: Wide
) -> jax.Array:
    return total_of(term.deviance(*parametrisation.decode(vector)) for term in terms) - baseline.joined()


def _solver_state(
    terms: tuple[Term, ...], parametrisation: Parametrisation, vector: jax.Array
) -> SolverState[list[Scores]]:
    found, count = [term.scores(parametrisation.decode, vector) for term in terms], len(vector)
    curvatures, axes = eigh(total_of(each.information[:count] for each in found))
    curvatures = jnp.maximum(curvatures, 0)
    slopes = -matmul(total_of(each.scores[:count] for each in found), axes)
    loss = total_of(each.deviance for each in found)
    misfit = jnp.sum(slopes**2 / (curvatures + 1))
    return SolverState(vector, found, Wide.split(loss), misfit, axes.T, curvatures, slopes, jnp.ones_like(loss))


def _whitening(covariance: jax.Array, least: float) -> tuple[jax.Array, jax.Array]:
    """W with ``W covariance Wᵀ`` the identity, and which of its rows rest on an eigenvalue above the ``least``."""
    sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 1e-24))
    values, axes = eigh(covariance / sizes[:, None] / sizes)
    return axes.T / sizes / jnp.sqrt(jnp.maximum(values, least))[:, None], values > least


def _errors(found: list[Scores]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The estimate's covariance factor, and the test's statistic and degrees of freedom."""
    count = found[0].information.shape[1]
    information = total_of(each.information[:count] for each in found)
    whitening, _ = _whitening(information, _SINGULAR)
    # V less H, so that a direction which no data determine keeps its huge error.
    excess = total_of(each.variance[:count, :count] for each in found) - information
    values, axes = eigh(jnp.eye(count) + matmul(matmul(whitening, excess), whitening.T))
    factor = matmul(whitening.T, axes * jnp.sqrt(jnp.maximum(values, 0)))

    rows, rank = [], jnp.zeros(())
    for each in found:
        whitening, kept = _whitening(each.variance, _UNTESTED)
        rows.append(matmul(whitening * kept[:, None], jnp.column_stack([each.scores, each.information])))
        rank += kept.sum()
    scores, slopes = jnp.split(jnp.concatenate(rows), [1], axis=1)
    whitening, kept = _whitening(matmul(slopes.T, slopes), _UNTESTED)
    absorbed = matmul(whitening * kept[:, None], matmul(slopes.T, scores))
    return factor, jnp.sum(scores**2) - jnp.sum(absorbed**2), rank - kept.sum()


@jax.custom_jvp
def _implicit(terms: tuple[Term, ...], parametrisation: Parametrisation, vector: jax.Array) -> jax.Array:
    """The minimum, with its derivative in the data and in the parameters that were held."""
    return vector


@_implicit.defjvp
@numpy_promotion()
def _implicit_jvp(
    primals: tuple[tuple[Term, ...], Parametrisation, jax.Array], tangents: tuple[object, ...]
) -> tuple[jax.Array, jax.Array]:
    def gradient(terms: tuple[Term, ...], parametrisation: Parametrisation, vector: jax.Array) -> jax.Array:
        return in_float64(jax.grad(_deviance, 2), terms, parametrisation, vector, Wide(*jnp.zeros(2))) / 2

    vector = _implicit(*primals)
    return vector, shift_of_minimum(gradient, primals[:2], tangents[:2], vector)
