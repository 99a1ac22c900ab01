"""Drawing each field's own parameters."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.base import Model
from jaxfields.numerics.checks import REAL, as_parameter
from jaxfields.numerics.trees import PytreeFunction, leaf_names

Ranges = Mapping[str, tuple[Any, Any]]
Vary = Ranges | Callable[[jax.Array], Mapping[str, Any]] | None
_ENDS = (1 - 1e-4, 1e-4)  # just inside a range, whose own ends may be forbidden


def parameter_names(model: Model) -> list[str]:
    """One for each leaf. A number that stands for a function of angle goes by the function's name."""
    return [name.removesuffix(".values") for name in leaf_names(model)]


def with_parameters(model: Model, parameters: Mapping[str, Any]) -> Model:
    """The model with some leaves replaced, by name."""
    leaves, structure = jax.tree.flatten(model)
    for name, value in parameters.items():
        index = _index(model, name)
        if jnp.shape(value) not in ((), np.shape(leaves[index])):
            raise ValueError(f"{name} must have shape {np.shape(leaves[index])}; got {jnp.shape(value)}")
        leaves[index] = value + np.zeros(np.shape(leaves[index]))
    return jax.tree.unflatten(structure, leaves)


def _index(model: Model, name: str) -> int:
    names = parameter_names(model)
    if name.removesuffix(".values") not in names:
        raise ValueError(f"vary must name parameters of the model, from {', '.join(names)}; got {name!r}")
    return names.index(name.removesuffix(".values"))


@jax.jit
def _is_valid(model: Model) -> jax.Array:
    return model.is_valid()


class Uniform(eqx.Module):
    """Independent uniform draws of whole leaves."""

    ranges: dict[str, tuple[Any, Any]]

    def __init__(self, model: Model, ranges: Ranges) -> None:
        self.ranges = {}
        for name, ends in sorted(ranges.items()):
            shape = np.shape(jax.tree.leaves(model)[_index(model, name)])
            if not hasattr(ends, "__len__") or len(ends) != 2 or any(np.shape(end) not in ((), shape) for end in ends):
                ends_are = f"numbers or arrays of shape {shape}" if shape else "numbers"
                raise ValueError(f"the range of {name} must be two {ends_are}, (low, high); got {ends!r}")
            low, high = (np.asarray(as_parameter(name, end, ndim=None)) + np.zeros(shape) for end in ends)
            REAL.check(f"the range of {name}", [low, high])
            if (low > high).any():
                raise ValueError(f"the range of {name} must have low ≤ high; got {ends!r}")
            self.ranges[name] = low, high
        for share in _ENDS:
            corner = self._at([share] * len(self.ranges))
            if not _is_valid(with_parameters(model, corner)):
                values = ", ".join(f"{name} = {value.round(3)}" for name, value in corner.items())
                raise ValueError(f"vary reaches parameters that are out of range for the model: {values}")

    def _at(self, shares: Sequence[float]) -> dict[str, np.ndarray]:
        pairs = zip(self.ranges.items(), shares, strict=True)
        return {name: low + share * (high - low) for (name, (low, high)), share in pairs}

    def extremes(self, model: Model) -> list[Model]:
        """The valid models at the corners of the ranges; if those are many, at the highest and lowest only."""
        count = len(self.ranges)
        corners = itertools.product(_ENDS, repeat=count) if count <= 4 else ([share] * count for share in _ENDS)
        return list(filter(_is_valid, (with_parameters(model, self._at(shares)) for shares in corners)))

    def __call__(self, key: jax.Array) -> dict[str, jax.Array]:
        return {
            name: jax.random.uniform(jax.random.fold_in(key, index), low.shape, minval=low, maxval=high)
            for index, (name, (low, high)) in enumerate(self.ranges.items())
        }


def as_prior(model: Model, vary: Vary) -> Callable[[jax.Array], Mapping[str, Any]] | None:
    """A pytree function from a key to new parameter values, or ``None`` if nothing varies."""
    if vary is None or isinstance(vary, Mapping):
        return Uniform(model, vary) if vary else None
    if not callable(vary):
        raise TypeError(f"vary must map names to ranges, or be a function of a key; got {type(vary).__name__}")
    if not isinstance(jax.eval_shape(vary, jax.random.key(0)), Mapping):
        raise TypeError("the function in vary must return a dict from parameter names to values")
    return PytreeFunction(vary)
