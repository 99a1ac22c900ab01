"""The best linear prediction of a field from some of its values."""

from typing import Annotated, NamedTuple

import jax

from jaxfields.conditioning.drift import Drift
from jaxfields.conditioning.mapped import as_gaussian, mapped_moments
from jaxfields.conditioning.observations import KrigingData, placed
from jaxfields.conditioning.operators import Operator
from jaxfields.conditioning.routes import posterior_of
from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import numpy_promotion
from jaxfields.samplers.base import Plan
from jaxfields.samplers.textures.marginal import Marginal


@serialisable
class Kriging(NamedTuple):
    """The prediction of the noise-free field, and the variance of its error. Both have the shape of ``where``."""

    mean: jax.Array
    variance: jax.Array


@numpy_promotion()
def krige(
    model: Model,
    where: 'Domain | Plan | Annotated[ArrayLike, "*shape d"]',
    values: object,
    *,
    points: 'Annotated[ArrayLike, "n d"] | None' = None,
    nugget: ArrayLike = 0.0,
    mean: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    drift: Drift | None = None,
    operator: Operator | None = None,
) -> Kriging:
    """Predict a field from measurements ``values = mean + X(points) + noise``.

    With K the covariance of the measurements and k theirs with X(x), a known mean m gives the prediction
    ``m + kᵀK⁻¹(values − m)`` and the variance ``Var X(x) − kᵀK⁻¹k``. An unknown one is ordinary kriging.
    Up to 5,000 values, that is computed as it stands. Larger problems, up to four million scattered values, are
    solved by conjugate gradients; docs/methods/conditioning.md gives the errors.
    If close values differ more than the model allows, a warning asks for a ``nugget``.

    Args:
        model: the field's law. The result is differentiable in it. For a `Mapped` field, ``nugget``, ``mean`` and
            ``drift`` are those of its Gaussian field.
        where: a `Grid`, or points ``(..., d)``, at which to predict.
        values: the measurements at ``points``; or, with no ``points``, an array of the shape of ``where``.
            NaN or a NumPy mask marks an unknown value.
        points: ``(m, d)``, anywhere.
        nugget: the variance of independent errors of measurement: a number, or one for each value.
        mean: the field's constant mean level, if it is known.
        mask: true where a value is known. Traced values need it if they have holes, since it must be static.
        drift: a trend with unknown coefficients. It is a polynomial's degree; or a function from points ``(n, d)``
            to terms ``(n, p)``; or those terms as an array of the shape of ``where``; or, with ``points``, a pair of
            arrays, at the points and at ``where``.
        operator: a linear JAX function, such as a blur or a projection, for ``values = operator(field) + noise``.
            It takes an array of the shape of ``where``.

    >>> import numpy as np, jaxfields as jf
    >>> bridge = jf.krige(jf.FBF(0.5), jf.Grid(3), [1.0, np.nan, 5.0])
    >>> print(f"{bridge.mean[1]:.1f} {bridge.variance[1]:.1f}")
    3.0 0.5
    """
    domain = where.domain if isinstance(where, Plan) else as_domain(where)
    data = KrigingData.of(domain, values, points, nugget, mean, mask, drift, any_shape=operator is not None)
    model, data, marginal = gaussian_problem(model, domain, data, operator)
    found = posterior_of(model, domain, data, operator).moments()
    return Kriging(*(found if marginal is None else mapped_moments(marginal, *found)))


def gaussian_problem(
    model: Model, domain: Domain, data: KrigingData, operator: Operator | None
) -> tuple[Model, KrigingData, Marginal | None]:
    """The checked model and its data. For a `Mapped` field they are its Gaussian ones, and the map comes with them."""
    model = placed(model, domain)
    if operator is not None and (data.points is not None or isinstance(model, Mapped)):
        raise ValueError("operator takes the place of points, and needs a Gaussian model")
    if not isinstance(model, Mapped):
        return model, data, None
    marginal, data = as_gaussian(model, data, domain.ndim)
    return model.field, data, marginal
