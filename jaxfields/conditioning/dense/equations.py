"""The kriging equations.

They are those of the differences from the first datum, and of that datum too if the mean level is known.
The differences need only the variogram where there is one, so the origin of a fractional field plays no part.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.observations import Observations
from jaxfields.domains import Domain, points_at
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import matmul, to_device
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.decompositions import positive_solver, solve_lower
from jaxfields.numerics.double import Wide
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.trees import Pytree
from jaxfields.samplers.dense import Kernel, Nodes, against_differences, difference_covariance, semidefinite_factor

MAX_PAIRS = 2**34  # minutes on a CPU
_PAIRS_AT_ONCE = 2**21  # wide enough for a triangular solve to run at full speed


class Prediction(NamedTuple):
    mean: jax.Array  # (targets, columns)
    variance: jax.Array | None
    unstable: jax.Array  # whether the first column's prediction shows an ill-conditioned system


class Equations(NamedTuple):
    """The factorised covariance of some data's differences from the first, and lastly of the first itself."""

    covariance: jax.Array
    factor: jax.Array
    scale: jax.Array  # 1 / standard deviation, or 0 for a variable that says nothing

    @classmethod
    def of(cls, varying: jax.Array, halves: jax.Array, known_mean: bool) -> "Equations":
        covariance = difference_covariance(varying, halves)
        if not known_mean:
            covariance = covariance.at[-1].set(0).at[:, -1].set(0)
        deviation, factor = semidefinite_factor(covariance)
        return cls(covariance, factor, jnp.where(deviation == 0, 0, 1 / jnp.where(deviation == 0, 1, deviation)))

    def whiten(self, right: jax.Array) -> jax.Array:
        return solve_lower(self.factor, right * self.scale[:, None])

    def solve_whitened(self, whitened: jax.Array) -> jax.Array:
        return solve_lower(self.factor, whitened, transposed=True) * self.scale[:, None]


class System(Pytree):
    """Sites are numbered with the data first."""

    sites: Wide
    terms: Wide  # (sites, terms), of the drift
    on_grid: Nodes | None
    nodes: jax.Array  # the targets' flat indices in the domain
    domain_shape: tuple[int, ...] = eqx.field(static=True)
    known_mean: bool = eqx.field(static=True)

    @classmethod
    def of(cls, domain: Domain, observed: Observations) -> "System":
        wanted, count = observed.wanted(domain), len(observed.points)
        pairs = count * (count + len(wanted))
        check_size("the number of pairs of a datum and a point", pairs, MAX_PAIRS, "predict part by part")
        return cls(
            sites=Wide.of(np.vstack([observed.points, points_at(domain, wanted)])),
            terms=Wide.of(np.vstack([observed.terms, observed.data.drift_at(domain, wanted)])),
            on_grid=Nodes.of(domain, np.append(observed.nodes, wanted), pairs),
            nodes=to_device(wanted),
            domain_shape=domain.shape,
            known_mean=observed.mean is not None,
        )

    def predict(self, model: Model, values: jax.Array, noise: jax.Array, with_variance: bool) -> Prediction:
        """The prediction at the nodes from centred ``values`` ``(data, columns)``."""
        kernel = Kernel.of(model, self.sites, self.known_mean, self.on_grid)
        return _solve(kernel, self.terms.joined(), values, noise, self.known_mean, with_variance)


def _solve(
    kernel: Kernel,
    terms: jax.Array,
    values: jax.Array,
    noise: jax.Array,
    known_mean: bool,
    with_variance: bool,
) -> Prediction:
    data, targets = jnp.arange(len(values)), jnp.arange(len(values), len(terms))
    halves = kernel.halves[data]
    varying = kernel.matrix(data) + jnp.diag(noise)
    equations = Equations.of(varying, halves, known_mean)
    right = jnp.vstack([values[1:] - values[:1], known_mean * values[:1]])
    whitened = equations.whiten(right)
    # The drift's coefficients come from generalised least squares, and kriging predicts what they leave.
    own = terms[data]
    seen = equations.whiten(jnp.vstack([own[1:] - own[:1], known_mean * own[:1]]))
    gram = matmul(seen.T, seen)
    by_gram = positive_solver(gram + jnp.diag(1e-12 * jnp.diagonal(gram) + 1e-30)) if len(gram) else lambda right: right
    coefficients = by_gram(matmul(seen.T, whitened))
    whitened -= matmul(seen, coefficients)
    duals = equations.solve_whitened(whitened)
    # What the model holds fixed, such as the origin of a fractional field, cannot have another value.
    impossible = (equations.scale == 0) & (right[:, 0] != 0)
    if known_mean:
        impossible |= (jnp.diagonal(varying) + 2 * halves == 0) & (values[:, 0] != 0)
    duals = jnp.where(impossible.any(), jnp.nan, duals)

    def predict(targets: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        rows = kernel.varying(targets[:, None], data[None])
        cross = against_differences(rows, varying[0], kernel.halves[targets] - halves[0])
        trend = terms[targets] - own[:1]
        mean = values[:1] + matmul(cross, duals) + matmul(trend, coefficients)
        if not with_variance:
            return mean, None
        prior = kernel.varying(targets, targets) + varying[0, 0] - 2 * rows[:, 0]
        explained = equations.whiten(cross.T)
        unexplained = trend.T - matmul(seen.T, explained)
        return mean, jnp.maximum(prior - (explained**2).sum(0) + (unexplained * by_gram(unexplained)).sum(0), 0)

    mean, variance = map_rows(predict, targets, _PAIRS_AT_ONCE // len(data))
    given = jnp.append(values[:, 0], 0) if known_mean else values[:, 0]
    misfit = right[:, 0] - matmul(equations.covariance, duals[:, 0])
    # A drift may rightly carry the prediction far beyond the values, and it explains a part of them.
    unstable = jnp.zeros((), bool) if len(gram) else _is_unstable(equations, given, mean[:, 0], whitened[:, 0], misfit)
    return Prediction(mean, variance, unstable)


def _is_unstable(
    equations: Equations, given: jax.Array, predicted: jax.Array, whitened: jax.Array, misfit: jax.Array
) -> jax.Array:
    """Whether values differ more than the model lets them, so that the prediction swings wildly or misses them.

    A condition number would not do: a smooth model's is huge for any dense data, and harmless if they are smooth.
    """
    span = given.max() - given.min()
    swings = jnp.abs(predicted - given.min() - span / 2).max() > 2.5 * span
    # A smooth field may rightly swing beyond a cluster of data. Its whitened values are then standard normals.
    surprise = jnp.abs(whitened).max()
    # The model's scale has no say in the prediction and may be anything, so the values' own span must agree.
    relative = surprise * jnp.sqrt(jnp.diagonal(equations.covariance).max()) / span
    unlikely = ((surprise > 6) & (relative > 8)) | (relative > 100)
    return (swings & unlikely) | (jnp.abs(misfit).max() > 0.01 * span)
