"""A model's free parameters, and the nugget, as one unconstrained vector.

The vector describes the model in units of the data's own length and size. So the optimiser takes the same
path whatever units the data come in.
"""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxfields.models.base import VariogramModel
from jaxfields.numerics.arrays import as_float, to_device
from jaxfields.numerics.checks import NON_NEGATIVE, as_parameter
from jaxfields.numerics.tracing import is_concrete
from jaxfields.numerics.trees import Pytree, leaf_names

# These choose the family, not a member of it, so no fit moves them or anything under them.
_STRUCTURAL = {"breaks", "width", "eigenvectors", "cut_off", "detail", "captured"}
# A fitted nugget starts at 5% of the data's unit of variance: small, but large enough to have a gradient.
_FIRST_LOG_NUGGET = -3.0


def free_leaves(model: VariogramModel, fixed: Sequence[str]) -> tuple[bool, ...]:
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


def count_free(model: VariogramModel, free: tuple[bool, ...], known_nugget: jax.Array | None) -> int:
    """The length of the vector."""
    sizes = (np.size(leaf) for leaf, chosen in zip(jax.tree.leaves(model), free, strict=True) if chosen)
    return sum(sizes) + (known_nugget is None)


class Parametrisation(Pytree):
    """The map between a vector and ``(model, nugget)``. Build one with `of`, under ``jit``."""

    start: VariogramModel  # in the user's units; it keeps the values of what is held fixed
    origin: VariogramModel  # in the data's units, unconstrained
    known_nugget: jax.Array | None  # None if it is fitted; it is then the vector's last entry
    log_length: jax.Array
    log_gain: jax.Array
    free: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: VariogramModel,
        free: tuple[bool, ...],
        known_nugget: jax.Array | None,
        log_length: ArrayLike,
        log_gain: ArrayLike,
    ) -> Self:
        """``free`` comes from `free_leaves`. The logs are of the data's step, and of a typical size of its values."""
        # The units only choose coordinates, so no result depends on them.
        still, length, gain = jax.lax.stop_gradient((model, as_float(log_length), as_float(log_gain)))
        return cls(model, still.rescaled(-length, -gain).transformed(to_real=True), known_nugget, length, gain, free)

    def vector(self, unconstrained: VariogramModel | None = None) -> jax.Array:
        """The vector of the start, or of another model that is in the data's units and `transformed` to the line."""
        flat = as_float(ravel_pytree(self._free_part(self.origin if unconstrained is None else unconstrained))[0])
        return flat if self.known_nugget is not None else jnp.append(flat, _FIRST_LOG_NUGGET)

    def unit_model(self, vector: jax.Array) -> VariogramModel:
        """The model in the data's units. Only its free leaves are exact."""
        flat, unravel = ravel_pytree(self._free_part(self.origin))
        return self._merge(unravel(vector[: len(flat)]), self.origin).transformed(to_real=False)

    def decode(self, vector: jax.Array) -> tuple[VariogramModel, jax.Array]:
        """The model and the nugget, in the user's units."""
        # Without the barrier XLA turns exp(entry) · exp(log of a unit) into one exp, whose rounding hides small steps.
        model = jax.lax.optimization_barrier(self.unit_model(vector)).rescaled(self.log_length, self.log_gain)
        nugget = jnp.exp(2 * self.log_gain + vector[-1]) if self.known_nugget is None else self.known_nugget
        return self._merge(self._free_part(model), self.start), nugget

    def _free_part(self, model: VariogramModel) -> list[jax.Array]:
        return [leaf for leaf, free in zip(jax.tree.leaves(model), self.free, strict=True) if free]

    def _merge(self, free_part: list[jax.Array], rest: VariogramModel) -> VariogramModel:
        leaves, structure = jax.tree.flatten(rest)
        chosen = iter(free_part)
        pairs = zip(leaves, self.free, strict=True)
        return jax.tree.unflatten(structure, [next(chosen) if free else leaf for leaf, free in pairs])
