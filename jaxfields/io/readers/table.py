"""A table of numbers, and what its headings say about each column."""

import re
from dataclasses import dataclass, replace
from typing import Self

from .measurement import Floats
from .units import length_unit, tidy_unit

_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_TRAILING_WORD = re.compile(r"(.+?)[\s_/,]+(\w+)")


@dataclass(frozen=True)
class Column:
    """A column's heading, taken apart: ``"Height (um)"`` is the quantity ``"height"`` in µm."""

    name: str = ""
    quantity: str = ""
    unit: str | None = None

    @classmethod
    def from_heading(cls, name: str, unit_below: str = "") -> Self:
        quantity, unit = name, unit_below.strip("()[]- ")
        match = _BRACKETED_UNIT.fullmatch(name)
        if not match and (trailing := _TRAILING_WORD.fullmatch(name)) and length_unit(trailing[2]):
            match = trailing
        if match:
            quantity, unit = match[1], unit or match[2]
        return cls(name, quantity.casefold(), tidy_unit(unit))


@dataclass(frozen=True)
class Table:
    """Numbers of shape (rows, columns), with the lines that stood above them."""

    numbers: Floats
    columns: tuple[Column, ...]
    header: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()

    @classmethod
    def unnamed(cls, numbers: Floats) -> Self:
        return cls(numbers, (Column(),) * numbers.shape[1])

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def find(self, *quantities: str) -> int | None:
        """The first column that holds one of the quantities."""
        return next((index for index, column in enumerate(self.columns) if column.quantity in quantities), None)

    def label(self, index: int) -> str:
        """A column as a message calls it."""
        name = self.columns[index].name
        return f"column {name!r}" if name else f"column {index}"

    def noting(self, notice: str) -> Self:
        return replace(self, notices=(*self.notices, notice))
