"""Find the names and units of the columns in the lines above a table."""

import re
from collections.abc import Sequence, Set

from ..tables.table import Column
from ..units import is_unit, length_unit
from .cells import SPACES, is_comment, is_word, split

_NO_UNIT = ("unit", "units", "-")  # what else stands in a row of units
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_RULE = re.compile(r"[-=_+:|,;\s\"]*")
_SETTING = re.compile(r"[:=]")


def find_columns(header: Sequence[str], separator: str, in_use: Sequence[int]) -> tuple[Column, ...]:
    """A `Column` for each cell index in `in_use`; all are unnamed if no line above has a heading for each."""
    nearest = [line for line in header if not _RULE.fullmatch(line)][-2:]
    rows = [_headings(line, separator, in_use) for line in nearest]
    upper, lower = ([[], [], *rows])[-2:]
    if _are_names(upper) and _are_units(lower):
        return tuple(map(Column.from_heading, upper, lower))
    for names in (lower, upper if len(rows) == 2 and is_comment(nearest[1]) else []):
        if _are_names(names):
            return tuple(map(Column.from_heading, names))
    return (Column(),) * len(in_use)


def named_but_empty(header: Sequence[str], separator: str, filled: Set[int]) -> list[str]:
    """The headings that stand over no cell in `filled`."""
    line = next(line for line in reversed(header) if not _RULE.fullmatch(line))
    headings = [] if separator == SPACES or is_comment(line) else split(line, separator)
    return [name.strip() for index, name in enumerate(headings) if name.strip() and index not in filled]


def _headings(line: str, separator: str, in_use: Sequence[int]) -> list[str]:
    """The line's cells above the columns in use, or [] if it does not line up with them."""
    if _SETTING.search(line) and (is_comment(line) or separator == SPACES):
        return []
    line = line.lstrip("#%/! ") if is_comment(line) else line
    cells = [cell.strip() for cell in split(line, separator)]
    width = in_use[-1] + 1
    if len(cells) == width - 1 > 1 and line.count('"') == 2 * len(cells):
        cells.insert(0, "")  # R quotes every heading, and writes none above its row numbers.
    if separator == SPACES and len(cells) != width:
        cells = [line.strip().strip('"')] if width == 1 else _attach_units(cells)
        if len(cells) != width:
            return []
    return [cells[index] for index in in_use] if len(cells) >= width else []


def _attach_units(words: list[str]) -> list[str]:
    """Spaces split "x (mm)" in two; join it again."""
    headings: list[str] = []
    for word in words:
        if headings and (
            _BRACKETED.fullmatch(word) or length_unit(word) or word == "/" or headings[-1].lower().endswith(" in")
        ):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def _are_names(cells: list[str]) -> bool:
    """Only the first may be empty, above a column of row numbers."""
    return any(map(is_word, cells)) and all(cells[1:])


def _are_units(cells: list[str]) -> bool:
    return any(is_unit(cell) or _BRACKETED.fullmatch(cell) or cell.casefold() in _NO_UNIT for cell in cells)
