"""Hooks: the members that one package asks of another's classes. They are internal, and users are not shown them."""

import inspect
from collections.abc import Callable, Iterable
from typing import TypeVar

Method = TypeVar("Method", bound=Callable[..., object])

_HOOKS: set[str] = set()


def hook(method: Method) -> Method:
    """Leave a method, and those that override it, out of the public interface, of ``help`` and of completion."""
    _HOOKS.add(method.__qualname__)
    return method


def is_hook(kind: type, name: str) -> bool:
    return any(f"{base.__qualname__}.{name}" in _HOOKS for base in inspect.getmro(kind))


def without_hooks(kind: type, names: Iterable[str]) -> list[str]:
    """For ``__dir__``."""
    return [name for name in names if not is_hook(kind, name)]
