"""What the caller asked for, and the ways a reader refuses."""

import importlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Literal

Layout = Literal["matrix", "series", "xyz"]
DecimalMark = Literal[".", ","]

MAX_PIXELS = 2**27  # 1 GiB as float64
_MAX_LISTED = 12


class Unreadable(ValueError):
    """A reader's refusal, in one line. `read` puts the file's name before it."""


@dataclass(frozen=True)
class Request:
    """The arguments of `read`, checked."""

    path: Path
    select: str | None = None
    layout: Layout | None = None
    decimal: DecimalMark | None = None

    @property
    def wants_columns(self) -> bool:
        return self.layout in ("series", "xyz")


def check_size(shape: Sequence[int]) -> None:
    """Refuse a shape past the limit. Call it with the header's shape, before decoding."""
    if math.prod(map(int, shape)) > MAX_PIXELS:
        size = " × ".join(map(str, shape))
        raise Unreadable(f"{size} values are over the limit of {MAX_PIXELS:,}; crop or subsample the file")


def choose(kind: str, names: Sequence[str], select: str | None) -> int:
    """The index of the item that `select` names or numbers, or of the only item. Names may be empty."""
    if select is None:
        if len(names) == 1:
            return 0
        raise Unreadable(f"it holds {len(names)} {kind}s ({listing(names)}); pick one with select")

    wanted = select.strip()
    exact = [index for index, name in enumerate(names) if name and name == wanted]
    loose = [index for index, name in enumerate(names) if name and name.casefold() == wanted.casefold()]
    matches = exact or loose
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise Unreadable(f"several {kind}s are named {select!r} ({listing(names)}); select one by number")
    if wanted.isdecimal() and int(wanted) < len(names):
        return int(wanted)
    raise Unreadable(f"select is {select!r}, but there is no such {kind}; it holds {listing(names)}")


def listing(names: Sequence[str]) -> str:
    """Items with the numbers that select them, short enough for one line."""
    if not any(names):
        return f"numbers 0 to {len(names) - 1}" if len(names) > 1 else "only number 0"
    shown = ", ".join(f"{index}: {name!r}" for index, name in enumerate(names[:_MAX_LISTED]))
    return shown if len(names) <= _MAX_LISTED else f"{shown} and {len(names) - _MAX_LISTED} more"


def require(module: str, purpose: str) -> ModuleType:
    """Import a library of the ``files`` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f'{purpose} needs {module}: run `pip install ".[files]"` in your clone of jaxfields'
        raise ImportError(message, name=module) from error
