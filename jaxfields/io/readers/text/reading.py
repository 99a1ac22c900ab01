"""Hand a text file to the reader of its kind: a grid with a header of its own, or a table."""

from dataclasses import replace

from jaxfields.numerics.notices import Notice

from ..header import Header
from ..instruments import text_scans
from ..instruments.channels import choose_channel
from ..maps import text_grids
from ..measurement import Measurement
from ..request import ReadRequest, Unreadable
from ..tables.layouts import interpret
from ..units import length_unit
from .decoding import read_lines
from .parsing import parse_table
from .sections import find_sections, title

_GRIDS = (
    ("an ESRI grid", text_grids.is_esri, text_grids.read_esri),
    ("a GRASS grid", text_grids.is_grass, text_grids.read_grass),
    ("a Surfer grid", text_grids.is_surfer, text_grids.read_surfer),
    ("an ISO 25178-71 surface", text_scans.is_sdf, text_scans.read_sdf),
    ("a Wyko height map", text_scans.is_wyko, text_scans.read_wyko),
    ("a Zygo height map", text_scans.is_zygo, text_scans.read_zygo),
)


def read_text(request: ReadRequest) -> Measurement:
    return from_lines(*read_lines(request.path), request)


def from_lines(lines: list[str], notices: list[Notice], request: ReadRequest) -> Measurement:
    for name, is_kind, reader in _GRIDS:
        if is_kind(lines):
            if request.wants_columns:
                raise Unreadable("wrong-option", f"layout {request.layout!r} is for tables, and this is {name}")
            return reader(lines, request)

    sections = find_sections(lines)
    headers = [Header(lines[section.start : section.first_row]) for section in sections]
    names = [header.channel for header in headers]
    if len(sections) > 1:
        names = [name or title(lines, section) for name, section in zip(names, sections, strict=True)]
    # Parts that only a title divides are one matrix to a caller who says so.
    if request.layout == "matrix" and request.select is None and not headers[-1].starts_channel:
        return interpret(parse_table(lines, request.decimal, notices), request)
    if len(sections) > 1 or (names[0] and names[0].casefold() == (request.select or "").casefold()):
        in_length = [bool(length_unit(header.value_unit)) for header in headers]
        index, remarks = choose_channel(names, in_length, request.select)
        # Blank lines stand in for the channels above, so that errors give the right line number.
        lines = [""] * sections[index].start + lines[sections[index].start : sections[index].stop]
        notices, request = notices + remarks, replace(request, select=None)
    return interpret(parse_table(lines, request.decimal, notices), request)
