"""Dates and times of day as positions along a series."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from jaxfields.numerics.notices import Notice

from ..measurement import Floats
from .coordinates import find_lattice

_MONTH_NAMES = (
    *("jan ene gen янв", "feb fév fev фев", "mar mär mrz mrt мар", "apr avr abr апр", "may mai mag mei maj май мая"),
    *("jun juin giu июн", "jul juil lug июл", "aug aoû ago авг", "sep set сен", "oct okt ott out окт", "nov ноя"),
    "dec dez déc dic дек",
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, start=1) for name in names.split()}
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?"
)
_PART = re.compile(r"\d+|[^\W\d_]+")
_FILLERS = {"t", "st", "nd", "rd", "th", "of", "de", "年", "月", "日", "mon", "tue", "wed", "thu", "fri", "sat", "sun"}
_SECONDS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_EPOCH = datetime(1970, 1, 1)
_PIVOT = 69  # as POSIX has it, 69 is 1969 and 68 is 2068
_SAMPLE = 20  # cells that are tried first, so that a long column of names is not parsed in vain
_LEAST_READ = 0.9  # of a column's cells; with fewer dates than this it is a column of something else


class Times(NamedTuple):
    """When each row was measured, from the first, in `unit`; NaN where a row has no date."""

    positions: Floats
    unit: str
    columns: int = 0  # of text that the dates took up
    notices: tuple[Notice, ...] = ()


def find_times(labels: Sequence[Sequence[str]]) -> Times | None:
    """The dates in a table's columns of text. A date and its time of day may be in neighbouring columns."""
    for count in (3, 2, 1):
        for first in range(len(labels) - count + 1):
            columns = labels[first : first + count]
            sample = map(" ".join, zip(*(column[:_SAMPLE] for column in columns), strict=True))
            if 2 * sum(bool(_parse(cell, True) or _parse(cell, False)) for cell in sample) < len(columns[0][:_SAMPLE]):
                continue
            if times := _either_way(list(map(" ".join, zip(*columns, strict=True)))):
                return times._replace(columns=count)
    return None


def from_calendar(parts: Floats) -> Times | None:
    """From rows of year, month and perhaps day, hour and minute, if every row is a date."""
    rows = ([*row, *(1, 0, 0)[len(row) - 2 :]] for row in parts.tolist())
    try:
        # The time is added, since some stations number their hours from 1 to 24.
        moments = [
            datetime(int(year), int(month), int(day)) + timedelta(hours=hours, minutes=minutes)
            for year, month, day, hours, minutes in rows
        ]
        return _positions(moments)
    except (ValueError, OverflowError):
        return None


