"""The library's one cache: plans, their tables, and what the host has worked out about a model.

It is keyed by the values of a function's arguments, so it can change no result. The least recently used entries go
first.
"""

import collections
import functools
import hashlib
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple, ParamSpec, Self, TypeVar, cast

import jax
import numpy as np

from jaxfields.numerics.arrays import float_dtype
from jaxfields.numerics.tracing import eagerly, is_concrete

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MAX_BYTES = 2**31  # the plan and the spectrum of one 8192² image
_LONGEST_IN_KEY = 256  # bytes of an array; a longer one is known by its hash
_MOST_DIGESTS = 128


class _Entry(NamedTuple):
    value: object
    size: int  # in bytes


_entries: collections.OrderedDict[tuple[Hashable, ...], _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def cached(most: int = 32) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Keep at ``most`` so many of a function's results. It takes concrete pytrees, and is run `eagerly`."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def lookup(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            key = function, float_dtype(), jax.config.jax_default_device, by_value((args, kwargs))  # type: ignore[attr-defined]
            with _lock:
                if (entry := _entries.get(key)) is not None:
                    _entries.move_to_end(key)
                    return entry.value  # type: ignore[return-value]
            with eagerly():
                value = function(*args, **kwargs)
            _keep(key, _Entry(value, _bytes((value, args, kwargs))), most)
            return value

        return lookup

    return decorate


def by_value(tree: object) -> Hashable:
    """A key that is equal for concrete pytrees of equal structure and values.

    A part that is dear to read, such as a plan, gives its own key as its ``fingerprint``.
    """
    leaves, structure = jax.tree.flatten(tree, lambda part: hasattr(type(part), "fingerprint"))
    return structure, *map(_leaf_key, leaves)


class Fingerprint:
    """A pytree's structure and the hash of its leaves, which is quick to compare."""

    def __init__(self, structure: jax.tree_util.PyTreeDef, digest: bytes) -> None:
        self.structure = structure
        self.digest = digest

    @classmethod
    def of(cls, structure: jax.tree_util.PyTreeDef, leaves: list[object]) -> Self | None:
        """``None`` if a leaf is traced."""
        if not is_concrete(leaves):
            return None
        return cls(structure, hashlib.sha256(repr(list(map(_leaf_key, leaves))).encode()).digest())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and (self.digest, self.structure) == (other.digest, other.structure)

    def __hash__(self) -> int:
        return hash(self.digest)


def size() -> int:
    """The bytes that the cache holds. An array that two entries share counts twice."""
    with _lock:
        return sum(entry.size for entry in _entries.values())


def _leaf_key(leaf: object) -> Hashable:
    if not isinstance(leaf, np.ndarray | jax.Array):
        return getattr(leaf, "fingerprint", leaf)
    array = np.asarray(leaf, order="C")
    short = array.nbytes <= _LONGEST_IN_KEY
    return array.dtype, array.shape, array.tobytes() if short else _digest(leaf, array)


def _digest(leaf: np.ndarray | jax.Array, array: np.ndarray) -> bytes:
    """The hash of a leaf's bytes. A JAX array cannot change, so the copies of a plan hash each table only once."""
    key = _digest, id(leaf)
    with _lock:
        entry = _entries.get(key)
    if entry is not None:
        owner, digest = cast(tuple[Callable[[], object], bytes], entry.value)
        if owner() is leaf:
            return digest
    digest = hashlib.sha256(array.data).digest()
    if isinstance(leaf, jax.Array):
        _keep(key, _Entry((weakref.ref(leaf), digest), 0), _MOST_DIGESTS)
    return digest


def _bytes(tree: object) -> int:
    leaves = jax.tree.leaves(tree, lambda part: hasattr(part, "nbytes"))
    return sum({id(leaf): getattr(leaf, "nbytes", 0) for leaf in leaves}.values())


def _keep(key: tuple[Hashable, ...], entry: _Entry, most: int) -> None:
    if entry.size > MAX_BYTES:
        return
    with _lock:
        _entries[key] = entry
        siblings = [other for other in _entries if other[0] is key[0]]
        for other in siblings[:-most]:
            del _entries[other]
        total = sum(kept.size for kept in _entries.values())
        while total > MAX_BYTES:
            total -= _entries.popitem(last=False)[1].size
