"""A table of numbers, and what its headings say about each column."""

import re
from dataclasses import dataclass, field, replace
from typing import Self

from jaxfields.numerics.notices import Notice

from ..header import Header
from ..measurement import Floats
from ..units import is_unit, length_unit, tidy_unit
from .dates import Times

_BRACKETED_UNIT = re.compile(r"(.*?)[\s_]*[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_IN = r"[\s_](?i:in|en|em|w|v|в)[\s_]+"
_NAMED_UNIT = re.compile(rf"(.+?)(?:{_IN}|\s*/\s*)(\S+)")  # "x in µm" and "x / µm"
# An axis is still that axis in a unit that is not known, and with its unit run on, as in "xµm".
_AXIS_IN_UNIT = re.compile(rf"([xyzXYZ])(?:{_IN}|(?=[nuµμmck]m$))(.+)")
_TRAILING_WORD = re.compile(r"(.+?)[\s_/,]+([^\W_]+)")
_COORDINATE = (
    r"(?:pos|posi[tcçz]\w*|[ck]o[oö]rd\w*|axis|achse|axe|eje|asse|values?|wert|utm|location|distance|points?"
    r"|координата|ось|坐标|座標|좌표|位置|轴|軸)"
)
_AXIS = re.compile(rf"{_COORDINATE}[\W_]*([xyz])|([xyz])[\W_]*{_COORDINATE}")
_ANGLES = {
    quantity: re.compile(rf"(?:decimal|gps|geo\w*)?[\W_]*(?:{names})(?:[\W_]+(?:dd|deg\w*|wgs\w*|[en]))?")
    for quantity, names in {
        "longitude": "lon|long|lng|longitud(?:e|ine)?|längengrad|долгота|经度|経度",
        "latitude": "lat|latitud(?:e|ine)?|breitengrad|широта|纬度|緯度",
    }.items()
}


@dataclass(frozen=True)
class Column:
    """A column's heading, taken apart: ``"Height (um)"`` is the quantity ``"height"`` in µm."""

    name: str = ""
    quantity: str = ""
    unit: str | None = None

    @classmethod
    def from_heading(cls, name: str, unit_below: str = "") -> Self:
        quantity, unit = name, unit_below.strip("()[]- ")
        match = _BRACKETED_UNIT.fullmatch(name) or _AXIS_IN_UNIT.fullmatch(name)
        if not match and (named := _NAMED_UNIT.fullmatch(name)) and is_unit(named[2]):
            match = named
        if not match and (trailing := _TRAILING_WORD.fullmatch(name)) and length_unit(trailing[2]):
            match = trailing
        if match:
            quantity, unit = match[1].casefold().removesuffix(" in"), unit or match[2]
        if axis := _AXIS.fullmatch(quantity.casefold()):  # "X position" is x.
            quantity = axis[1] or axis[2]
        angles = (angle for angle, names in _ANGLES.items() if names.fullmatch(quantity.casefold()))
        return cls(name, next(angles, quantity.casefold()), tidy_unit(unit))


@dataclass(frozen=True)
class Table:
    """Numbers of shape (rows, columns), with the header that stood above them and the date of each row."""

    numbers: Floats
    columns: tuple[Column, ...]
    header: Header = field(default_factory=lambda: Header([]))
    notices: tuple[Notice, ...] = ()
    times: Times | None = None

    @classmethod
    def unnamed(cls, numbers: Floats) -> Self:
        return cls(numbers, (Column(),) * numbers.shape[1])

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def find(self, *quantities: str) -> int | None:
        """The first column that holds one of the quantities."""
        return next((index for index, column in enumerate(self.columns) if column.quantity in quantities), None)

    def label(self, index: int) -> str:
        """A column as a message calls it."""
        name = self.columns[index].name
        return f"column {name!r}" if name else f"column {index}"

    def noting(self, kind: str, text: str) -> Self:
        return replace(self, notices=(*self.notices, Notice(kind, text)))
