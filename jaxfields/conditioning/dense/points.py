"""The exact posterior given values at points. A sample is an unconditional one, plus the kriging of its misses."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.dense.equations import Prediction, System
from jaxfields.conditioning.dense.extension import Extension
from jaxfields.conditioning.observations import Observations
from jaxfields.conditioning.posterior import MeanAndVariance, check_solved
from jaxfields.domains import Domain, Points, at_origin
from jaxfields.models.base import Model
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, nan_unless, to_device
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.notices import warn
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import KeyNoise, key_words
from jaxfields.samplers import planning, sampling
from jaxfields.samplers.base import Plan
from jaxfields.samplers.cholesky import FEW_POINTS, CholeskyPlan
from jaxfields.samplers.pinning import Pin
from jaxfields.samplers.plan_cache import checked_plan


class DensePosterior(NamedTuple):
    model: Model
    domain: Domain
    plan: Plan | None  # of the unconditional samples, if the user chose one
    observed: Observations

    def moments(self) -> MeanAndVariance:
        result, unstable = _krige(self.model, Conditions.of(self.domain, self.observed))
        check_solved(result[0], unstable)
        return result

    def sample(self, key: jax.Array, indices: np.ndarray) -> jax.Array:
        samples, unstable = _sample(key, self.model, Simulation.of(*self), indices)
        check_solved(samples, unstable)
        return samples


class Conditions(NamedTuple):
    """Observations, ready for a jitted function."""

    system: System
    values: Wide
    nugget: jax.Array
    mean: Wide
    given: tuple[jax.Array, jax.Array, jax.Array]  # node, value and noise variance of each observation on a node

    @classmethod
    def of(cls, domain: Domain, observed: Observations) -> "Conditions":
        values, noise, on_node = observed.values, observed.nugget, observed.nodes >= 0
        given = to_device(observed.nodes[on_node]), as_float(values[on_node]), as_float(noise[on_node])
        mean = Wide.of(np.zeros(()) if observed.mean is None else observed.mean)
        return cls(System.of(domain, observed), Wide.of(values), as_float(noise), mean, given)

    def predict(self, model: Model, less: jax.Array, with_variance: bool) -> Prediction:
        """Kriging of the values ``less`` each column of ``(data, columns)``, at the system's nodes."""
        return in_float64(functools.partial(_predict, with_variance), self, model, less)

    def assemble(self, model: Model, predicted: jax.Array, at_data: jax.Array | float) -> jax.Array:
        """A field from its values at the system's nodes, and those ``at_data`` that were measured with no noise."""
        nodes, _, noise = self.given
        size = np.prod(self.system.domain_shape)
        field = jnp.zeros(size).at[self.system.nodes].set(predicted)
        field = field.at[jnp.where(noise == 0, nodes, size)].set(at_data, mode="drop")
        valid = model.is_valid() & (self.nugget >= 0).all()
        return nan_unless(valid, field.reshape(self.system.domain_shape))


def _predict(with_variance: bool, conditions: Conditions, model: Model, less: jax.Array) -> Prediction:
    mean = conditions.mean.joined()
    centred = (conditions.values.joined() - mean)[:, None] - less
    prediction = conditions.system.predict(model, centred, conditions.nugget, with_variance)
    return prediction._replace(mean=prediction.mean + mean)


@jit
def _krige(model: Model, conditions: Conditions) -> tuple[MeanAndVariance, jax.Array]:
    mean, variance, unstable = conditions.predict(model, jnp.zeros((1, 1)), with_variance=True)
    assert variance is not None
    fields = conditions.assemble(model, mean[..., 0], conditions.given[1]), conditions.assemble(model, variance, 0)
    return fields, unstable


class Simulation(NamedTuple):
    plan: Plan  # on the domain, or on its points followed by the other measured ones
    extension: Extension | None
    measured: jax.Array  # where each observation is in the flat sample, followed by its extension
    conditions: Conditions

    @classmethod
    def of(cls, model: Model, domain: Domain, plan: Plan | None, observed: Observations) -> "Simulation":
        conditions, measured = Conditions.of(domain, observed), observed.nodes.copy()
        new, extension = observed.points[measured < 0], None
        measured[measured < 0] = domain.size + np.arange(len(new))
        # Kriging then cancels the sample's level, which far from the origin would round its increments away.
        level_free = observed.mean is None and model.has_variogram()
        if plan is None and domain.size + len(new) <= FEW_POINTS:
            joint = Points(np.vstack([domain.points().reshape(-1, domain.ndim), new])) if len(new) else domain
            plan = planning.plan(model, at_origin(joint) if level_free else joint, method="cholesky")
        else:
            plan, notices = checked_plan(model, plan or (at_origin(domain) if level_free else domain))
            for notice in notices:
                if notice.kind == "traced-plan":
                    warn(notice)
            extension = Extension.of(domain, new) if len(new) else None
        return cls(_without_level(plan) if level_free else plan, extension, to_device(measured), conditions)

    def condition(self, model: Model, fields: jax.Array, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Conditional samples, from the plan's ``fields`` ``(n, points)`` and ``normals`` ``(n, 2, observations)``.

        With them comes whether the equations are ill-conditioned.
        """
        conditions, system, extended = self.conditions, self.conditions.system, fields
        if self.extension is not None:
            count = len(self.extension.neighbours)
            new = self.extension.extend(model, system.known_mean, fields, normals[:, 0, :count])
            extended = jnp.hstack([fields, new])
        simulated = extended[:, self.measured] + safe.sqrt(conditions.nugget)[None] * normals[:, 1]
        # The first column is the values alone, by which the equations are judged.
        corrections, _, unstable = conditions.predict(model, jnp.pad(simulated.T, ((0, 0), (1, 0))), False)

        def assemble(field: jax.Array, correction: jax.Array) -> jax.Array:
            return conditions.assemble(model, field[system.nodes] + correction, conditions.given[1])

        return jax.vmap(assemble, (0, -1))(fields, corrections[:, 1:]), unstable


def _without_level(plan: Plan) -> Plan:
    """A plan for the same increments, with a level as small as they are."""

    def lowered(part: object) -> object:
        if isinstance(part, CholeskyPlan):
            return replace(part, with_level=False)
        return replace(part, anchors=None) if isinstance(part, Pin) and part.anchors is not None else part

    return jax.tree.map(lowered, plan, is_leaf=lambda part: isinstance(part, Pin | CholeskyPlan))


@jit
def _sample(key: jax.Array, model: Model, simulation: Simulation, indices: jax.Array) -> tuple[jax.Array, jax.Array]:
    plan, words = simulation.plan, key_words(key)

    def normals(index: jax.Array) -> jax.Array:
        return KeyNoise(words, index).normals(np.uint32(plan.noise_pairs), (2, len(simulation.measured)))

    fields = sampling.sample_indices(key, model, plan, indices).reshape(indices.size, -1)
    samples, unstable = simulation.condition(model, fields, jax.vmap(normals)(indices.ravel()))
    return samples.reshape(*indices.shape, *samples.shape[1:]), unstable
