"""Values that are a user's linear function of the field, plus noise."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxfields.conditioning.observations import KrigingData
from jaxfields.domains import Domain
from jaxfields.numerics.arrays import as_float, float_dtype, to_device
from jaxfields.numerics.tracing import eagerly, is_concrete, without_constants
from jaxfields.numerics.trees import Pytree, replace

Operator = Callable[[jax.Array], jax.Array]


class Indirect(Pytree):
    values: jax.Array  # less the operator's image of the mean, and 0 where unknown
    known: jax.Array
    nugget: jax.Array  # for each value
    mean: jax.Array  # or 0, if it is unknown
    terms: jax.Array  # (points, terms): 1 if the mean is unknown, and then the drift's
    constants: list[jax.Array]  # what the operator closes over, which may be traced
    program: core.Jaxpr = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # of the field
    dtypes: tuple[np.dtype, ...] = eqx.field(static=True)  # of the constants and the field, when it was traced
    known_mean: bool = eqx.field(static=True)

    @classmethod
    def of(cls, operator: Operator, domain: Domain, data: KrigingData) -> Self:
        _check(operator, domain, data.values.shape)
        traced, known = jax.make_jaxpr(operator)(jnp.zeros(domain.shape)), data.known
        terms = np.hstack([np.ones((domain.size, int(data.mean is None))), data.drift_at(domain)])
        made = cls(
            values=jnp.where(known, as_float(data.values), 0),
            known=to_device(known),
            nugget=jnp.where(known, as_float(data.nugget), 1),
            mean=as_float(0.0 if data.mean is None else data.mean),
            terms=to_device(terms),
            constants=list(traced.consts),
            program=without_constants(traced),
            shape=domain.shape,
            dtypes=(*map(jnp.result_type, traced.consts), float_dtype()),
            known_mean=data.mean is not None,
        )
        return replace(made, values=made.values - made(jnp.full(domain.shape, made.mean)))

    def __call__(self, field: jax.Array) -> jax.Array:
        """The operator, in its own precision, with 0 where no value is known."""
        *constants, given = map(jnp.asarray, [*self.constants, field], self.dtypes)
        (values,) = jax.core.eval_jaxpr(self.program, constants, given)
        return jnp.where(self.known, values, 0).astype(field.dtype)

    def of_columns(self, fields: jax.Array) -> jax.Array:
        """From ``(points, columns)`` to ``(values, columns)``."""
        return jax.vmap(lambda field: self(field.reshape(self.shape)).ravel(), 1, 1)(fields)

    def seen(self) -> np.ndarray:
        """The points on which some value depends."""
        if not is_concrete(self.constants):
            return np.ones(self.shape, bool)
        with eagerly():
            pull = jax.vjp(self, jnp.zeros(self.shape))[1]
            (reach,) = pull(to_device(np.random.default_rng(0).normal(size=self.known.shape)))
        return np.asarray(reach) != 0


def _is_fixed(operator: Operator, domain: Domain) -> bool:
    """Whether it closes over no traced value, so that it can be tried now."""
    return is_concrete(jax.make_jaxpr(operator)(jax.ShapeDtypeStruct(domain.shape, float_dtype())).consts)


def _check(operator: object, domain: Domain, shape: tuple[int, ...]) -> None:
    """It must take a field to values of this shape, and be linear as far as two random fields show."""
    if not callable(operator):
        raise TypeError(f"operator must be a function of the field; got {type(operator).__name__}")
    try:
        result = jax.eval_shape(operator, jax.ShapeDtypeStruct(domain.shape, float_dtype()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"operator must be a JAX function of a field of shape {domain.shape}; it failed: {error}"
        ) from None
    if getattr(result, "shape", None) != shape:
        raise ValueError(f"operator must give the values' shape {shape}; it gives {getattr(result, 'shape', result)}")
    if not jnp.issubdtype(result.dtype, np.floating):
        raise ValueError(f"operator must give real numbers; it gives {result.dtype}")
    if not _is_fixed(operator, domain):
        return
    first, second = np.random.default_rng(0).normal(size=(2, *domain.shape))
    with eagerly():
        images = [operator(to_device(field)) for field in (first, second, 3 * first - 5 * second)]
    one, other, both = (np.asarray(image, float) for image in images)
    if not np.abs(3 * one - 5 * other - both).max() <= 1e-3 * np.abs(both).max() > 0:
        raise ValueError("operator must be linear, with operator(a·x + b·y) = a·operator(x) + b·operator(y), and not 0")
