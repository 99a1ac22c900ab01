"""Find the channels of a text file that holds several, each under a header of its own."""

import re
from typing import NamedTuple

from ..header import Header

_WORDY = re.compile(r"[\W_]*(?!nan?\b|inf\b|bad\b)[^\W\d_]", re.IGNORECASE)
_HAS_DIGIT = re.compile(r"\d")
_LONGEST_HEADER = 500  # lines; a longer run of words is a table whose rows start with a name


class Section(NamedTuple):
    """Indices of lines: a header from `start`, then rows from `first_row` up to `stop`."""

    start: int
    first_row: int
    stop: int


def find_sections(lines: list[str]) -> list[Section]:
    """One section for each channel. A comment among the rows starts none: a header must say what follows it."""
    runs: list[tuple[int, int]] = []  # of lines with words, above a row of numbers
    start = None
    for index, line in enumerate(lines):
        if _WORDY.match(line):
            start = index if start is None else start
        elif start is not None and _HAS_DIGIT.search(line):
            runs.append((start, index))
            start = None
    headed = [run for run in runs if run[1] - run[0] < _LONGEST_HEADER and Header(lines[slice(*run)]).starts_channel]
    if len(headed) < 2:
        return [Section(0, headed[0][1] if headed else 0, len(lines))]
    stops = [start for start, _ in headed[1:]] + [len(lines)]
    return [Section(start, first_row, stop) for (start, first_row), stop in zip(headed, stops, strict=True)]
