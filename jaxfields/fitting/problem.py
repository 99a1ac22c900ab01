"""A model's free parameters as one unconstrained vector, and the variogram that they predict.

The vector describes the model in units of the data's own spacing and size. So the optimiser takes the same
path whatever units the data come in.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.weights import usable_lags
from jaxfields.models.base import VariogramModel
from jaxfields.numerics.arrays import AnyArray, matmul
from jaxfields.numerics.trees import leaf_names

_STRUCTURAL = ("breaks", "width", "eigenvectors")


def free_leaves(model: VariogramModel, fixed: Sequence[str]) -> tuple[bool, ...]:
    """Which leaves a fit adjusts: all but the structural ones, and those that ``fixed`` names or contains."""
    names = leaf_names(model)
    held = set()
    for prefix in fixed:
        found = {name for name in names if f"{name}.".startswith(f"{prefix}.")}
        if not found:
            raise ValueError(f"fixed must name parameters of the model, from {', '.join(names)}; got {prefix!r}")
        held |= found
    return tuple(name not in held and name.rpartition(".")[2] not in _STRUCTURAL for name in names)


class Problem(eqx.Module):
    observed: EmpiricalVariogram
    start: VariogramModel  # in the user's units; it keeps the values of what is held fixed
    origin: VariogramModel  # in the data's units, unconstrained
    known_nugget: AnyArray | None  # None if it is fitted
    free: tuple[bool, ...] = eqx.field(static=True)

    @property
    def usable(self) -> jax.Array:
        return usable_lags(self.observed)

    @property
    def level(self) -> jax.Array:
        """The data's own unit of variance."""
        return jnp.where(self.usable, self.observed.values, jnp.inf).min()

    def log_units(self) -> tuple[jax.Array, jax.Array]:
        """The logs of the data's own length and size."""
        return jnp.log(self.observed._unit_length()), jnp.log(self.level) / 2

    def vector(self) -> jax.Array:
        flat = ravel_pytree(self.free_part(self.origin))[0]
        return flat if self.known_nugget is not None else jnp.append(flat, -3.0)

    def free_part(self, model: Any) -> list[jax.Array]:
        return [leaf for leaf, free in zip(jax.tree.leaves(model), self.free, strict=True) if free]

    def _merge(self, free_part: list[jax.Array], rest: Any) -> VariogramModel:
        leaves, structure = jax.tree.flatten(rest)
        chosen = iter(free_part)
        pairs = zip(leaves, self.free, strict=True)
        return jax.tree.unflatten(structure, [next(chosen) if free else leaf for leaf, free in pairs])

    def unit_model(self, vector: jax.Array) -> VariogramModel:
        flat, unravel = ravel_pytree(self.free_part(self.origin))
        return self._merge(unravel(vector[: len(flat)]), self.origin).transformed(to_real=False)

    def decode(self, vector: jax.Array) -> tuple[VariogramModel, jax.Array]:
        """The model and the nugget, in the user's units."""
        model = self.unit_model(vector).rescaled(*self.log_units())
        nugget = self.level * jnp.exp(vector[-1]) if self.known_nugget is None else self.known_nugget
        return self._merge(self.free_part(model), self.start), nugget

    def _ratio(self, model: VariogramModel, nugget: AnyArray, nodes: jax.Array, values: jax.Array) -> jax.Array:
        return matmul(model.variogram_at(nodes) + nugget, self.observed._nodes()[1]) / values

    def _lags(self) -> tuple[jax.Array, jax.Array]:
        return self.observed._nodes()[0], jnp.where(self.usable, self.observed.values, self.level)

    def ratios_of(self, model: VariogramModel, nugget: AnyArray = 0.0) -> jax.Array:
        """The predicted over the observed values."""
        return self._ratio(model, nugget, *self._lags())

    def ratios(self, vector: jax.Array) -> jax.Array:
        return self.ratios_of(*self.decode(vector))

    def linearise(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`ratios` and their Jacobian. A gradient for each lag costs no more than one for their sum."""
        at_lag = jax.value_and_grad(lambda vector, *lag: self._ratio(*self.decode(vector), *lag))
        return jax.vmap(at_lag, (None, 0, 0))(vector, *self._lags())
