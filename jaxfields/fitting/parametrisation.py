"""A model's free parameters, and the nugget, as one unconstrained vector.

The vector describes the model in units of the data's own length and size. So the optimiser takes the same
path whatever units the data come in.
"""

from collections.abc import Iterable, Sequence
from typing import Annotated, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxfields.models.base import Model, VariogramModel, check_model
from jaxfields.numerics.arrays import ArrayLike, as_float, to_device
from jaxfields.numerics.checks import NON_NEGATIVE, as_parameter
from jaxfields.numerics.decompositions import log_determinant
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete
from jaxfields.numerics.trees import Pytree, leaf_names

# These choose the family, not a member of it, so no fit moves them or anything under them.
_STRUCTURAL = {"breaks", "width", "eigenvectors", "cut_off", "detail", "captured"}
# A fitted nugget starts at 5% of the data's unit of variance: small, but large enough to have a gradient.
_FIRST_LOG_NUGGET = -3.0


def free_leaves(model: Model, fixed: Sequence[str]) -> tuple[bool, ...]:
    """Which leaves a fit adjusts: all but the structural ones, and those that ``fixed`` names or contains."""
    names = leaf_names(model)
    held = set()
    for prefix in fixed:
        found = {name for name in names if f"{name}.".startswith(f"{prefix}.")}
        if not found:
            raise ValueError(f"fixed must name parameters of the model, from {', '.join(names)}; got {prefix!r}")
        held |= found
    return tuple(name not in held and _STRUCTURAL.isdisjoint(name.split(".")) for name in names)


def as_nugget(nugget: object) -> jax.Array | None:
    """The known variance of the noise, or ``None`` if it is to be fitted."""
    if isinstance(nugget, bool | np.bool_):
        return None if nugget else to_device(0.0)
    variance = as_parameter("nugget", nugget)
    NON_NEGATIVE.check("nugget", variance)
    return to_device(variance) if is_concrete(variance) else as_float(variance)


def count_free(model: Model, free: tuple[bool, ...], known_nugget: jax.Array | None) -> int:
    """The length of the vector."""
    sizes = (np.size(leaf) for leaf, chosen in zip(jax.tree.leaves(model), free, strict=True) if chosen)
    return sum(sizes) + (known_nugget is None)


class Parametrisation(Pytree):
    """The map between a vector and ``(model, nugget)``. Build one with `of`, under ``jit``."""

    start: Model  # in the user's units; it keeps the values of what is held fixed
    origin: Model  # in the data's units, unconstrained
    known_nugget: jax.Array | None  # None if it is fitted; it is then the vector's last entry
    log_length: jax.Array
    log_gain: jax.Array
    free: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Model,
        free: tuple[bool, ...],
        known_nugget: jax.Array | None,
        log_length: ArrayLike,
        log_gain: ArrayLike,
    ) -> Self:
        """``free`` comes from `free_leaves`. The logs are of the data's step, and of a typical size of its values."""
        # The units only choose coordinates, so no result depends on them.
        still, length, gain = jax.lax.stop_gradient((model, as_float(log_length), as_float(log_gain)))
        return cls(model, still.rescaled(-length, -gain).transformed(to_real=True), known_nugget, length, gain, free)

    def vector(self, unconstrained: Model | None = None) -> jax.Array:
        """The vector of the start, or of another model that is in the data's units and `transformed` to the line."""
        flat = as_float(ravel_pytree(self._free_part(self.origin if unconstrained is None else unconstrained))[0])
        return flat if self.known_nugget is not None else jnp.append(flat, _FIRST_LOG_NUGGET)

    def unit_model(self, vector: jax.Array) -> Model:
        """The model in the data's units. Only its free leaves are exact."""
        flat, unravel = ravel_pytree(self._free_part(self.origin))
        return self._merge(unravel(vector[: len(flat)]), self.origin).transformed(to_real=False)

    def decode(self, vector: jax.Array) -> tuple[Model, jax.Array]:
        """The model and the nugget, in the user's units."""
        # Without the barrier XLA turns exp(entry) · exp(log of a unit) into one exp, whose rounding hides small steps.
        model = jax.lax.optimization_barrier(self.unit_model(vector)).rescaled(self.log_length, self.log_gain)
        nugget = jnp.exp(2 * self.log_gain + vector[-1]) if self.known_nugget is None else self.known_nugget
        return self._merge(self._free_part(model), self.start), nugget

    def _free_part(self, model: Model) -> list[jax.Array]:
        return [leaf for leaf, free in zip(jax.tree.leaves(model), self.free, strict=True) if free]

    def _merge(self, free_part: list[jax.Array], rest: Model) -> Model:
        leaves, structure = jax.tree.flatten(rest)
        chosen = iter(free_part)
        pairs = zip(leaves, self.free, strict=True)
        return jax.tree.unflatten(structure, [next(chosen) if free else leaf for leaf, free in pairs])


