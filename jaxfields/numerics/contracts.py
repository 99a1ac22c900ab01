"""Marking the members that packages ask of each other, and the classes that a model file may name."""

import inspect
from collections.abc import Callable
from typing import ClassVar, TypeVar

from jaxfields.numerics.display import Printable

Method = TypeVar("Method", bound=Callable[..., object])

HOOKS: set[str] = set()
STORABLE: dict[str, type["Storable"]] = {}


def hook(method: Method) -> Method:
    """Mark a method as part of a contract between packages. It is left out of the public interface."""
    HOOKS.add(method.__qualname__)
    return method


def is_hook(kind: type, name: str) -> bool:
    return any(f"{base.__qualname__}.{name}" in HOOKS for base in inspect.getmro(kind))


class Storable(Printable):
    """A pytree that is saved as its class's name and its fields, which must be its constructor's arguments.

    Defining a subclass registers it. The first class of a name keeps it, unless its own module defines it again.
    """

    storable: ClassVar[bool] = True  # a class that holds a callable, or is only a helper, turns this off

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if STORABLE.get(cls.__name__, cls).__module__ == cls.__module__:
            STORABLE[cls.__name__] = cls
