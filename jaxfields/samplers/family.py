"""The models that a plan must serve, resolved once to values on the host.

A builder gets a family in place of the user's model. So it meets no tracer, and serves one model, the ranges of
``vary`` and traced parameters with the same code: it takes the hardest of the members that are known.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import jax
import numpy as np

from jaxfields.models.base import Model
from jaxfields.numerics.cache import by_value
from jaxfields.numerics.tracing import eagerly, host_values, is_concrete, is_given
from jaxfields.samplers.ranges import Parameters, Prior, parameter_names, probes, with_parameters

Kind = TypeVar("Kind", bound=Model, covariant=True)
Other = TypeVar("Other", bound=Model)
Part = TypeVar("Part")
# An error is measured at a few members of a range. Between them it was found to be up to a fifth larger.
_BETWEEN_MEMBERS = 1.3


@dataclasses.dataclass(frozen=True)
class Family(Generic[Kind]):
    """Models of one structure, with float64 NumPy leaves. A parameter that is traced is NaN in them."""

    members: tuple[Kind, ...]
    labels: tuple[Parameters, ...] = ({},)  # the values that tell each member from the others

    @staticmethod
    def of(model: Other, prior: Prior | None = None) -> "Family[Other]":
        """The model alone, or with its parameters at values that span a prior."""
        known = host_values(model)
        if prior is None:
            return Family((known if is_given(model) or _in_range(known) else _unknown(known),))
        if not is_concrete(prior):
            varied = jax.eval_shape(lambda key: prior(key), jax.random.key(0))
            return Family((with_parameters(known, dict.fromkeys(varied, np.nan)),))
        with eagerly():
            labels = tuple(probes(model, prior))
        return Family(tuple(with_parameters(known, label) for label in labels), labels) if labels else Family((known,))

    @property
    def model(self) -> Kind:
        """A member, for what they all share: the class, the shapes and the static fields."""
        return self.members[0]

    @property
    def varies(self) -> bool:
        return len(self.members) > 1

    @property
    def known(self) -> list[Kind]:
        """The members; none if any parameter is traced."""
        return self.each(lambda member: member)

    @property
    def traced(self) -> list[str]:
        """The names of the parameters that have no value yet."""
        pairs = zip(parameter_names(self.model), jax.tree.leaves(self.model), strict=True)
        return [name for name, leaf in pairs if np.isnan(leaf).any()]

    def each(self, part: Callable[[Kind], Part]) -> list[Part]:
        """The distinct values of one part of the members; none if that part is traced."""
        with eagerly():
            parts = [part(member) for member in self.members]
        if not _has_values(parts[0]):
            return []
        return list({by_value(part): part for part in parts}.values()) if self.varies else parts

    def map(self, change: Callable[[Kind], Other]) -> "Family[Other]":
        return Family(tuple(map(change, self.members)), self.labels)

    def largest(self, errors: Iterable[float]) -> float:
        """A bound on an error over the whole family, from its values at some members. It is 0 if none is known."""
        return float(np.max([0.0, *errors])) * (_BETWEEN_MEMBERS if self.varies else 1)


def _has_values(tree: object) -> bool:
    return not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(tree))


def _in_range(model: Model) -> bool:
    """Under `jax.grad` a parameter has a value, but one that is out of range must give NaN and no error."""
    try:
        if _has_values(model):
            model.check()
    except ValueError:
        return False
    return True


def _unknown(model: Other) -> Other:
    return jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), model)
