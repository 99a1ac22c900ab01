"""Tell the rows of data from the header above them and the footer below."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..request import DecimalMark, Unreadable
from .cells import is_blank, is_comment, is_missing, is_number, is_word, quote, split

_HEADER_LINES = 100  # searched for a row of headings; a profilometer's header has about 30
_SUMMARY = re.compile(r"\W*(grand total|totals?|sum|mean|average)\b", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"\W{0,3}\d")
# A number with something stuck to it: "12 mm", "$3", "(4.5)", or the "1.2e-" of a file cut short.
_DECORATED_NUMBER = re.compile(r"[^\w\s]{0,2}\s?\d+([.,]\d{3})*([.,]\d*)?(e[-+]?\d+)?\s?[^\d\s]{0,6}", re.IGNORECASE)
_WORD_AND_FRACTION = re.compile(r"[a-z]+ -?\d+[.,]\d+")


class RowPattern(NamedTuple):
    """What the data rows have in common."""

    separator: str
    width: int
    labels: frozenset[int]  # the columns of words or dates

    def matches(self, line: str) -> bool:
        cells = split(line, self.separator)
        numbers = [cell for index, cell in enumerate(cells) if index not in self.labels]
        if len(cells) < self.width or is_comment(line) or any(map(is_word, numbers)):
            return False
        # A row of NA is data, but a row of dashes is a rule under the headings.
        return any(character.isalnum() for cell in numbers for character in cell)


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, less those that trailing separators add."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)


def find_pattern(sample: list[str], separator: str) -> RowPattern:
    """The pattern of the rows that hold the most numbers."""
    rows = [split(line, separator) for line in sample]
    patterns: Counter[RowPattern] = Counter()
    for cells in rows:
        labels = frozenset(index for index, cell in enumerate(cells) if is_word(cell))
        patterns[RowPattern(separator, filled_width(cells), labels)] += sum(map(is_number, cells))
    pattern, count = patterns.most_common(1)[0]

    for index in sorted(pattern.labels):
        cells = [row[index].strip() for row in rows if index < len(row) and not is_missing(row[index])]
        words = list(filter(is_word, cells))
        if 2 * len(words) <= len(cells) or all(map(_DECORATED_NUMBER.fullmatch, words)):
            raise Unreadable(
                "malformed-file", f"{quote(words[0])} is not a number; write it plainly, with any unit in the heading"
            )
    # Prose has a number here and there, but not in the same place line after line.
    if not count or (pattern.labels and 2 * sum(map(pattern.matches, sample)) <= len(sample)):
        raise Unreadable(
            "no-values", f"no table of numbers was found; a typical line is {quote(sample[len(sample) // 2])}"
        )
    return pattern


def find_block(lines: list[str], pattern: RowPattern) -> range:
    """The indices of the lines from the first row of data to the last."""
    start = next(index for index, line in enumerate(lines) if pattern.matches(line))
    stop = next(index for index in range(len(lines), 0, -1) if pattern.matches(lines[index - 1]))
    if pattern.labels:
        # "Operator,7" above the headings, and "Total,52" below the data, look like rows of a labelled table.
        for index in range(start, min(start + _HEADER_LINES, (start + stop) // 2)):
            cells = split(lines[index], pattern.separator)[: pattern.width]
            is_heading = not any(map(_STARTS_AS_NUMBER.match, cells)) and not is_comment(lines[index])
            if is_heading and len(cells) == pattern.width and all(map(is_word, cells)):
                start = next(later for later in range(index, stop) if pattern.matches(lines[later]))
        if stop - start > 1 and _SUMMARY.match(lines[stop - 1]):
            stop -= 1
    return range(start, stop)


def check_edges(lines: list[str], block: range, pattern: RowPattern, shape: tuple[int, ...]) -> None:
    """Refuse a damaged first or last row, which would otherwise pass for a header or a footer."""
    for side in (range(block.start - 1, -1, -1), range(block.stop, len(lines))):
        index = next((at for at in side if not (is_blank(lines[at]) or is_comment(lines[at]))), None)
        if index is None or _SUMMARY.match(lines[index]):
            continue
        is_last, row = index >= block.stop, split(lines[index], pattern.separator)
        cells = [cell.strip() for cell in row if not is_missing(cell)]
        if not cells or (not is_last and _states_shape(cells, shape)):
            continue
        words = [cell for column, cell in enumerate(row) if column not in pattern.labels and is_word(cell)]
        if words and _is_damaged_row(cells, pattern, is_last):
            raise not_a_number(index, words[0], None)
        if not words and len(row) < pattern.width and _STARTS_AS_NUMBER.match(cells[0]):
            raise ragged(index, len(row), pattern.width, is_last)


def _states_shape(cells: Sequence[str], shape: tuple[int, ...]) -> bool:
    return sorted(cells) in (sorted(map(str, shape)), [str(shape[0])])


def _is_damaged_row(cells: Sequence[str], pattern: RowPattern, is_last: bool) -> bool:
    is_full, numbers = len(cells) == pattern.width, sum(map(is_number, cells))
    if pattern.labels:
        return is_full and _STARTS_AS_NUMBER.match(cells[0]) is not None
    if all(_DECORATED_NUMBER.fullmatch(cell) or is_number(cell) for cell in cells):
        return is_full or is_last
    if pattern.width == 1:
        return _WORD_AND_FRACTION.fullmatch(" ".join(cells)) is not None
    is_numeric = is_number(cells[0]) or numbers > len(cells) / 2 or _WORD_AND_FRACTION.fullmatch(cells[0])
    return bool(is_numeric) and (is_full or (is_last and numbers == len(cells) - 1))


def ragged(index: int, found: int, expected: int, is_last: bool = False) -> Unreadable:
    hint = "; is the file truncated?" if is_last and found < expected else ""
    return Unreadable("malformed-file", f"line {index + 1} has {found} cells, and the other rows have {expected}{hint}")


def not_a_number(index: int, cell: str, decimal: DecimalMark | None) -> Unreadable:
    reason = f"does not use the decimal mark {decimal!r}" if is_number(cell) else "is not a number"
    return Unreadable(
        "malformed-file", f"line {index + 1}: {quote(cell)} {reason}; correct it, or write NA if it is missing"
    )
