"""Find the block of numbers among a file's lines, and read it as a table."""

import re
from array import array
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..measurement import Floats
from ..request import DecimalMark, Unreadable, check_size
from ..table import Table
from .cells import SPACES, is_comment, is_missing, is_number, is_word, quote, split, to_numbers
from .dialect import find_decimal, find_separator, sample_rows
from .headings import find_columns

_HEADER_LINES = 100
_SUMMARY = re.compile(r"\W*(grand total|totals?|sum|mean|average)\b", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"\W{0,3}\d")
_DECORATED_NUMBER = re.compile(r"[^\w\s]{0,2}\s?\d[\d.,]*(e[-+]?\d+)?\s?[^\d\s]{0,6}", re.IGNORECASE)


class RowPattern(NamedTuple):
    """What the data rows have in common."""

    separator: str
    width: int
    labels: frozenset[int]  # the columns of words or dates

    def matches(self, line: str) -> bool:
        cells = split(line, self.separator)
        numbers = [cell for index, cell in enumerate(cells) if index not in self.labels]
        is_filled = any(cell.strip() for cell in numbers) and not any(map(is_word, numbers))
        # A row of dashes is a rule under the headings.
        has_data = any(is_number(cell) or any(map(str.isalpha, cell)) for cell in numbers)
        return len(cells) >= self.width and is_filled and has_data and not is_comment(line)


def parse_table(lines: list[str], decimal: DecimalMark | None, notices: list[str]) -> Table:
    sample = sample_rows(lines)
    pattern = _find_pattern(sample, find_separator(lines, sample, decimal))
    start, stop = _find_block(lines, pattern)
    decimal = decimal or find_decimal(lines[start:stop], pattern.separator)
    numbers, in_use, empty_rows = _read_block(lines, range(start, stop), pattern, decimal)
    _check_edges(lines, start, stop, pattern, shape=(len(numbers), len(in_use)))

    columns = find_columns(lines[:start], pattern.separator, in_use)
    # pandas and R number the rows in a first column with no heading.
    if len(columns) > 1 and columns[1].name and not columns[0].name and (np.diff(numbers[:, 0]) == 1).all():
        numbers, columns = numbers[:, 1:], columns[1:]
    if empty_rows:
        notices.append(f"Empty rows ({empty_rows}) were skipped; write NA to mark a value as missing.")
    if gaps := len(set(range(in_use[0], in_use[-1])) - set(in_use) - pattern.labels):
        notices.append(f"Empty columns ({gaps}) were skipped; write NA to mark a value as missing.")
    if pattern.labels:
        notices.append(f"Columns of text or dates ({len(pattern.labels)}) were ignored, and give no spacing.")
    if footer := [line for line in lines[stop:] if not _is_blank(line) and not is_comment(line)]:
        notices.append(f"The text below the table, from {quote(footer[0])} on, was ignored.")
    return Table(numbers, columns, tuple(lines[:start]), tuple(notices))


def _is_blank(line: str) -> bool:
    """A lone pair of quotes is not blank: it is how CSV writers spell a missing value in a single column."""
    return not line.strip(' \t\f,;|"') and line != '""'


def _find_pattern(sample: list[str], separator: str) -> RowPattern:
    """The pattern of the rows that hold the most numbers."""
    rows = [split(line, separator) for line in sample]
    patterns: Counter[RowPattern] = Counter()
    for cells in rows:
        width = max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)
        labels = frozenset(index for index, cell in enumerate(cells) if is_word(cell))
        patterns[RowPattern(separator, width, labels)] += sum(map(is_number, cells))
    pattern, count = patterns.most_common(1)[0]
    # Prose has a number here and there, but not in the same place line after line.
    if not count or (pattern.labels and 2 * sum(map(pattern.matches, sample)) <= len(sample)):
        raise Unreadable(
            f"no table of numbers was found; a typical line is {quote(sample[len(sample) // 2])}"
        )
    for index in pattern.labels:
        cells = [row[index].strip() for row in rows if index < len(row)]
        if any(map(is_number, cells)) or all(map(_DECORATED_NUMBER.fullmatch, cells)):
            word = next(filter(is_word, cells))
            raise Unreadable(
                f"{quote(word)} is not a number; units and signs of currency belong in the heading"
            )
    return pattern


