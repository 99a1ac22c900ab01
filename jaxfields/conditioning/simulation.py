"""Samples of a field, given some of its values."""

from typing import Annotated

import jax
from jaxtyping import Float, Key

from jaxfields.conditioning.drift import Drift
from jaxfields.conditioning.kriging import gaussian_problem
from jaxfields.conditioning.observations import KrigingData
from jaxfields.conditioning.operators import Operator
from jaxfields.conditioning.posterior import MAX_VALUES
from jaxfields.conditioning.routes import posterior_of
from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.tracing import numpy_promotion
from jaxfields.numerics.white_noise import check_key
from jaxfields.samplers import sampling
from jaxfields.samplers.base import Plan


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
    values. ``where`` may also be a `Plan`, which chooses the unconditional sampler that up to 5,000 values
    correct. Sample i depends only on the key and i. A batch solves the equations once, and holds at most 2²⁸ values.

    >>> import jax, numpy as np, jaxfields as jf
    >>> path = jf.sample_conditional(jax.random.key(0), jf.FBF(0.5), jf.Grid(3), [1.0, np.nan, 5.0])
    >>> print(path[::2])
    [1. 5.]
    """
    check_key(key)
    indices, plan = sampling.batch_indices(n), where if isinstance(where, Plan) else None
    domain = where.domain if isinstance(where, Plan) else as_domain(where)
    check_size("n × points", indices.size * domain.size, MAX_VALUES, "draw fewer at a time")
    data = KrigingData.of(domain, values, points, nugget, mean, mask, drift, any_shape=operator is not None)
    model, data, marginal = gaussian_problem(model, domain, data, operator)
    if not model.is_gaussian():
        advice = "krige() still predicts it" if model.has_variogram() else "condition its Gaussian .field"
        raise TypeError(f"model must be Gaussian, and this {type(model).__name__} is not; {advice}")
    posterior = posterior_of(model, domain, data, operator, plan if marginal is None else None, with_variance=False)
    samples = posterior.sample(key, indices)
    return samples if marginal is None else marginal.forward(samples)
