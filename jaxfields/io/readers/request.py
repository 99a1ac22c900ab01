"""What the caller asked for, and the ways a reader refuses."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from jaxfields.numerics.notices import Refusal

Fault = Literal[
    "ambiguous-file", "wrong-option", "no-values", "damaged-file", "malformed-file", "too-large", "unsupported-file"
]
Layout = Literal["matrix", "series", "xyz"]
DecimalMark = Literal[".", ","]

MAX_PIXELS = 2**27  # 1 GiB as float64
MAX_BYTES = 16 * MAX_PIXELS  # for text and compressed files, whose length stands in for a header
_MAX_LISTED = 12  # names; more would not fit on two lines of a terminal
_LONGEST_CAUSE = 160  # characters, for the same reason


class Unreadable(Refusal):
    """A reader's refusal, in one line. `read` puts the file's name before it.

    Any advice is part of the cause, since the options have the same names in Python and on the command line.
    """

    kind: Fault

    def __init__(self, kind: Fault, cause: str) -> None:
        super().__init__(kind, cause)


def brief(error: Exception) -> str:
    """A library's error on one line, less the path that GDAL was given in place of the user's."""
    if "See previous exception" in str(error) and isinstance(error.__cause__, Exception):  # as rasterio has it
        return brief(error.__cause__)
    return (
        re.sub(r"/vsiriopener\w*/(folder/)*", "", " ".join(str(error).split()))[:_LONGEST_CAUSE] or type(error).__name__
    )


@dataclass(frozen=True)
class ReadRequest:
    """The arguments of `read`, checked."""

    path: Path
    select: str | None = None
    layout: Layout | None = None
    decimal: DecimalMark | None = None
    unpacked_name: Path | None = None  # If `path` is a temporary copy: the compressed file's path, less its ".gz".

    def beside(self, *suffixes: str) -> Path | None:
        """The file that has the same stem and one of these suffixes, such as a map's .prj, if there is one."""
        own = self.unpacked_name or self.path
        names = (own.with_suffix(spelling) for suffix in suffixes for spelling in (suffix, suffix.upper()))
        return next(filter(Path.is_file, names), None)

    @property
    def wants_columns(self) -> bool:
        return self.layout in ("series", "xyz")


def check_size(shape: Sequence[int]) -> None:
    """Refuse a shape past the limit. Call it with the header's shape, before decoding."""
    if math.prod(map(int, shape)) > MAX_PIXELS:
        size = " × ".join(map(str, shape))
        raise Unreadable("too-large", f"{size} values are over the limit of {MAX_PIXELS:,}; crop or subsample the file")


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise Unreadable(
            "too-large", f"its content is over the limit of {MAX_BYTES:,} bytes; crop it, or save it as .npy"
        )


def check_cells(text: bytes) -> None:
    """Refuse text that is far past the limit before it is split, when a short cell takes 30 times its bytes."""
    room = 2 * MAX_PIXELS  # for blank lines and columns of words; the numbers are counted exactly later
    if len(text) > room and max(map(text.count, (b"\n", b"\r", b",", b";", b"\t"))) > room:
        raise Unreadable("too-large", f"its cells are over the limit of {MAX_PIXELS:,}; crop or subsample the file")


def check_count(found: int, shape: Sequence[int]) -> None:
    """Refuse values that do not fill the shape that their header states."""
    if found != math.prod(shape):
        cause = f"its header states {' × '.join(map(str, shape))} values, but it holds {found}"
        if found < math.prod(shape):
            raise Unreadable("damaged-file", f"{cause}; the file is truncated")
        raise Unreadable("malformed-file", cause)


def choose(kind: str, names: Sequence[str], select: str | None) -> int:
    """The index of the item that `select` names or numbers, or of the only item. Names may be empty."""
    if select is None:
        if len(names) == 1:
            return 0
        raise Unreadable("ambiguous-file", f"it holds {len(names)} {kind}s ({listing(names)}); pick one with select")

    wanted = select.strip()
    exact = [index for index, name in enumerate(names) if name and name == wanted]
    loose = [index for index, name in enumerate(names) if name and name.casefold() == wanted.casefold()]
    matches = exact or loose
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise Unreadable(
            "ambiguous-file", f"several {kind}s are named {select!r} ({listing(names)}); select one by number"
        )
    if wanted.isdecimal() and int(wanted) < len(names):
        return int(wanted)
    raise Unreadable("wrong-option", f"select is {select!r}, but there is no such {kind}; it holds {listing(names)}")


def listing(names: Sequence[str]) -> str:
    """Items with the numbers that select them, short enough for one line."""
    if not any(names):
        return f"numbers 0 to {len(names) - 1}" if len(names) > 1 else "only number 0"
    shown = ", ".join(f"{index}: {name!r}" for index, name in enumerate(names[:_MAX_LISTED]))
    return shown if len(names) <= _MAX_LISTED else f"{shown} and {len(names) - _MAX_LISTED} more"
