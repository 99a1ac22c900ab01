"""What the lines above a table say about its size and units, as Gwyddion and profilometers write them."""

import re
from collections.abc import Sequence

from .measurement import UNSCALED, Scale
from .request import Unreadable
from .units import length_ratio, length_unit, tidy_unit

_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_SEPARATOR = r"""[\s"]*[:=,;\t][\s",;]*"""


def scale(lines: Sequence[str], shape: tuple[int, ...]) -> Scale:
    """The spacing that the header gives for an array of this shape."""
    if pixel := _length(lines, "pixel ?size|spacing"):
        return Scale((pixel[0],) * len(shape), pixel[1])
    width, height = _length(lines, "width"), _length(lines, "height")
    # Without units, a width and a height are counts of pixels.
    if len(shape) == 2 and width and height and width[1] and height[1]:
        extent = (height[0] * length_ratio(height[1], width[1]), width[0])
        return Scale([length / count for length, count in zip(extent, shape, strict=True)], width[1])
    return UNSCALED


def value_unit(lines: Sequence[str]) -> str | None:
    match = _entry(lines, "(?:value|data) units?", r"""([^\s,;"]+)""")
    return tidy_unit(match[1]) if match else None


def check_shape(lines: Sequence[str], shape: tuple[int, ...]) -> None:
    """Refuse a matrix that is not of the size its header states."""
    match = _entry(lines, "h", rf"""(\d+)[\s,;"]+w{_SEPARATOR}(\d+)""")
    if match and (int(match[1]), int(match[2])) != shape:
        found = " × ".join(map(str, shape))
        raise Unreadable(f"its header states {match[1]} × {match[2]} values, but it holds {found}; is it truncated?")


def remarks(lines: Sequence[str]) -> list[str]:
    """Notices about entries that are understood but not applied."""
    match = _entry(lines, r"height conversion factor \(-> (\w+)\)", _NUMBER)
    return [f"The values are as stored; times {match[2]} they are heights in {match[1]}."] if match else []


def _length(lines: Sequence[str], key: str) -> tuple[float, str | None] | None:
    match = _entry(lines, key, rf"""{_NUMBER}[\s,;"]*(\w*)""")
    return (float(match[1].replace(",", ".")), length_unit(match[2])) if match else None


def _entry(lines: Sequence[str], key: str, value: str) -> re.Match[str] | None:
    pattern = re.compile(rf"""[#%\s",;]*(?:{key}){_SEPARATOR}{value}""", re.IGNORECASE)
    return next(filter(None, map(pattern.match, lines)), None)
