"""How far a plan's samples are from their model."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfields.models.base import VariogramModel, check_model
from jaxfields.numerics.arrays import ArrayLike, as_float, nan_unless
from jaxfields.numerics.checks import as_vectors
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import eagerly, is_concrete, numpy_promotion
from jaxfields.samplers.base import Plan, check_plan
from jaxfields.samplers.error_estimate import probe_lags, relative_errors
from jaxfields.samplers.family import Family


@serialisable
class VariogramError(NamedTuple):
    """The mean and the largest relative error of a plan's variogram."""

    mean: jax.Array
    max: jax.Array


def simulated_variogram(
    model: VariogramModel, plan: Plan, lags: 'Annotated[ArrayLike, "*batch d"]'
) -> Float[jax.Array, "*batch"]:
    """The variogram that this plan's samples really have, shape ``(...)``, at ``lags`` ``(..., d)``.

    It is computed, not estimated. For a spectral plan the lags must be differences of grid points.

    >>> import jaxfields as jf
    >>> model = jf.FBF(0.5)
    >>> plan = jf.plan(model, jf.Grid((16, 16)), precision=0.1)
    >>> print(f"{jf.simulated_variogram(model, plan, [3.0, 4.0]):.2f}")
    2.50
    """
    return _simulated_variogram(model, plan, _checked_lags(model, plan, lags))


@numpy_promotion()
def kolmogorov_bound(
    model: VariogramModel, plan: Plan, points: 'Annotated[ArrayLike, "*batch d"]'
) -> Float[jax.Array, "*batch"]:
    """A bound ``(...)`` on the Kolmogorov distance between the simulated and the true X(x), at ``(..., d)``.

    It is ``2 |v(x) − v_plan(x)| / v(x)``, and 0 at the origin (Biermé, Moisan and Richard, 2015, Theorem 2.2).

    >>> import jaxfields as jf
    >>> plan = jf.plan(jf.FBF(0.5), jf.Grid((16, 16)), precision=0.1)
    >>> bool(jf.kolmogorov_bound(jf.FBF(0.5), plan, [3.0, 4.0]) < 0.01)
    True
    """
    return 2 * relative_errors(model, plan, _checked_lags(model, plan, points))


@numpy_promotion()
def variogram_error(
    model: VariogramModel, plan: Plan, lags: 'Annotated[ArrayLike, "*batch d"] | None' = None
) -> VariogramError:
    """The ``mean`` and the ``max`` of ``|v_plan − v| / v`` over ``lags`` ``(..., d)``.

    By default the lags are all those of a small domain. On a large one they are 16,384 spread evenly, which
    give the mean, and for the largest error also short lags and those across the topothesy's jumps.

    >>> import jaxfields as jf
    >>> plan = jf.plan(jf.FBF(0.5), jf.Grid((16, 16)), precision=0.1)
    >>> bool(jf.variogram_error(jf.FBF(0.5), plan).max < 0.01)
    True
    """
    if lags is not None:
        errors = relative_errors(model, plan, _checked_lags(model, plan, lags))
        return VariogramError(errors.mean(), errors.max())
    even, special = probe_lags(_checked_model(model, plan), plan.domain, 2**14)
    errors = relative_errors(model, plan, as_float(np.concatenate([even, special])))
    return VariogramError(errors[: len(even)].mean(), jnp.max(errors))


def _checked_model(model: VariogramModel, plan: Plan) -> VariogramModel:
    """The model on the host, if the plan serves it."""
    check_model(model, VariogramModel)
    family = Family.of(model)
    with eagerly():
        check_plan(family, plan)
    return family.model


def _checked_lags(model: VariogramModel, plan: Plan, lags: ArrayLike) -> jax.Array:
    _checked_model(model, plan)
    vectors = as_vectors("lags", lags, plan.domain.ndim)
    if is_concrete(lags):
        plan.check_lags(np.asarray(lags, np.float64).reshape(vectors.shape))
    return vectors


@jit
def _simulated_variogram(model: VariogramModel, plan: Plan, lags: jax.Array) -> jax.Array:
    return nan_unless(model.is_valid(), plan.variogram(model, lags))