def _find_block(lines: list[str], pattern: RowPattern) -> tuple[int, int]:
    """The range of lines from the first row of data to the last."""
    start = next(index for index, line in enumerate(lines) if pattern.matches(line))
    stop = next(index for index in range(len(lines), 0, -1) if pattern.matches(lines[index - 1]))
    if pattern.labels:
        # "Operator,7" above the headings, and "Total,52" below the data, look like rows of a labelled table.
        for index in range(start, min(start + _HEADER_LINES, (start + stop) // 2)):
            cells = split(lines[index], pattern.separator)[: pattern.width]
            if len(cells) == pattern.width and all(map(is_word, cells)) and not is_comment(lines[index]):
                start = next(later for later in range(index, stop) if pattern.matches(lines[later]))
        if stop - start > 1 and _SUMMARY.match(lines[stop - 1]):
            stop -= 1
    return start, stop


def _read_block(
    lines: list[str], block: range, pattern: RowPattern, decimal: DecimalMark
) -> tuple[Floats, list[int], int]:
    """The numbers, the index in the line of each of their columns, and the count of empty rows."""
    separator, width, labels = pattern
    kept = [index for index in range(width) if index not in labels]
    numbers, unused, empty_rows = array("d"), set(kept), 0
    for index in block:
        line = lines[index]
        if _is_blank(line):
            empty_rows += 1
            continue
        if is_comment(line):
            continue
        cells = split(line, separator)
        if len(cells) < width:
            raise _ragged(index, len(cells), width)
        if any(map(str.strip, cells[width:])):
            # The sample missed a column that is mostly empty; the shorter rows will show if it is real.
            if separator == SPACES or len(split(lines[block[0]], separator)) < len(cells):
                raise _ragged(index, len(cells), width)
            wider = max(column + 1 for column, cell in enumerate(cells) if cell.strip())
            return _read_block(lines, block, pattern._replace(width=wider), decimal)
        try:
            numbers.extend(
                to_numbers([cells[column] for column in kept] if labels else cells[:width], decimal)
            )
        except ValueError as error:
            raise _not_a_number(index, error.args[0], decimal) from None
        if unused:
            unused = {column for column in unused if not cells[column].strip()}
    table = np.frombuffer(numbers).reshape(-1, len(kept))
    check_size(table.shape)
    in_use = [column not in unused for column in kept]
    return table[:, in_use], [column for column in kept if column not in unused], empty_rows


def _check_edges(
    lines: list[str], start: int, stop: int, pattern: RowPattern, shape: tuple[int, int]
) -> None:
    """Refuse a damaged first or last row, which would otherwise pass for a header or a footer."""
    for side in (range(start - 1, -1, -1), range(stop, len(lines))):
        index = next(
            (index for index in side if not (_is_blank(lines[index]) or is_comment(lines[index]))), None
        )
        if index is None or _SUMMARY.match(lines[index]):
            continue
        cells = [cell for cell in split(lines[index], pattern.separator) if cell.strip()]
        words = list(filter(is_word, cells))
        if all(map(is_missing, cells)) or (index < start and _states_shape(cells, shape)):
            continue
        if not words or (index >= stop and pattern.labels and _STARTS_AS_NUMBER.match(lines[index])):
            raise _ragged(index, len(cells), pattern.width)
        if _is_damaged_row(cells, pattern, is_last=index >= stop):
            raise _not_a_number(index, words[-1], None)


def _states_shape(cells: Sequence[str], shape: tuple[int, int]) -> bool:
    stated = sorted(cell.strip() for cell in cells)
    return stated in (sorted(map(str, shape)), [str(shape[0])])


def _is_damaged_row(cells: Sequence[str], pattern: RowPattern, is_last: bool) -> bool:
    if all(_DECORATED_NUMBER.fullmatch(cell.strip()) or is_number(cell) for cell in cells):
        return is_last or len(cells) == pattern.width
    numbers = sum(map(is_number, cells))
    is_numeric = is_number(cells[0]) or numbers > len(cells) / 2
    return is_numeric and (len(cells) == pattern.width or (is_last and numbers == len(cells) - 1))


def _ragged(index: int, found: int, expected: int) -> Unreadable:
    hint = "; is the file truncated?" if found < expected else ""
    return Unreadable(f"line {index + 1} has {found} cells, and the other rows have {expected}{hint}")


def _not_a_number(index: int, cell: str, decimal: DecimalMark | None) -> Unreadable:
    reason = f"does not use the decimal mark {decimal!r}" if is_number(cell) else "is not a number"
    return Unreadable(f"line {index + 1}: {quote(cell)} {reason}; correct it, or write NA if it is missing")
