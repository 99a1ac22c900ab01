"""Find the channels of a text file that holds several, each under a header of its own."""

import re
from typing import NamedTuple

from ..header import Header

_WORDY = re.compile(r"[\W_]*(?!nan?\b|inf\b|bad\b)[^\W\d_]", re.IGNORECASE)
_HAS_DIGIT = re.compile(r"\d")
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?", re.IGNORECASE)
_LONGEST_HEADER = 500  # lines; a longer run of words is a table whose rows start with a name
_FEWEST_ROWS = 4  # of an image; under a comment for each line of a scan there is one row
_FEWEST_COLUMNS = 8  # of an image; x-y-z tables, which may have a comment above each line of a scan, have fewer


class Section(NamedTuple):
    """Indices of lines: a header from `start`, then rows from `first_row` up to `stop`."""

    start: int
    first_row: int
    stop: int


def find_sections(lines: list[str]) -> list[Section]:
    """One section for each channel. A mere comment among the rows starts none."""
    runs: list[tuple[int, int]] = []  # of lines with words, above a row of numbers
    start = None
    for index, line in enumerate(lines):
        if _WORDY.match(line):
            start = index if start is None else start
        elif start is not None and _HAS_DIGIT.search(line):
            runs.append((start, index))
            start = None
    headed = [run for run in runs if run[1] - run[0] < _LONGEST_HEADER and Header(lines[slice(*run)]).starts_channel]
    if len(headed) < 2 and _are_titles(runs, lines):
        headed = runs
    if len(headed) < 2:
        return [Section(0, headed[0][1] if headed else 0, len(lines))]
    stops = [start for start, _ in headed[1:]] + [len(lines)]
    return [Section(start, first_row, stop) for (start, first_row), stop in zip(headed, stops, strict=True)]


def _are_titles(runs: list[tuple[int, int]], lines: list[str]) -> bool:
    """Whether the runs of words, all different, stand above matrices of one size that make up the file."""
    if len(runs) < 2 or any(map(_HAS_DIGIT.search, lines[: runs[0][0]])):
        return False
    stops = [start for start, _ in runs[1:]] + [len(lines)]
    rows = {
        sum(map(bool, map(_HAS_DIGIT.search, lines[first:stop]))) for (_, first), stop in zip(runs, stops, strict=True)
    }
    is_wide = len(_NUMBER.findall(lines[runs[0][1]])) >= _FEWEST_COLUMNS
    are_distinct = len({tuple(lines[slice(*run)]) for run in runs}) == len(runs)
    return len(rows) == 1 and rows.pop() >= _FEWEST_ROWS and is_wide and are_distinct


def title(lines: list[str], section: Section) -> str:
    """The last line of a section's header, to name a channel that has no other name."""
    titles = (line.strip('#%!/[] \t,;:"') for line in reversed(lines[section.start : section.first_row]))
    return next(filter(None, titles), "")
