"""Tables that a spreadsheet opens as they were written."""

import csv
import io
import math
from collections.abc import Iterable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_NUMBER_CHARACTERS = "0123456789.,:/-eE% "


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """CSV in which text stays text. Encode it as ``"utf-8-sig"``, since Excel needs the mark.

    Floats keep six digits, None and NaN are empty, and a list or tuple of sentences shares one cell.

    >>> print(csv_text(["file", "hurst"], [["=1+1", 1 / 3], ["007", None]]), end="")
    "file","hurst"
    "'=1+1",0.333333
    "'007",""
    """
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_cell(value) for value in row] for row in (header, *rows))
    return output.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        value = " ".join(map(str, value))
    if not isinstance(value, str) or not value:
        return value
    # A spreadsheet would run these as formulas, or turn them into numbers or dates.
    risky = value.lstrip(" ").startswith(_FORMULA_STARTS) or not value.strip(_NUMBER_CHARACTERS)
    return f"'{value}" if risky else str(value)
