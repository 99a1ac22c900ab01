"""Height maps as text whose values need their header: ISO 25178-71, Wyko and Zygo. The base install reads them."""

import re

import numpy as np

from ..measurement import Measurement, Scale, on_grid
from ..request import ReadRequest, Unreadable, check_count, choose
from ..text.cells import is_word
from ..text.runs import read_run, stated_number, stated_shape
from .channels import choose_channel

_SDF_START = re.compile(r"\W*a(ISO|BCR)-\d")
_SDF_ENTRY = re.compile(r"""[\s"]*(\w+)[\s",;]*=[\s",;]*([^\s";]*[^\s",;])""")
_SDF_BREAK = re.compile(r'[\s",;]*\*[\s",;]*')
_SDF_MARKERS = {1: 2**16 - 1, 2: 2**32 - 1, 5: -(2**15), 6: -(2**31)}  # of a bad point, for each integer DataType
_WYKO_START = "Wyko ASCII Data File Format"
_WYKO_ARRAY = "3"  # the type of a block that holds an image
_WYKO_HEIGHTS = ("raw_data", "raw", "opd", "sample_data")
_ZYGO_START = "Zygo XYZ Data File"
_TOP_LINES = 10  # room for a title above the first line


def is_sdf(lines: list[str]) -> bool:
    return any(map(_SDF_START.match, lines[:_TOP_LINES]))


def read_sdf(lines: list[str], request: ReadRequest) -> Measurement:
    """A header, the values and a trailer, each ended by an asterisk. Lengths are in metres."""
    choose("channel", [""], request.select)
    start, stop, *_ = *(index for index, line in enumerate(lines) if _SDF_BREAK.fullmatch(line)), len(lines), len(lines)
    header = {match[1].lower(): match[2] for match in map(_SDF_ENTRY.match, lines[:start]) if match}
    shape = stated_shape(header, "numprofiles", "numpoints")
    values = read_run(lines, range(start + 1, stop), shape, request.decimal)
    values[values == _SDF_MARKERS.get(int(stated_number(header, "datatype", 7)), np.nan)] = np.nan
    across = stated_number(header, "xscale")
    down = stated_number(header, "yscale") if shape[0] > 1 else across
    return on_grid(values * stated_number(header, "zscale"), Scale((down, across), "m"), value_unit="m")


def is_wyko(lines: list[str]) -> bool:
    return any(_WYKO_START in line for line in lines[:_TOP_LINES])


def read_wyko(lines: list[str], request: ReadRequest) -> Measurement:
    """Lines of name, type, length and value; under each image, one line for each x, which becomes a row."""
    header: dict[str, str] = {}
    blocks: dict[str, range] = {}
    named = [index for index, line in enumerate(lines) if any(map(is_word, line.split(maxsplit=1)[:1]))]
    for index, following in zip(named, [*named[1:], len(lines)], strict=True):
        words = lines[index].split()
        if len(words) == 3 and words[1] == _WYKO_ARRAY and words[0] not in ("X", "Y"):
            blocks[words[0]] = range(index + 1, following)
        header[" ".join(words[: 2 if words[0] in ("X", "Y") else 1]).lower()] = words[-1]
    shape = stated_shape(header, "x size", "y size")
    if not blocks:
        check_count(0, shape)
    names = list(blocks)
    index, notices = choose_channel(names, [name.lower() in _WYKO_HEIGHTS for name in names], request.select)
    values = read_run(lines, blocks[names[index]], shape, request.decimal)

    scale = Scale()
    if step := stated_number(header, "pixel_size", 0):
        scale = Scale((step, step * stated_number(header, "aspect", 1)), "mm")
    if names[index].lower() not in _WYKO_HEIGHTS:
        return on_grid(values, scale, notices=notices)
    # The second flag on the first line says that the heights are in nanometres, and not in wavelengths.
    flags = next(line for line in lines if _WYKO_START in line).partition(_WYKO_START)[2].split()
    if flags[1:2] != ["1"]:
        if not (divisor := stated_number(header, "mult", 1)):
            raise Unreadable("malformed-file", "its header's Mult, which divides the values, is 0")
        values = values * (stated_number(header, "wavelength") / divisor)
    return on_grid(values, scale, value_unit="nm", notices=notices)


def is_zygo(lines: list[str]) -> bool:
    return any(_ZYGO_START in line for line in lines[:_TOP_LINES])


def read_zygo(lines: list[str], request: ReadRequest) -> Measurement:
    """Numbers at fixed places in a header, then between two lines of "#" a column, a row and a height in µm."""
    choose("channel", [""], request.select)
    top = next(index for index, line in enumerate(lines) if _ZYGO_START in line)
    start, stop, *_ = *(index for index, line in enumerate(lines) if line.strip() == "#"), len(lines), len(lines)
    above = lines[top:start] + [""] * 8
    header = dict(zip(("left", "top", "width", "height"), above[3].split(), strict=False))
    header |= zip(["pixel size"], above[7].split()[6:], strict=False)
    shape = stated_shape(header, "height", "width")
    # With its closing mark, a file is whole even if it lists only the points that were measured.
    count = sum(map(bool, map(str.strip, lines[start + 1 : stop]))) if stop < len(lines) else shape[0] * shape[1]
    filled = [line.replace("No Data", "NA") for line in lines]
    column, row, heights = read_run(filled, range(start + 1, stop), (count, 3), request.decimal).T
    place = [(row - stated_number(header, "top")).astype(int), (column - stated_number(header, "left")).astype(int)]
    if not all(((index >= 0) & (index < size)).all() for index, size in zip(place, shape, strict=True)):
        raise Unreadable("malformed-file", "some of its points lie outside the window that its header states")
    values = np.full(shape, np.nan)
    values[*place] = heights
    step = stated_number(header, "pixel size")  # 0 if the instrument was not calibrated
    return on_grid(values, Scale((step, step), "m") if step else Scale(), value_unit="µm")
