"""The static parts of our pytrees as JSON, which `jax.export` stores with a program that takes or returns them.

Reading builds only plain values and the classes that are registered here, so unlike a pickle it runs no foreign code.
"""

import base64
import json
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

Kind = TypeVar("Kind", bound=type)
VERSION = 1

_CLASSES: dict[str, type] = {}


class _Blank(eqx.Module):
    pass


# Equinox marks what a module lacks with an object of its own, among the static parts.
_MARKS = jax.tree.leaves(jax.tree.structure(_Blank()).node_data()[1], lambda part: not isinstance(part, tuple))  # type: ignore[attr-defined]


def serialisable(kind: Kind) -> Kind:
    """Register a pytree node, or a named tuple. A static class says how to rebuild it in ``__reduce__``."""
    name = f"{kind.__module__}.{kind.__qualname__}"
    while name in _CLASSES:  # a notebook may define a class again
        name += "'"
    _CLASSES[name] = kind
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            kind, serialized_name=name, serialize_auxdata=_write, deserialize_auxdata=_read
        )
    return kind


def _write(static: object) -> bytes:
    return json.dumps({"version": VERSION, "static": _encode(static)}).encode()


def _read(content: bytes) -> object:
    document = json.loads(content)
    if document["version"] != VERSION:
        raise ValueError(
            f"this program's arguments have format version {document['version']}; this release reads {VERSION}"
        )
    return _decode(document["static"])


def _name(kind: type) -> str:
    for name, registered in _CLASSES.items():
        if registered is kind:
            return name
    raise TypeError(f"a {kind.__name__} cannot be serialised")


def _encode(value: object) -> object:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.dtype):
        return ["dtype", value.name]
    if isinstance(value, np.ndarray):
        return ["array", value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]
    if isinstance(value, type):
        return ["class", _name(value)]
    if any(value is mark for mark in _MARKS):
        return ["mark"]
    if type(value) is tuple:
        return ["tuple", *map(_encode, value)]
    name = _name(type(value))
    arguments = value if isinstance(value, tuple) else getattr(value, "serialised", value.__reduce__)()[1]
    return ["call", name, *map(_encode, arguments)]


def _decode(value: object) -> object:
    match value:
        case ["dtype", str(name)]:
            return np.dtype(name)
        case ["array", str(dtype), list(shape), str(content)]:
            return np.frombuffer(base64.b64decode(content), dtype).reshape(shape)
        case ["class", str(name)]:
            return _CLASSES[name]
        case ["mark"]:
            return _MARKS[0]
        case ["tuple", *items]:
            return tuple(map(_decode, items))
        case ["call", str(name), *arguments]:
            return _CLASSES[name](*map(_decode, arguments))
    return value
