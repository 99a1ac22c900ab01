"""Read lines of text as a table of numbers with headings."""

from array import array
from typing import NamedTuple

import numpy as np

from jaxfields.numerics.notices import Notice

from ..header import Header
from ..measurement import Floats
from ..request import DecimalMark, check_size
from ..tables.dates import find_times
from ..tables.table import Column, Table
from .block import RowPattern, check_edges, filled_width, find_block, find_pattern, not_a_number, ragged
from .cells import SPACES, is_blank, is_comment, quote, split, to_numbers
from .dialect import find_decimal, find_separator, sample_rows
from .headings import find_columns, named_but_empty


class _Body(NamedTuple):
    numbers: Floats
    cell_indices: list[int]  # where in a line each column of numbers is
    empty_rows: int
    labels: list[list[str]]  # the columns of words or dates


def parse_table(lines: list[str], decimal: DecimalMark | None, notices: list[Notice]) -> Table:
    sample = sample_rows(lines)
    pattern = find_pattern(sample, find_separator(lines, sample, decimal))
    block = find_block(lines, pattern)
    header, rows, footer = lines[: block.start], lines[block.start : block.stop], lines[block.stop :]
    body = _read_body(lines, block, pattern, decimal or find_decimal(rows, pattern.separator))
    check_edges(lines, block, pattern, body.numbers.shape)

    numbers, columns = body.numbers, find_columns(header, pattern.separator, body.cell_indices)
    # pandas and R number the rows in a first column with no heading.
    if len(columns) > 1 and columns[1].name and not columns[0].name and (np.diff(numbers[:, 0]) == 1).all():
        numbers, columns = numbers[:, 1:], columns[1:]
    # Were an empty column of values dropped, its coordinates would be read in its place.
    if columns[-1].name:
        empty = named_but_empty(header, pattern.separator, {*body.cell_indices, *pattern.labels})
        numbers = np.pad(numbers, ((0, 0), (0, len(empty))), constant_values=np.nan)
        columns += tuple(map(Column.from_heading, empty))
    times = find_times(body.labels)
    notices = [*notices, *_omissions(body, pattern, footer, times.columns if times else 0)]
    above = Header(_without_headings(header, columns))
    return Table(numbers, columns, above, tuple(notices), times)


def _without_headings(header: list[str], columns: tuple[Column, ...]) -> list[str]:
    """The lines above the headings, which would otherwise pass for a key and its value."""
    names = [column.name for column in columns if column.name]
    rows = (
        index for index, line in enumerate(header) if names and all(name in " ".join(line.split()) for name in names)
    )
    last = max(rows, default=len(header))
    return header[:last] + [line for line in header[last + 1 :] if is_comment(line)]


def _read_body(lines: list[str], block: range, pattern: RowPattern, decimal: DecimalMark) -> _Body:
    separator, width, labels = pattern
    kept = [column for column in range(width) if column not in labels]
    check_size((sum(not is_comment(lines[index]) for index in block if lines[index]), len(kept)))
    numbers, unused, empty_rows = array("d"), set(kept), 0
    words: dict[int, list[str]] = {column: [] for column in sorted(labels)}
    for index in block:
        line = lines[index]
        if is_comment(line):
            continue
        if is_blank(line):
            empty_rows += 1
            continue
        cells = split(line, separator)
        if len(cells) < width:
            raise ragged(index, len(cells), width, index == block[-1])
        if len(cells) > width and filled_width(cells) > width:
            return _read_body(lines, block, _widened(lines, block, pattern, index), decimal)
        try:
            numbers.extend(to_numbers([cells[column] for column in kept] if labels else cells[:width], decimal))
        except ValueError as error:
            raise not_a_number(index, error.args[0], decimal) from None
        for column, label in words.items():
            label.append(cells[column].strip())
        if unused:
            unused = {column for column in unused if not cells[column].strip()}
    table = np.frombuffer(numbers).reshape(-1, len(kept))
    in_use = [column not in unused for column in kept]
    return _Body(table[:, in_use], [column for column in kept if column not in unused], empty_rows, [*words.values()])


def _widened(lines: list[str], block: range, pattern: RowPattern, long_row: int) -> RowPattern:
    """Take in last columns that are mostly empty, as round a wafer, if every row has room for them."""
    rows = (lines[index] for index in block if not (is_blank(lines[index]) or is_comment(lines[index])))
    sizes = [(len(cells), filled_width(cells)) for cells in (split(row, pattern.separator) for row in rows)]
    room, width = min(size for size, _ in sizes), max(filled for _, filled in sizes)
    if pattern.separator == SPACES or room < width:
        raise ragged(long_row, filled_width(split(lines[long_row], pattern.separator)), pattern.width)
    return pattern._replace(width=width)


def _omissions(body: _Body, pattern: RowPattern, footer: list[str], dated: int) -> list[Notice]:
    """A notice for each part of the table that was left out."""
    notices, used = [], body.cell_indices
    if body.empty_rows:
        notices.append(f"Empty rows ({body.empty_rows}) were skipped; write NA to mark a value as missing.")
    if gaps := len(set(range(used[0], used[-1])) - set(used) - pattern.labels):
        notices.append(f"Empty columns ({gaps}) were skipped; write NA to mark a value as missing.")
    if len(pattern.labels) > dated:
        notices.append(f"Columns of text or dates ({len(pattern.labels) - dated}) were ignored, and give no spacing.")
    if text := next((line for line in footer if not (is_blank(line) or is_comment(line))), None):
        notices.append(f"The text below the table, from {quote(text)} on, was ignored.")
    return [Notice("left-out", text) for text in notices]
