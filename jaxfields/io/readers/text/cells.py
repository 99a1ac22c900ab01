"""Split a line into cells, and read a cell as a number."""

import csv
import math
import re

from ..request import DecimalMark

SPACES = " "  # as a separator: any run of blank space
COMMENT_MARKS = ("#", "%", "//", "!", "```")
_MISSING = {
    *("", "-", "--", "---", "–", "—", "?", ".", "*", "na", "n/a", "n.a.", "nan", "-nan", "null", "none"),
    *("nodata", "missing", "bad", "<na>", "1.#qnan", "-1.#ind"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
}
_QUOTED_OR_BARE = re.compile(r'"([^"]*)"|(\S+)')
_INLINE_COMMENT = re.compile(r"\s+#\s.*")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+]?(?:{digits}(?:[ed][-+]?\d+)?|inf|infinity)", re.IGNORECASE)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# The letter d is Fortran's exponent.
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans(",dD", ".ee", ". '’")}


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes. They may keep spaces around them."""
    if "#" in line:
        line = _INLINE_COMMENT.sub("", line)
    if '"' not in line:
        return line.split(None if separator == SPACES else separator)
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _QUOTED_OR_BARE.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # An unclosed quote ran past the limit on a cell's length.
        return [line]


def is_blank(line: str) -> bool:
    """A lone pair of quotes is not blank: it is how CSV writers spell a missing value in a single column."""
    return not line.strip(' \t\f,;|"') and line != '""'


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(COMMENT_MARKS) and not is_missing(re.split(r"[\s,;|]", line, maxsplit=1)[0])


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_number(cell: str, decimal: DecimalMark | None = None) -> bool:
    """Whether the cell is a number with this decimal mark, or with either."""
    cell = cell.strip()
    return any(_NUMBERS[mark].fullmatch(cell) for mark in decimal or ".,")


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def to_numbers(cells: list[str], decimal: DecimalMark) -> list[float]:
    """The cells as floats, NaN where missing. A ValueError holds the first cell that is neither."""
    try:
        if decimal == ".":
            return list(map(float, cells))
        if not any("." in cell for cell in cells):
            return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        pass  # Only unusual rows pay for the patterns.
    return [_to_number(cell.strip(), decimal) for cell in cells]


def _to_number(cell: str, decimal: DecimalMark) -> float:
    if is_missing(cell):
        return math.nan
    if not is_number(cell, decimal):
        raise ValueError(cell)
    return float(cell.translate(_TO_PYTHON[decimal]))


def quote(text: str) -> str:
    """Text as an error message shows it."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:40] + "…")
