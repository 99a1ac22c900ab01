"""Grids whose header states their shape, so that a row may wrap over several lines."""

import math
from array import array
from collections.abc import Mapping

import numpy as np

from ..measurement import Floats
from ..request import DecimalMark, Unreadable, check_count, check_size
from .cells import SPACES, is_comment, is_number, quote, split, to_numbers
from .dialect import find_decimal, find_separator, sample_rows


def stated_number(header: Mapping[str, str], key: str, default: float | None = None) -> float:
    """An entry of a header as a number. Without a default, it must be there."""
    if key not in header:
        if default is None:
            raise Unreadable("malformed-file", f"its header has no {key}")
        return default
    try:
        return to_numbers([header[key]], "." if "." in header[key] else ",")[0]
    except ValueError:
        raise Unreadable("malformed-file", f"its header's {key} is {quote(header[key])}, not a number") from None


def stated_shape(header: Mapping[str, str], rows: str, columns: str) -> tuple[int, int]:
    """The shape in these two entries, once it is known to be within the limit."""
    down, across = stated_number(header, rows), stated_number(header, columns)
    if not all(1 <= size < math.inf and size.is_integer() for size in (down, across)):
        raise Unreadable("malformed-file", f"{rows} and {columns} must be whole numbers above zero")
    check_size((int(down), int(across)))
    return int(down), int(across)


def read_run(lines: list[str], block: range, shape: tuple[int, int], decimal: DecimalMark | None) -> Floats:
    """All the cells of these lines, in one run, as an array of this shape."""
    body = lines[block.start : block.stop]
    if not any(map(str.strip, body)):
        check_count(0, shape)
    separator = find_separator(body, sample_rows(body), decimal)
    decimal = decimal or _decimal_mark(body, separator)
    values = array("d")
    for number, line in enumerate(body, block.start + 1):
        cells = split(line, separator)
        if is_comment(line) or not any(map(str.strip, cells)):
            continue
        while len(cells) > shape[1] and not cells[-1].strip():
            cells.pop()
        try:
            values.extend(to_numbers(cells, decimal))
        except ValueError as error:
            raise Unreadable("malformed-file", f"line {number}: {quote(error.args[0])} is not a number") from None
        check_size([len(values)])
    check_count(len(values), shape)
    return np.frombuffer(values).reshape(shape)


def _decimal_mark(body: list[str], separator: str) -> DecimalMark:
    """As programs write these formats, with spaces, they never group thousands."""
    if separator != SPACES:
        return find_decimal(body, separator)
    return "," if any("," in line and is_number(line.split()[0]) for line in body) else "."
