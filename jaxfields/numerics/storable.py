"""The classes that a model file may name."""

from typing import ClassVar

from jaxfields.numerics.display import Printable

STORABLE: dict[str, type["Storable"]] = {}


class Storable(Printable):
    """A pytree that is saved as its class's name and its fields, which must be its constructor's arguments.

    Defining a subclass registers it. The first class of a name keeps it, unless its own module defines it again.
    """

    storable: ClassVar[bool] = True  # a class that holds a callable, or is only a helper, turns this off

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if STORABLE.get(cls.__name__, cls).__module__ == cls.__module__:
            STORABLE[cls.__name__] = cls
