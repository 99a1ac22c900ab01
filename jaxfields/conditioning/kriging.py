"""The best linear prediction of a field from some of its values."""

import functools
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.drift import Drift
from jaxfields.conditioning.mapped import as_gaussian, mapped_moments
from jaxfields.conditioning.observations import KrigingData, Observations, observe, placed
from jaxfields.conditioning.operators import Operator, through_operator
from jaxfields.conditioning.routes import if_converged, on_lattice
from jaxfields.conditioning.system import Prediction, System, build_system
from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics.arrays import ArrayLike, as_float, nan_unless, to_device
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.notices import Notice, Refusal, warn
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import is_concrete, numpy_promotion
from jaxfields.samplers.base import Plan


@serialisable
class Kriging(NamedTuple):
    """The prediction of the noise-free field, and the variance of its error. Both have the shape of ``where``."""

    mean: jax.Array
    variance: jax.Array


class Conditions(NamedTuple):
    """Observations, ready for a jitted function."""

    system: System
    values: Wide  # of the observations that the system uses
    nugget: jax.Array
    mean: Wide
    given: tuple[jax.Array, jax.Array, jax.Array]  # node, value and noise variance of each observation on a node

    @classmethod
    def of(cls, domain: Domain, observed: Observations, with_variance: bool) -> tuple["Conditions", np.ndarray]:
        system, used = build_system(domain, observed, with_variance)
        values, noise, on_node = observed.values, observed.nugget, observed.nodes >= 0
        given = to_device(observed.nodes[on_node]), as_float(values[on_node]), as_float(noise[on_node])
        mean = Wide.of(np.zeros(()) if observed.mean is None else observed.mean)
        return cls(system, Wide.of(values[used]), as_float(noise[used]), mean, given), used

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
    Up to 5,000 values, that is computed as it stands. A large image is solved by conjugate gradients, and up to four
    million scattered values by thinning those that are far away; docs/methods/conditioning.md gives the errors.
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

    >>> import jaxfields as jf
    >>> bridge = jf.krige(jf.FBF(0.5), jf.Grid(3), [1.0, np.nan, 5.0])
    >>> print(f"{bridge.mean[1]:.1f} {bridge.variance[1]:.1f}")
    3.0 0.5
    """
    domain = where.domain if isinstance(where, Plan) else as_domain(where)
    model = placed(model, domain)
    readings = KrigingData.of(domain, values, points, nugget, mean, mask, drift, any_shape=operator is not None)
    check_combination(model, readings, operator)
    if isinstance(model, Mapped):
        marginal, readings = as_gaussian(model, readings, domain.ndim)
        return Kriging(*mapped_moments(marginal, *krige_readings(model.field, domain, readings)))
    if operator is not None:
        found = through_operator(model, domain, readings, operator, None, None)
        return Kriging(if_converged(found.mean, found.converged), found.others)
    return krige_readings(model, domain, readings)


def check_combination(model: Model, readings: KrigingData, operator: Operator | None) -> None:
    if operator is not None and (readings.points is not None or isinstance(model, Mapped)):
        raise ValueError("operator takes the place of points, and needs a Gaussian model")


def krige_readings(model: Model, domain: Domain, readings: KrigingData) -> Kriging:
    if (posterior := on_lattice(model, domain, readings)) is not None:
        found = posterior.solution()
        return Kriging(if_converged(found.mean, found.converged), found.variance)
    conditions, _ = Conditions.of(domain, observe(domain, readings), with_variance=True)
    result, unstable = _krige(model, conditions)
    check_solved(result.mean, unstable)
    return result


@jit
def _krige(model: Model, conditions: Conditions) -> tuple[Kriging, jax.Array]:
    mean, variance, unstable = conditions.predict(model, jnp.zeros((1, 1)), with_variance=True)
    assert variance is not None
    fields = conditions.assemble(model, mean[..., 0], conditions.given[1]), conditions.assemble(model, variance, 0)
    return Kriging(*fields), unstable


def check_solved(result: jax.Array, unstable: jax.Array) -> None:
    """Refuse a result that does not exist, and warn of one that is unsound, as far as concrete values show."""
    if is_concrete(result) and np.isnan(result).any():
        raise Refusal(
            "impossible-values",
            "the values cannot come from this model: either its covariance at the points is not positive "
            "semi-definite, or a value differs from mean where the field has no variance (leave mean unknown)",
        )
    if is_concrete(unstable) and unstable:
        text = (
            "the kriging equations are ill-conditioned: close values differ more than this model allows, so the "
            "prediction swings far beyond them or misses them. Give a nugget for their noise, or use a rougher model"
        )
        warn(Notice("ill-conditioned", text))