def from_digits(column: Floats) -> Times | None:
    """From numbers such as 20240131, if every one is a date. Steps of 1 through a month's end are not."""
    if not ((column > 1800_00_00) & (column < 2200_00_00) & (column == np.rint(column))).all():
        return None
    return from_calendar(np.c_[column // 10000, column // 100 % 100, column % 100])


def _either_way(cells: list[str]) -> Times | None:
    """01/02/2024 is in February or in January. The other rows nearly always tell."""
    readings = [[_parse(cell, True) for cell in cells]]
    if all(moment and moment.date() == _EPOCH.date() for moment in readings[0]):  # times of day, through midnight
        seconds = np.unwrap([(moment - _EPOCH).total_seconds() for moment in readings[0] if moment], period=86400)
        return _positions([_EPOCH + timedelta(seconds=second) for second in seconds])
    if not all(cell[:4].isdecimal() for cell in cells):
        readings.append([_parse(cell, False) for cell in cells])
    counts = [sum(map(bool, moments)) for moments in readings]
    if max(counts) < _LEAST_READ * sum(bool(cell.strip()) for cell in cells):
        return None
    best = [moments for moments, count in zip(readings, counts, strict=True) if count == max(counts)]
    if len(best) == 1 or best[0] == best[1]:
        return _positions(best[0])
    choices = [
        (times, order) for moments, order in zip(best, ("day", "month"), strict=True) if (times := _positions(moments))
    ]
    times, order = min(choices, key=lambda choice: _irregularity(choice[0]))
    text = f"Dates such as {cells[0]!r} could be read two ways; they were read with the {order} first."
    return times._replace(notices=(Notice("ambiguous-dates", text),))


def _irregularity(times: Times) -> float:
    lattice = find_lattice(times.positions[np.isfinite(times.positions), None], exact=True)
    return lattice.shape[0] if lattice else np.inf


def _parse(cell: str, day_first: bool) -> datetime | None:
    text, seconds = cell.casefold(), 0.0
    if clock := _CLOCK.search(text):
        hours, minutes, rest, half, sign, zone_hours, zone_minutes = clock.groups()
        hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
        zone = (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) * (-1 if sign == "-" else 1) if sign else 0
        seconds = 3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", ".")) - zone
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
    parts = [part for part in _PART.findall(text) if part not in _FILLERS and not part.endswith("day")]
    # "Jan-05" is how spreadsheets write a month of 2005, but "Jan 05" and "05-Jan" are days of no stated year.
    if len(parts) == 2 and not re.search(r"\d{4}|[^\W\d]\.?[-/']\d", text):
        return None
    with suppress(ValueError, OverflowError):
        return (_EPOCH if clock and not parts else _day(parts, day_first)) + timedelta(seconds=seconds)
    return None


def _day(parts: list[str], day_first: bool) -> datetime:
    """The day that these words and numbers spell. Raises ValueError if they spell none."""
    numbers, words = [part for part in parts if part.isdecimal()], [part for part in parts if not part.isdecimal()]
    if len(numbers) == 1 and len(numbers[0]) == 8 and not words:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(words) > 1 or not numbers:
        raise ValueError(parts)
    is_year_first = len(numbers[0]) == 4
    year, others = (numbers[0], numbers[1:]) if is_year_first else (numbers[-1], numbers[:-1])
    if words == ["q"] and len(year) == 4:
        (quarter,) = map(int, others)
        month, day = 3 * quarter - 2, 1
    elif words == ["w"] and len(year) == 4:
        (week,) = map(int, others)
        return datetime.fromisocalendar(int(year), week, 1)
    elif words:
        month, (day,) = _MONTHS.get(words[0][:4], _MONTHS.get(words[0][:3], 0)), map(int, others or "1")
    elif is_year_first and [*map(len, others)] == [3]:  # the day of the year, as in 2024-045
        return datetime.strptime(f"{year} {others[0]}", "%Y %j")
    elif len(others) == 1 and len(year) == 4:
        month, day = int(others[0]), 1
    else:
        month, day = map(int, others[::-1] if day_first and not is_year_first else others)
    if len(year) not in (2, 4):
        raise ValueError(year)
    return datetime(int(year) + (0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000), month, day)


def _positions(moments: Sequence[datetime | None]) -> Times | None:
    """In the longest unit that fits between neighbours. Months and years count as equal, whatever their days."""
    known = sorted(set(filter(None, moments)))
    if len(known) < 2:
        return None
    first = known[0]
    is_monthly = len({moment.day for moment in known}) == 1 or all((day + timedelta(1)).day == 1 for day in known)
    months = [12 * (moment.year - first.year) + moment.month - first.month for moment in known]
    gaps = np.diff([(moment - first).total_seconds() for moment in known])
    # Monthly means are also stamped in mid-month, on the 14th to the 16th.
    is_monthly = is_monthly or all(14 <= moment.day <= 16 for moment in known)
    if is_monthly and len(set(months)) == len(known):
        unit, length = ("month", 1.0) if any(count % 12 for count in months) else ("year", 12.0)
        place = {moment: count / length for moment, count in zip(known, months, strict=True)}
    else:
        usual = np.median(gaps) * 1.05  # A clock may run a little fast, and a day in spring has 23 hours.
        unit, length = next((item for item in _SECONDS.items() if item[1] <= usual), ("second", 1.0))
        place = {moment: (moment - first).total_seconds() / length for moment in known}
    return Times(np.array([place[moment] if moment else np.nan for moment in moments]), unit)
