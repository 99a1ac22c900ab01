"""The base class of our pytrees, and helpers for pytrees of parameters."""

from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax

from jaxfields.numerics.hooks import without_hooks
from jaxfields.numerics.serialisation import serialisable

Tree = TypeVar("Tree")


if TYPE_CHECKING:
    Pytree = eqx.Module
else:

    class _Registering(type(eqx.Module)):
        # `__init_subclass__` would run before Equinox has made the class a pytree.
        def __init__(cls, *args: object, **options: object) -> None:
            super().__init__(*args, **options)
            serialisable(cls)

        def __dir__(cls) -> list[str]:
            return without_hooks(cls, super().__dir__())

    class Pytree(eqx.Module, metaclass=_Registering):
        """An Equinox module that can be an argument of a function that `jax.export` serialises."""

        def __dir__(self) -> list[str]:
            return without_hooks(type(self), super().__dir__())


def replace(tree: Tree, **fields: object) -> Tree:
    """A module with new values in some fields, static or not. Its constructor's checks do not run."""
    if unknown := fields.keys() - vars(tree).keys():
        raise AttributeError(f"{type(tree).__name__} has no field {min(unknown)!r}")
    copy = object.__new__(type(tree))
    vars(copy).update(vars(tree) | fields)
    return copy


def leaf_names(tree: object) -> list[str]:
    """The path to each leaf, such as ``"hurst.cos"``."""
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(tree)]
