"""The exact posterior under Vecchia's approximation of the prior, which is also the likelihood's.

The mean maximises the posterior density. A sample adds the solution for a right side of white noise (Papandreou and
Yuille, 2010). A drift's coefficients come from generalised least squares, over all the data at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.observations import Observations
from jaxfields.conditioning.operators import Indirect
from jaxfields.conditioning.posterior import MeanAndVariance, check_solved, if_converged
from jaxfields.conditioning.solver import MEAN_TOLERANCE, VARIANCE_WORDS
from jaxfields.conditioning.sparse.equations import SparseEquations
from jaxfields.conditioning.sparse.graph import COLOURS, Graph, unscreened
from jaxfields.conditioning.sparse.precision import SparsePrior
from jaxfields.domains import Domain, points_at
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import Array, as_float, float_dtype, matmul, nan_unless, to_device
from jaxfields.numerics.decompositions import solve_lower
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import KeyNoise, key_words
from jaxfields.samplers.dense import semidefinite_factor

_LEAST_DATA, _LEAST_WITH_DRIFT = 2**13, 2**18  # that are kept, however well the nearer ones screen them
_COLUMN_VALUES, _WIDEST = 2**24, 32  # solved at once
_PROBE_WORK = 2**27  # weights × probes, for each step of conjugate gradients
_SAMPLE_TOLERANCE = {"float32": 0.03, "float64": 1e-6}


class MeanAndDrift(NamedTuple):
    equations: SparseEquations
    mean: jax.Array  # at the targets
    drift_errors: jax.Array  # (targets, terms): the effects of independent errors in the drift's coefficients
    converged: jax.Array


class SparsePosterior(Pytree):
    model: Model
    graph: Graph
    columns: Wide  # (values, 1 + terms): the values less the level, and the terms of the drift
    nugget: jax.Array
    measured: jax.Array | Indirect  # each value's slot, or the operator that gives the values
    targets: jax.Array  # their slots
    nodes: jax.Array  # their flat indices in the domain
    terms: Wide  # (targets, terms)
    level: Wide
    given: jax.Array  # on the domain: the values that need no prediction
    with_level: bool = eqx.field(static=True)

    @classmethod
    def of_points(cls, model: Model, domain: Domain, observed: Observations) -> Self:
        wanted, used = observed.wanted(domain), np.arange(len(observed.points))
        targets = points_at(domain, wanted)
        if observed.noiseless:
            used = unscreened(observed.points, targets, _LEAST_WITH_DRIFT if observed.terms.size else _LEAST_DATA)
        sites, nodes = np.vstack([targets, observed.points[used]]), np.append(wanted, observed.nodes[used])
        on_node = nodes >= 0
        sites[on_node] = points_at(domain, nodes[on_node])
        graph, slots = Graph.of(model, sites, domain, nodes)
        level = observed.values[0] if observed.mean is None else observed.mean
        terms = observed.terms[used], observed.data.drift_at(domain, wanted)
        with_level = _needs_level(model, observed.mean)
        if with_level and observed.mean is None:
            terms = _with_ones(terms[0]), _with_ones(terms[1])
        return cls(
            model=model,
            graph=graph,
            columns=_beside(observed.values[used] - level, terms[0]),
            nugget=as_float(observed.nugget[used]),
            measured=to_device(slots[len(wanted) :]),
            targets=to_device(slots[: len(wanted)]),
            nodes=to_device(wanted),
            terms=Wide.of(terms[1]),
            level=Wide.of(level),
            given=observed.on(domain),
            with_level=with_level,
        )

    @classmethod
    def of_operator(cls, model: Model, domain: Domain, indirect: Indirect) -> Self:
        nodes = np.arange(domain.size)
        graph, slots = Graph.of(model, points_at(domain, nodes), domain, nodes)
        with_level = _needs_level(model, indirect.mean if indirect.known_mean else None)
        terms = indirect.terms if with_level or indirect.known_mean else indirect.terms[:, 1:]
        return cls(
            model=model,
            graph=graph,
            columns=Wide.of(jnp.hstack([indirect.values.reshape(-1, 1), indirect.of_columns(terms)])),
            nugget=indirect.nugget.ravel(),
            measured=indirect,
            targets=to_device(slots),
            nodes=to_device(nodes),
            terms=Wide.of(terms),
            level=Wide.of(indirect.mean),
            given=jnp.zeros(domain.shape),
            with_level=with_level,
        )

    def moments(self) -> MeanAndVariance:
        mean, variance, converged, swings = _moments(self)
        check_solved(mean, swings & converged)
        return (if_converged(mean, converged), variance)

    def sample(self, key: jax.Array, indices: np.ndarray) -> jax.Array:
        return if_converged(*_sample(self, key, indices))

    @property
    def _width(self) -> int:
        """How many columns are solved at once: a power of 2."""
        return min(2 ** max((_COLUMN_VALUES // len(self.graph.colours)).bit_length() - 1, 0), _WIDEST)

    def _equations(self, weights: jax.Array) -> tuple[SparseEquations, jax.Array]:
        """With a first guess at the columns' fields, which holds the exact values."""
        prior, columns = SparsePrior.of(self.model, self.graph, self.with_level), self.columns.joined()
        zeros = jnp.zeros((len(prior.fixed), columns.shape[1]))
        if isinstance(self.measured, Indirect):
            observe = functools.partial(_through, self.measured, weights, self.targets)
            information = _probed_diagonal(observe, len(zeros), len(weights))
            return SparseEquations.of(prior, observe, information, jnp.zeros(len(zeros), bool)), zeros
        slots = self.measured
        exact_slots = jnp.where(self.nugget == 0, slots, len(zeros))
        exact = jnp.zeros(len(zeros), bool).at[exact_slots].set(True, mode="drop")
        information = zeros[:, 0].at[slots].add(weights[:, 0] ** 2)
        equations = SparseEquations.of(prior, lambda fields: weights * fields[slots], information, exact)
        # The guess interpolates from coarse to fine, and moves each site toward its own values.
        total = jnp.where(equations.fixed, 1, information + prior.precision)
        gains = jnp.where(equations.fixed, 0, prior.precision / total)
        pulls = zeros.at[slots].add(weights**2 * columns) / total[:, None]
        guess = jax.lax.stop_gradient(prior.factor.damped(gains)).solve(
            jax.lax.stop_gradient(pulls.at[exact_slots].set(columns, mode="drop"))
        )
        return equations, jnp.where(prior.fixed[:, None], 0, guess).at[exact_slots].set(columns, mode="drop")

    def _fit(self, tolerance: float) -> MeanAndDrift:
        noisy = self.nugget != 0
        weights = jnp.where(noisy, jnp.where(noisy, self.nugget, 1) ** -0.5, 0)[:, None]
        equations, guess = self._equations(weights)
        values = weights * self.columns.joined()
        fields, converged = equations.most_likely(guess, values, tolerance)
        mean, unexplained = (
            self.level.joined() + fields[self.targets, 0],
            self.terms.joined() - fields[self.targets, 1:],
        )
        if not unexplained.size:
            return MeanAndDrift(equations, mean, unexplained, converged)
        # At the optimum the misfits' products are those of the columns under the data's own precision.
        misfits = jnp.vstack([equations.prior.whitened(fields), values - equations.observe(fields)])
        gram = matmul(misfits[:, 1:].T, misfits)
        deviation, factor = semidefinite_factor(gram[:, 1:])
        scale = jnp.where(deviation > 0, 1 / jnp.where(deviation > 0, deviation, 1), 0)[:, None]
        errors = solve_lower(factor, scale * unexplained.T).T
        return MeanAndDrift(
            equations, mean + matmul(errors, solve_lower(factor, scale * gram[:, :1]))[:, 0], errors, converged
        )

    def _placed(self, background: jax.Array, predicted: jax.Array) -> jax.Array:
        valid = self.model.is_valid() & (self.nugget >= 0).all()
        return nan_unless(valid, background.ravel().at[self.nodes].set(predicted).reshape(background.shape))