class FreeParameters(Pytree):
    """What `parametrise` returns: a pytree that maps any real vector to a valid model, and back."""

    _inner: Parametrisation

    @property
    def start(self) -> Float[jax.Array, " p"]:
        """The vector of the model that was given."""
        return _vector_of(self._inner, self._inner.start)

    @property
    def names(self) -> list[str]:
        """The parameter behind each entry of the vector."""
        model = self._inner.start
        triples = zip(leaf_names(model), jax.tree.leaves(model), self._inner.free, strict=True)
        return entry_names((name, np.shape(leaf)) for name, leaf, free in triples if free)

    def model(self, vector: 'Annotated[ArrayLike, " p"]') -> Model:
        """The model of a vector. The parameters that are held keep their values."""
        return _model_of(self._inner, self._checked(vector))

    def vector(self, model: Model) -> Float[jax.Array, " p"]:
        """The inverse of `model`. A value within 0.5% of an end of its range moves in, to keep its gradient."""
        if len({jax.tree.structure(model), jax.tree.structure(self._inner.start)}) > 1:
            raise TypeError(f"model must have the structure of {self._inner.start}; got {model}")
        return _vector_of(self._inner, model)

    def log_jacobian(self, vector: 'Annotated[ArrayLike, " p"]') -> Float[jax.Array, ""]:
        """``log |det ∂parameters / ∂vector|``. Add it to a log posterior with a prior on the parameters themselves."""
        return _log_jacobian(self._inner, self._checked(vector))

    def _checked(self, vector: ArrayLike) -> jax.Array:
        if np.shape(vector) != (len(self.names),):
            raise ValueError(
                f"vector must have shape ({len(self.names)},), for {', '.join(self.names)}; got {np.shape(vector)}"
            )
        return as_float(vector)

    def __repr__(self) -> str:
        return f"<FreeParameters: {', '.join(self.names)}>"


def entry_names(leaves: Iterable[tuple[str, tuple[int, ...]]]) -> list[str]:
    """A name for each number of some leaves, given by their names and shapes."""
    return [
        name.removesuffix(".values") + "".join(f"[{i}]" for i in index)
        for name, shape in leaves
        for index in np.ndindex(shape)
    ]


@jit
def _vector_of(parametrisation: Parametrisation, model: Model) -> jax.Array:
    return parametrisation.vector(model.transformed(to_real=True))


@jit
def _model_of(parametrisation: Parametrisation, vector: jax.Array) -> Model:
    return parametrisation.decode(vector)[0]


@jit
def _log_jacobian(parametrisation: Parametrisation, vector: jax.Array) -> jax.Array:
    def parameters(vector: jax.Array) -> jax.Array:
        return ravel_pytree(parametrisation._free_part(parametrisation.decode(vector)[0]))[0]

    return log_determinant(jax.jacfwd(parameters)(vector))


_unitless = jit(Parametrisation.of, static_argnums=1)


def parametrise(model: Model, fixed: str | Sequence[str] = ()) -> FreeParameters:
    """The map between a model's family and unconstrained vectors ``(p,)``, for optax, BlackJAX and NumPyro.

    A positive parameter is the exponential of its entry, and one in an interval is a scaled sigmoid of it. The
    harmonics of a `Fourier` series shrink together so that the series stays in range. Inside `Exp` or `Sigmoid` they
    are the entries themselves. ``fixed`` names parameters to hold, as for `fit`. Holding one of several parameters that
    bound each other, such as the mean of a series, lets the others leave their range.

    The result has the vector of this model as ``start``, the entries' ``names``, and the methods ``model(vector)``,
    ``vector(model)`` and ``log_jacobian(vector)``.

    >>> import jaxfields as jf
    >>> free = jf.parametrise(jf.FBF(0.5, scale=2.0))
    >>> free.names, free.model(free.start + np.array([50.0, -np.log(2)]))
    (['hurst', 'scale'], FBF(hurst=0.9999, scale=1))
    """
    check_model(model)
    if not isinstance(model, VariogramModel) and not model.is_gaussian():
        raise TypeError(f"a {type(model).__name__} has no free vector; parametrise its .field")
    free = free_leaves(model, [fixed] if isinstance(fixed, str) else list(fixed))
    return FreeParameters(_unitless(model, free, to_device(0.0), 0.0, 0.0))
