"""Conditional samples: an unconditional sample, plus the kriging of what it misses the data by."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Key

from jaxfields.conditioning.drift import Drift
from jaxfields.conditioning.extension import Extension
from jaxfields.conditioning.kriging import Conditions, check_combination, check_solved
from jaxfields.conditioning.mapped import as_gaussian
from jaxfields.conditioning.observations import KrigingData, Observations, observe, placed
from jaxfields.conditioning.operators import Operator, through_operator
from jaxfields.conditioning.routes import if_converged, on_lattice
from jaxfields.domains import Domain, Points, as_domain, at_origin
from jaxfields.models.base import Model
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import ArrayLike, to_device
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.notices import warn
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import numpy_promotion
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import KeyNoise, check_key, key_words
from jaxfields.samplers import planning, sampling
from jaxfields.samplers.base import Plan
from jaxfields.samplers.cholesky import FEW_POINTS, CholeskyPlan
from jaxfields.samplers.dense import MAX_DENSE
from jaxfields.samplers.pinning import Pin
from jaxfields.samplers.plan_cache import checked_plan
from jaxfields.samplers.vecchia import vecchia_plan

_NEIGHBOURS = 24  # as in the likelihood
MAX_VALUES = 2**28  # the corrections are held in float64: 2 GB


class Simulation(NamedTuple):
    plan: Plan  # on the domain, or on its points followed by the other measured ones
    extension: Extension | None
    measured: jax.Array  # where each observation is in the flat sample, followed by its extension
    conditions: Conditions

    @classmethod
    def of(cls, model: Model, domain: Domain, plan: Plan | None, observed: Observations) -> "Simulation":
        conditions, used = Conditions.of(domain, observed, with_variance=False)
        measured = observed.nodes[used]
        new, extension = observed.points[used][measured < 0], None
        measured[measured < 0] = domain.size + np.arange(len(new))
        # Kriging then cancels the sample's level, which far from the origin would round its increments away.
        level_free = observed.mean is None and model.has_variogram()
        if plan is None and domain.size + len(new) <= FEW_POINTS:
            joint = Points(np.vstack([domain.points().reshape(-1, domain.ndim), new])) if len(new) else domain
            plan = planning.plan(model, at_origin(joint) if level_free else joint, method="cholesky")
        elif len(new) > MAX_DENSE:  # too many to extend a sample to, so they are drawn with it
            joint = Points(np.vstack([domain.points().reshape(-1, domain.ndim), new]))
            plan = vecchia_plan(at_origin(joint) if level_free else joint, _NEIGHBOURS)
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


@numpy_promotion()
def sample_conditional(
    key: Key[jax.Array, ""],
    model: Model,
    where: 'Domain | Plan | Annotated[ArrayLike, "*shape d"]',
    values: object,
    *,
    points: 'Annotated[ArrayLike, "n d"] | None' = None,
    nugget: ArrayLike = 0.0,
    mean: ArrayLike | None = None,
    n: int | None = None,
    mask: ArrayLike | None = None,
    drift: Drift | None = None,
    operator: Operator | None = None,
) -> Float[jax.Array, "*n_and_shape"]:
    """Draw a Gaussian field given measurements of it: one sample, or ``n`` along a new first axis.

    The arguments are those of `krige`, whose mean and variance the samples have. They pass through noiseless
    values. ``where`` may also be a `Plan`, which chooses the unconditional sampler. Sample i depends only on the
    key and i. A batch solves the equations once, and holds at most 2²⁸ values.

    >>> import jax, jaxfields as jf
    >>> path = jf.sample_conditional(jax.random.key(0), jf.FBF(0.5), jf.Grid(3), [1.0, np.nan, 5.0])
    >>> print(path[::2])
    [1. 5.]
    """
    check_key(key)
    indices, plan = sampling.batch_indices(n), where if isinstance(where, Plan) else None
    domain = where.domain if isinstance(where, Plan) else as_domain(where)
    check_size("n × points", indices.size * domain.size, MAX_VALUES, "draw fewer at a time")
    model = placed(model, domain)
    readings = KrigingData.of(domain, values, points, nugget, mean, mask, drift, any_shape=operator is not None)
    check_combination(model, readings, operator)
    if isinstance(model, Mapped):
        marginal, readings = as_gaussian(model, readings, domain.ndim)
        return marginal.forward(sample_readings(key, model.field, domain, None, readings, indices))
    if not model.is_gaussian():
        advice = "krige() still predicts it" if model.has_variogram() else "condition its Gaussian .field"
        raise TypeError(f"model must be Gaussian, and this {type(model).__name__} is not; {advice}")
    if operator is not None:
        found = through_operator(model, domain, readings, operator, key, indices)
        return if_converged(found.others, found.converged)
    return sample_readings(key, model, domain, plan, readings, indices)


def sample_readings(
    key: jax.Array, model: Model, domain: Domain, plan: Plan | None, readings: KrigingData, indices: np.ndarray
) -> jax.Array:
    if plan is None and (posterior := on_lattice(model, domain, readings)) is not None:
        return if_converged(*posterior.sample(key, posterior.mean(), indices))
    observed = observe(domain, readings)
    check_size("n × values", indices.size * len(observed.points), MAX_VALUES, "draw fewer at a time")
    samples, unstable = _sample(key, model, Simulation.of(model, domain, plan, observed), indices)
    check_solved(samples, unstable)
    return samples


@jit
def _sample(key: jax.Array, model: Model, simulation: Simulation, indices: jax.Array) -> tuple[jax.Array, jax.Array]:
    plan, words = simulation.plan, key_words(key)

    def normals(index: jax.Array) -> jax.Array:
        return KeyNoise(words, index).normals(np.uint32(plan.noise_pairs), (2, len(simulation.measured)))

    fields = sampling.sample_indices(key, model, plan, indices).reshape(indices.size, -1)
    samples, unstable = simulation.condition(model, fields, jax.vmap(normals)(indices.ravel()))
    return samples.reshape(*indices.shape, *samples.shape[1:]), unstable