@jit
def _moments(posterior: SparsePosterior) -> tuple[jax.Array, ...]:
    """The mean, the variance, whether they converged, and whether the mean swings far beyond the values."""
    tolerance, width = MEAN_TOLERANCE[float_dtype().name], posterior._width
    rounds = int(np.clip(_PROBE_WORK // (width * posterior.graph.neighbours.size), 1, COLOURS // width))

    def solved(posterior: SparsePosterior) -> tuple[jax.Array, jax.Array, jax.Array]:
        fitted, colours = posterior._fit(tolerance), posterior.graph.colours
        signs = jnp.sign(KeyNoise(jnp.asarray(VARIANCE_WORDS), jnp.uint32(0)).normals(0, colours.shape))
        variance, converged = fitted.equations.variance(signs, colours, width, rounds)
        return fitted.mean, variance[posterior.targets] + (fitted.drift_errors**2).sum(1), converged & fitted.converged

    mean, variance, converged = in_float64(solved, posterior)
    swings = jnp.zeros((), bool)
    if not isinstance(posterior.measured, Indirect) and posterior.terms.high.shape[1] <= posterior.with_level:
        values = jnp.append(posterior.columns.high[:, 0], 0)
        swings = jnp.abs(mean - posterior.level.high).max() > 3 * jnp.ptp(values) + 1e-6 * jnp.abs(posterior.level.high)
    zeros = jnp.zeros_like(posterior.given)
    return posterior._placed(posterior.given, mean), posterior._placed(zeros, variance), converged, swings


@jit
def _sample(posterior: SparsePosterior, key: jax.Array, indices: jax.Array) -> tuple[jax.Array, jax.Array]:
    tolerances = MEAN_TOLERANCE[float_dtype().name], _SAMPLE_TOLERANCE[float_dtype().name]

    def drawn(posterior: SparsePosterior, words: jax.Array, indices: jax.Array) -> tuple[jax.Array, jax.Array]:
        fitted = posterior._fit(tolerances[0])
        ends = np.cumsum([len(posterior.graph.colours), len(posterior.nugget), fitted.drift_errors.shape[1]]).tolist()

        def some(indices: jax.Array) -> tuple[jax.Array, jax.Array]:
            normals = jax.vmap(lambda index: KeyNoise(words, index).normals(0, (ends[-1],)), out_axes=1)(indices)
            of_prior, of_values, of_drift = jnp.split(normals, ends[:-1])
            errors, converged = fitted.equations.solve(fitted.equations.pulled(of_prior, of_values), tolerances[1])
            samples = fitted.mean[:, None] + errors[posterior.targets] + matmul(fitted.drift_errors, of_drift)
            return samples.T, jnp.full(len(indices), converged)

        samples, converged = map_rows(some, indices, posterior._width)
        return samples, converged.all() & fitted.converged

    samples, converged = in_float64(drawn, posterior, key_words(key), indices.ravel())
    fields = jax.vmap(functools.partial(posterior._placed, posterior.given))(samples)
    return fields.reshape(*indices.shape, *posterior.given.shape), converged


def _needs_level(model: Model, mean: Array | None) -> bool:
    """Ordinary kriging would forget that a stationary field returns to its mean, so that is fitted as a drift."""
    return mean is not None or model.is_stationary() or not model.has_variogram()


def _with_ones(terms: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(terms)), terms])


def _beside(values: Array, terms: np.ndarray) -> Wide:
    return jax.tree.map(lambda *parts: jnp.column_stack(parts), Wide.of(values), Wide.of(terms))


def _through(indirect: Indirect, weights: jax.Array, targets: jax.Array, fields: jax.Array) -> jax.Array:
    return weights * indirect.of_columns(fields[targets])


def _probed_diagonal(observe: Callable[[jax.Array], jax.Array], slots: int, values: int) -> jax.Array:
    """About that of ``observeᵀ · observe``, from its action on white noise."""
    white = jnp.sign(KeyNoise(jnp.asarray(~VARIANCE_WORDS), jnp.uint32(0)).normals(0, (values, _WIDEST)))
    (pulled,) = jax.vjp(observe, jnp.zeros((slots, _WIDEST)))[1](white)
    return (pulled**2).mean(1)
