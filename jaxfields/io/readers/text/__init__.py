"""Text files: ESRI ASCII grids, and tables of numbers as people and spreadsheets save them."""

from ..layouts import interpret
from ..measurement import Measurement
from ..request import Request
from .decoding import is_text, read_lines
from .esri import is_esri, read_esri
from .parsing import parse_table

__all__ = ["is_text", "read_text"]


def read_text(request: Request) -> Measurement:
    lines, notices = read_lines(request.path)
    if is_esri(lines):
        return read_esri(lines, request)
    return interpret(parse_table(lines, request.decimal, notices), request)
