"""The best linear prediction of a field from some of its values."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.observations import Observations, observe, placed
from jaxfields.conditioning.system import System, build_system
from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete, nan_unless, to_device
from jaxfields.numerics.double import in_float64
from jaxfields.samplers.base import Plan
from jaxfields.samplers.dense import Wide


class Kriging(NamedTuple):
    """The prediction of the noise-free field, and the variance of its error. Both have the shape of ``where``."""

    mean: jax.Array
    variance: jax.Array


class Problem(NamedTuple):
    """Observations, ready for a jitted function."""

    system: System
    values: Wide  # of the observations that the system uses
    nugget: jax.Array
    mean: Wide
    given: tuple[jax.Array, jax.Array, jax.Array]  # node, value and noise variance of each observation on a node

    @classmethod
    def of(cls, domain: Domain, observed: Observations, with_variance: bool) -> tuple["Problem", np.ndarray]:
        system, used = build_system(domain, observed, with_variance)
        values, noise, on_node = observed.values, observed.nugget, observed.nodes >= 0
        given = to_device(observed.nodes[on_node]), as_float(values[on_node]), as_float(noise[on_node])
        mean = Wide.of(np.zeros(()) if observed.mean is None else observed.mean)
        return cls(system, Wide.of(values[used]), as_float(noise[used]), mean, given), used

    def predict(self, model: Model, less: jax.Array, with_variance: bool) -> tuple[jax.Array, Any]:
        """Kriging of the values ``less`` each column of ``(data, columns)``, at the system's nodes."""
        return in_float64(functools.partial(_predict, with_variance), self, model, less)

    def assemble(self, model: Model, predicted: jax.Array, at_data: AnyArray) -> jax.Array:
        """A field from its values at the system's nodes, and those ``at_data`` that were measured with no noise."""
        nodes, _, noise = self.given
        size = np.prod(self.system.domain_shape)
        field = jnp.zeros(size).at[self.system.nodes].set(predicted)
        field = field.at[jnp.where(noise == 0, nodes, size)].set(at_data, mode="drop")
        valid = model.is_valid() & (self.nugget >= 0).all()
        return nan_unless(valid, field.reshape(self.system.domain_shape))


def _predict(with_variance: bool, problem: Problem, model: Model, less: jax.Array) -> tuple[jax.Array, Any]:
    mean = problem.mean.joined()
    centred = (problem.values.joined() - mean)[:, None] - less
    predicted, variance = problem.system.predict(model, centred, problem.nugget, with_variance)
    return predicted + mean, variance


def krige(model: Model, where: Any, values: Any, *, points: Any = None, nugget: Any = 0.0, mean: Any = None) -> Kriging:
    """Predict a field from measurements ``values = mean + X(points) + noise``.

    With K the covariance of the measurements and k theirs with X(x), a known mean m gives the prediction
    ``m + kᵀK⁻¹(values − m)`` and the variance ``Var X(x) − kᵀK⁻¹k``. An unknown one is ordinary kriging.
    The prediction uses all the values, if there are at most 5,000. Data far from the point to predict are
    thinned in a larger image, and for the variance at very many points; docs/methods/conditioning.md gives the errors.

    Args:
        model: the field's law. The result is differentiable in it.
        where: a `Grid`, or points ``(..., d)``, at which to predict.
        values: the measurements at ``points``; or, with no ``points``, an array of the shape of ``where``.
            NaN or a NumPy mask marks an unknown value.
        points: ``(m, d)``, anywhere.
        nugget: the variance of independent errors of measurement: a number, or one for each value.
        mean: the field's constant mean level, if it is known.

    >>> import jaxfields as jf
    >>> bridge = jf.krige(jf.FBF(0.5), jf.Grid(3), [1.0, np.nan, 5.0])
    >>> print(f"{bridge.mean[1]:.1f} {bridge.variance[1]:.1f}")
    3.0 0.5
    """
    domain = where.domain if isinstance(where, Plan) else as_domain(where)
    model = placed(model, domain)
    problem, _ = Problem.of(domain, observe(domain, values, points, nugget, mean), with_variance=True)
    result = _krige(model, problem)
    check_solved(result.mean)
    return result


@jax.jit
def _krige(model: Model, problem: Problem) -> Kriging:
    mean, variance = problem.predict(model, jnp.zeros((1, 1)), with_variance=True)
    return Kriging(problem.assemble(model, mean[..., 0], problem.given[1]), problem.assemble(model, variance, 0))


def check_solved(result: jax.Array) -> None:
    if is_concrete(result) and np.isnan(result).any():
        raise ValueError(
            "the values cannot come from this model: either its covariance at the points is not positive "
            "semi-definite, or a value differs from mean where the field has no variance (leave mean unknown)"
        )
