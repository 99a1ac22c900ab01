"""Work out a table's separator and decimal mark from a sample of its lines."""

import re
from collections.abc import Callable, Sequence
from itertools import zip_longest
from operator import methodcaller

import numpy as np

from ..request import DecimalMark, Unreadable
from ..tables.coordinates import is_monotonic
from .cells import SPACES, is_comment, is_missing, is_number, is_word, quote, split

# Cells are studied by patterns, in Python. These bounds keep that to a fraction of a second for any file.
_SAMPLE_LINES = 100
_SAMPLE_CHARACTERS = 200_000
_HEADER_LINES = 200
_DIGIT = re.compile(r"\d")
_MARK_IN_NUMBER = re.compile(r"[.,]\d")
# What two columns of integers would not look like: a leading zero after the comma, or minus zero before it.
_ONLY_DECIMAL = re.compile(r",0\d|-0,")
_THREE_DIGITS = re.compile(r"\s*[-+]?[1-9]\d\d\s*")


def spread(lines: Sequence[str]) -> list[str]:
    """Lines from all through the list, few enough to study cell by cell."""
    if not lines:
        return []
    count = max(3, min(_SAMPLE_LINES, _SAMPLE_CHARACTERS // (len(lines[len(lines) // 2]) + 1)))
    return list(lines[:: max(1, len(lines) // count)])


def sample_rows(lines: Sequence[str]) -> list[str]:
    """Lines that are most likely data: headers come first, so these are from the second half."""
    rows = [line for line in lines if _DIGIT.search(line) and not is_comment(line)]
    if not rows:
        raise Unreadable("no-values", "it holds text but no table of numbers")
    return spread(rows[(len(rows) - 1) // 2 :])


def find_separator(lines: Sequence[str], rows: list[str], decimal: DecimalMark | None) -> str:
    for separator in ";|":
        if _mostly(rows, methodcaller("count", separator)):
            return separator
    if _mostly(rows, _is_tab_separated):
        return "\t"
    if not _mostly(rows, lambda row: "," in row):
        return SPACES
    # The commas now either separate cells or mark decimals.
    if any('"' in row for row in rows):
        return "," if _mostly(rows, lambda row: len(split(row, ",")) > 1) else SPACES
    if decimal is not None:
        return SPACES if decimal == "," else ","
    if not _mostly(rows, _has_decimal_commas):
        return ","
    if any(_has_decimal_commas(row) and any(map(is_word, row.split(","))) for row in rows):
        return SPACES
    return _settle_commas(lines, rows)


def _mostly(rows: list[str], test: Callable[[str], object]) -> bool:
    return 2 * sum(bool(test(row)) for row in rows) >= len(rows)


def _is_tab_separated(row: str) -> bool:
    """Tabs that merely line up cells, beside spaces or commas, do not count."""
    cells = [cell.strip() for cell in split(row, "\t")]
    holds_several = (not is_number(cell) and all(map(is_number, cell.split() or [""])) for cell in cells)
    return "\t" in row.strip(" ") and not any(holds_several) and not any(cell.endswith(",") for cell in cells)


def _has_decimal_commas(row: str) -> bool:
    cells = split(row, SPACES)
    return all(is_missing(cell) or (is_number(cell, ",") and cell.strip(",") == cell) for cell in cells)


def _settle_commas(lines: Sequence[str], rows: list[str]) -> str:
    """Is "1,5" one number or two? The headings or the digits may tell."""
    rows = [row for row in rows if _has_decimal_commas(row)]
    if any(_ONLY_DECIMAL.search(row) or "," not in row for row in rows):
        return SPACES
    if all(row.count(",") > 1 and len(row.split()) == 1 for row in rows):
        return ","
    top = [line for line in lines[:_HEADER_LINES] if line.strip() and not is_comment(line)]
    first_row = next((index for index, line in enumerate(top) if _has_decimal_commas(line)), 0)
    if first_row and top[first_row - 1].count(",") == rows[0].count(","):
        return ","
    if first_row and len(top[first_row - 1].split()) == len(rows[0].split()):
        return SPACES
    leading = [row.split(",")[0] for row in top[first_row:] if _has_decimal_commas(row)]
    counts = np.array([float(cell) for cell in leading if cell.strip().isdecimal()])
    if len(counts) == len(leading) > 3 and is_monotonic(counts) and np.ptp(np.diff(counts)) == 0:
        return ","
    raise Unreadable(
        "ambiguous-file",
        f"the commas in {quote(rows[0])} could separate columns or mark decimals; "
        "give decimal '.' for columns or ',' for decimals",
    )


def find_decimal(rows: Sequence[str], separator: str) -> DecimalMark:
    """The decimal mark of the data rows. One that could as well group thousands is refused."""
    marked = [row for row in rows if _MARK_IN_NUMBER.search(row) and not is_comment(row)]
    table = [split(row, separator) for row in spread(marked) + spread(rows)]
    numbers = [cell for row in table for cell in row if ("." in cell or "," in cell) and is_number(cell)]
    only_point = sum(not is_number(cell, ",") for cell in numbers)
    only_comma = sum(not is_number(cell, ".") for cell in numbers)
    if only_point or only_comma or not numbers:
        return "," if only_comma > only_point else "."

    # Every mark has three digits after it. Semicolons go with decimal commas, and the rest with points;
    # but "963" in the same column as "1.120" suggests thousands.
    usual: DecimalMark = "," if separator == ";" else "."
    columns = zip_longest(*table, fillvalue="")
    mixed = any(any(usual in cell for cell in cells) and any(map(_THREE_DIGITS.fullmatch, cells)) for cells in columns)
    if all(usual in cell for cell in numbers) and not mixed:
        return usual
    raise Unreadable(
        "ambiguous-file",
        f"the mark in {quote(numbers[0])} could group thousands or mark decimals; give decimal '.' or ','",
    )
