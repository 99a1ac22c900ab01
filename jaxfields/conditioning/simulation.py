"""Conditional samples: an unconditional sample, plus the kriging of what it misses the data by."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.extension import Extension
from jaxfields.conditioning.kriging import Problem, check_solved
from jaxfields.conditioning.observations import Observations, observe, placed
from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import AnyArray, to_device
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.white_noise import KeyNoise, check_key, key_words
from jaxfields.samplers import planning, sampling
from jaxfields.samplers.base import Plan
from jaxfields.samplers.cholesky import FEW_POINTS

MAX_VALUES = 2**28


class Simulation(NamedTuple):
    plan: Plan  # on the domain, or on its points followed by the other measured ones
    extension: Extension | None
    measured: jax.Array  # where each observation is in the flat sample, followed by its extension
    problem: Problem

    @classmethod
    def of(cls, model: Model, domain: Domain, plan: Plan | None, observed: Observations) -> "Simulation":
        problem, used = Problem.of(domain, observed, with_variance=False)
        measured = observed.nodes[used]
        new, extension = observed.points[used][measured < 0], None
        measured[measured < 0] = domain.size + np.arange(len(new))
        if plan is None and domain.size + len(new) <= FEW_POINTS:
            joint = np.vstack([domain.points().reshape(-1, domain.ndim), new]) if len(new) else domain
            plan = planning.plan(model, joint, method="cholesky")
        else:
            plan = planning.plan(model, domain) if plan is None else plan
            extension = Extension.of(domain, new) if len(new) else None
        planning.check_plan(model, plan)
        return cls(plan, extension, to_device(measured), problem)

    def condition(self, model: Model, fields: jax.Array, normals: jax.Array) -> jax.Array:
        """Conditional samples, from the plan's ``fields`` ``(n, points)`` and ``normals`` ``(n, 2, observations)``."""
        problem, extended = self.problem, fields
        if self.extension is not None:
            regression, count = self.extension.regression(model), len(self.extension.neighbours)
            new = jax.vmap(self.extension.apply, (None, 0, 0))(regression, fields, normals[:, 0, :count])
            extended = jnp.hstack([fields, new])
        simulated = extended[:, self.measured] + safe.sqrt(problem.nugget)[None] * normals[:, 1]
        corrections, _ = problem.predict(model, simulated.T, with_variance=False)

        def assemble(field: jax.Array, correction: jax.Array) -> jax.Array:
            return problem.assemble(model, field[problem.system.nodes] + correction, problem.given[1])

        return jax.vmap(assemble, (0, -1))(fields, corrections)


def sample_conditional(
    key: AnyArray,
    model: Model,
    where: Any,
    values: Any,
    *,
    points: Any = None,
    nugget: Any = 0.0,
    mean: Any = None,
    n: int | None = None,
) -> jax.Array:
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
    domain = as_domain(where) if plan is None else plan.domain
    check_size("n × points", indices.size * domain.size, MAX_VALUES, "draw fewer at a time")
    model, observed = placed(model, domain), observe(domain, values, points, nugget, mean)
    if not model.is_gaussian():
        raise TypeError(f"model must be Gaussian, and this {type(model).__name__} is not; krige() still predicts it")
    check_size("n × values", indices.size * len(observed.points), MAX_VALUES, "draw fewer at a time")
    samples = _sample(key, model, Simulation.of(model, domain, plan, observed), indices)
    check_solved(samples)
    return samples


@jax.jit
def _sample(key: AnyArray, model: Model, simulation: Simulation, indices: jax.Array) -> jax.Array:
    plan, words = simulation.plan, key_words(key)

    def normals(index: jax.Array) -> jax.Array:
        return KeyNoise(words, index).normals(np.uint32(plan.noise_pairs), (2, len(simulation.measured)))

    fields = sampling.sample_indices(key, model, plan, indices).reshape(indices.size, -1)
    samples = simulation.condition(model, fields, jax.vmap(normals)(indices.ravel()))
    return samples.reshape(*indices.shape, *samples.shape[1:])
