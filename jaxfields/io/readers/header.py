"""What a header says about the size, the units and the missing values of the numbers that it describes.

A line that seems to state one of these is either used or quoted in a notice.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfields.numerics.notices import Notice

from .measurement import Floats, Scale, is_nodata
from .request import Unreadable
from .units import is_unit, length_ratio, length_unit, tidy_unit

# "Resolution", "size" and a bare "step" mean too many things to be taken for a spacing; they get a notice.
_STEP = "(pixel|voxel|cell|grid|step) ?size|(pixel |grid |point |lateral )?spacing|pixel pitch|sampling (interval|step)"
# What each key means. Keys are in lower case, with single spaces between words. The foreign words are those of
# Gwyddion's translations; the rest are SPIP's, Nova's, Keyence's, WSxM's, Bruker's and the usual ones of scripts.
_KEYS = {
    "channel": "channel( name)?|kan[aá]l|canale?|канал|チャネル|채널|通道",
    "columns": "w|nx|x ?(pixels|res|points)|horizontal|samps/line",
    "rows": "h|ny|y ?(pixels|res|points)|vertical|number of lines",
    "width": "(scan |image )?width|x ?(length|range|real|extent)|(length|range) x|scan size x|x amplitude"
    "|breite|largeur|anchura|ancho|larghezza|largura|šířka|ширина|幅|폭|宽度",
    "height": "(scan |image )?height|y ?(length|range|real|extent)|(length|range) y|scan size y|y amplitude"
    "|höhe|hauteur|altura|alto|altezza|výška|высота|高さ|높이|高度",
    "extent": "scan (size|range)|field of view",
    "dx": f"dx|delta x|scale x|pixel width|x ?({_STEP}|step)|({_STEP}|step) x",
    "dy": f"dy|delta y|scale y|pixel height|y ?({_STEP}|step)|({_STEP}|step) y",
    "dz": "dz|delta z|z (spacing|step)|(spacing|step) z|slice spacing",
    "step": f"{_STEP}|xy (calibration|justierung)|pixelgrö(ss|ß)e|pixelabstand|schrittweite"
    "|taille d[eu]s? pixels?|tamaño del? p[ií]xel|размер пикселя|像素(尺寸|大小)",
    "lateral unit": "(lateral|xy?|length) ?units?|units? xy?",
    "y unit": "y ?units?|units? y",
    "value unit": "(value|data|z|height) ?units?|units? (data|z)|einheiten|unités( des valeurs)?|unità valore"
    "|unidades de valor|jednotky hodnot|единицы измерения|値の単位|값 단위",
    "unit": "units?|einheit|unité|unidade?|unità|单位|単位",
    "nodata": "no ?data( value)?|null|(missing|fill|invalid|bad|void|blank)( data)? ?value|fehlwert"
    "|valeur manquante|valor nulo",
    "spip": "file format",
    "nanometres": "bit2nm",
}
_MEANINGS = {meaning: re.compile(pattern) for meaning, pattern in _KEYS.items()}
_ENTRY = re.compile(r"""[#%!/\\\s",;]*([^:=,;\t"]+?)[\s"]*[:=,;\t][\s",;]*(.*?)[\s",;]*""")
_BARE_ENTRY = re.compile(r"[#%!/\s]*([^\d:=]+?)\s+([-+]?\.?\d.*?)\s*")
_KEY_UNIT = re.compile(r"(.+?)(?:\s*[(\[]([^()\[\]]*)[)\]]|(?: in |[ _/]+)(\w+))")
_NUMBER = r"[-+]?(?:\d+[.,]\d+|\d+\.?|\.\d+)(?:e[-+]?\d+)?"
_LENGTH = re.compile(rf"""({_NUMBER})[\s,;"(\[]*(?!x\b|x\d)([^\W\d]*)""", re.IGNORECASE)
_TIMES = re.compile(r"[\d\s][x×*]\s*\d|\d\s+\d|, \d")
_COUNTS = re.compile(r"""\W*h\s*=\s*(\d+)[\s,;"]+w\s*=\s*(\d+)""", re.IGNORECASE)
_ABOUT_SIZE = re.compile(
    r"spacing|step|pitch|r[eéi]solu[tcz]|pixel|cell ?size|\bd[xy]\b|extent|length|range|scale"
    r"|abstand|schritt|raster|\bpas(s?o)?\b|taille|espa[cz]|piksel|rozmiar|grootte|afstand|storlek|dimensi|\b[xy] ?size"
    r"|[^\0-\x7f]"  # A key in letters that English lacks may mean anything.
)
_ABOUT_VALUES = re.compile(
    r"\bunits?\b|^[zh] ?scale|scale (z|data)|^scale$|scaling|factor|multipl|\bbias data|z offset|add offset"
    r"|missing|no ?data|\bvoid|invalid|\bfill\b"
    r"|einheit|\bunit[éà]|unidad|faktor|facteur|fattore|échelle|\be?scala|maßstab|fehl|ungültig|manquant|mancant|\bnul"
    r"|ontbrek|assente|ausente|faltante|brak danych|saknas|^(z |height )?(gain|offset)$|^(z|height) calibration"
)
_MOST_QUOTED = 4  # lines; enough to show what was passed over, in one sentence
_LONGEST_ENTRY = 300  # characters; a longer line is a row of headings, on which the patterns would be slow


class _Entry(NamedTuple):
    line: str
    key: str
    value: str
    unit: str | None  # a length unit in the key, as in "Width (µm)"

    @property
    def lengths(self) -> list[tuple[float, str | None]]:
        """The numbers that the value starts with, as in "0.5 × 0.25 µm", each with its length unit."""
        found = _LENGTH.findall(self.value) if _LENGTH.match(self.value) else []
        found = found if _TIMES.search(self.value) else found[:1]
        # Any other word after the number, such as "ms" or "px", shows that it is not a length.
        if any(word and not length_unit(word) for _, word in found):
            return []
        shared = length_unit(found[-1][1]) if found else None
        return [(float(number.replace(",", ".")), length_unit(word) or shared or self.unit) for number, word in found]

    @property
    def may_be_size(self) -> bool:
        """A word in other letters after the number may be a unit that is not known, as may the key."""
        has_length = self.lengths or not (self.value.isascii() or self.key.isascii())
        return bool(has_length and (self.unit or _ABOUT_SIZE.search(self.key)))


class Header:
    """Lines of the form "key: value", as text files have above their numbers and HDF5 has in attributes."""

    def __init__(self, lines: Sequence[str]) -> None:
        self._lines = [line for line in lines if line.strip(' \t,;"')]
        self._all = [entry for line in self._lines for entry in _entries(line)]
        self._known: dict[str, _Entry] = {}
        for entry in self._all:
            if meaning := next((name for name, keys in _MEANINGS.items() if keys.fullmatch(entry.key)), None):
                self._known.setdefault(meaning, entry)
        self._is_guess = not {"width", "height"} <= self._known.keys() and _is_gwyddion(self._all)
        if self._is_guess:
            self._known = dict(zip(("channel", "width", "height", "value unit"), self._all, strict=True))

    def _text(self, meaning: str) -> str:
        return self._known[meaning].value if meaning in self._known else ""

    def _lengths(self, meaning: str) -> list[tuple[float, str | None]]:
        """With the unit that another line gives, where the entry has none."""
        found = self._known[meaning].lengths if meaning in self._known else []
        default = (length_unit(self._text("y unit")) if meaning in ("dy", "height") else None) or self.lateral_unit
        return [(number, unit or default) for number, unit in found]

    @property
    def channel(self) -> str:
        return self._text("channel")

    @property
    def starts_channel(self) -> bool:
        return bool({"channel", "value unit"} & self._known.keys()) or self.is_of_image

    @property
    def is_of_image(self) -> bool:
        """Whether it gives the extent of an image, so that even three columns under it are a matrix."""
        return all(any(unit for _, unit in self._lengths(side)) for side in ("width", "height"))

    @property
    def lateral_unit(self) -> str | None:
        return length_unit(self._text("lateral unit")) or ("nm" if self._is_spip else None)

    @property
    def _is_spip(self) -> bool:
        return self._text("spip") == "ASCII" and "columns" in self._known

    @property
    def value_unit(self) -> str | None:
        words = re.split(r"""[\s,;"]""", self._text("value unit") or self._text("unit"))
        return tidy_unit(words[0].strip("[]()")) or ("nm" if self._lengths("nanometres") else None)

    def applied(self, values: Floats) -> Floats:
        """The values with the header's marker as NaN, and in `value_unit`."""
        for marker, _ in self._lengths("nodata"):
            values = np.where(is_nodata(values, marker), np.nan, values)
        factors = [] if "value unit" in self._known else self._lengths("nanometres")
        return values * factors[0][0] if factors else values

    @property
    def shape(self) -> tuple[int, int] | None:
        rows, columns = self._text("rows"), self._text("columns")
        return (int(rows), int(columns)) if rows.isdecimal() and columns.isdecimal() else None

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse a matrix that is not of the size that the header states."""
        if self.shape and self.shape not in (shape, shape[::-1]):
            stated, found = (" × ".join(map(str, sizes)) for sizes in (self.shape, shape))
            cause = f"its header states {stated} values, but it holds {found}"
            if shape[0] < self.shape[0] and shape[1] == self.shape[1]:
                raise Unreadable("damaged-file", f"{cause}; it is truncated")
            raise Unreadable("malformed-file", cause)

    def scale(self, shape: tuple[int, ...]) -> Scale:
        """The spacing and the units of an array of this shape, with a notice of what was not understood."""
        steps = self._steps(shape)
        if not steps:
            return Scale(notices=self.unused(sizes=True), value_unit=self.value_unit)
        unit = steps[-1][1]
        spacing = [step * length_ratio(own, unit) for step, own in steps]
        scale = Scale(spacing, unit, self.unused(sizes=False), self.value_unit)
        if self._is_guess:
            width, height = (self._known[side].key for side in ("width", "height"))
            return scale.noting("assumed-spacing", f"The header's {width!r} and {height!r} were taken as x and y.")
        return scale

    def _steps(self, shape: tuple[int, ...]) -> list[tuple[float, str | None]]:
        """One step for each axis, rows first; or none."""
        if len(shape) == 2 and self.shape == shape[::-1] != shape:  # The file has one line for each x.
            return self._steps(shape[::-1])[::-1]
        named = [step for axis in ("dz", "dy", "dx")[-len(shape) :] for step in self._lengths(axis)[:1]]
        if len(named) == len(shape):
            return named
        if len(shared := self._lengths("step")) == len(shape):
            return shared[::-1]  # People write x first.
        if len(shared) == 1 and not named:
            return shared * len(shape)
        # One extent serves both sides only of a square: otherwise the pixels may be square, or the scan.
        extent = self._lengths("extent") * (2 if len(set(shape)) == 1 else 1)
        sides = self._lengths("width")[:1] + self._lengths("height")[:1] or extent[:2]
        # Without units, a width and a height are counts of pixels.
        if len(shape) == len(sides) == 2 and all(unit for _, unit in sides):
            return [(side / count, unit) for (side, unit), count in zip(sides[::-1], shape, strict=True)]
        return []

    def unused(self, sizes: bool) -> tuple[Notice, ...]:
        """A notice of lines that seem to bear on the values or, if `sizes`, on a spacing that was not found."""
        used = [self._known.get(meaning) for meaning in ("value unit", "unit", "lateral unit", "y unit")]
        used += [self._known["nodata"]] if self._lengths("nodata") else []
        lines = [
            entry.line
            for entry in self._all
            if entry not in used and _ABOUT_VALUES.search(entry.key) and not _is_neutral(entry)
        ]
        if sizes:
            counts = [self._known.get(meaning) for meaning in ("rows", "columns")]
            numeric = (entry for entry in self._all if entry not in counts and _LENGTH.match(entry.value))
            lines += [entry.line for entry in numeric if entry.may_be_size]
            lines += [line for line in self._lines if any(length_unit(word) for _, word in _LENGTH.findall(line))]
        quoted = [repr(line.strip('#%!/\\ \t,;"')[:60]) for line in dict.fromkeys(lines)]
        more = f" and {len(quoted) - _MOST_QUOTED} more" if len(quoted) > _MOST_QUOTED else ""
        shown = ", ".join(quoted[:_MOST_QUOTED]) + more
        text = f"The header may state a size, a unit, a scale or a missing value that was not used: {shown}."
        return (Notice("unused-header", text),) if quoted else ()


def _entries(line: str) -> list[_Entry]:
    if counts := _COUNTS.match(line):
        return [_Entry(line, "h", counts[1], None), _Entry(line, "w", counts[2], None)]
    match = (_ENTRY.fullmatch(line) or _BARE_ENTRY.fullmatch(line)) if len(line) < _LONGEST_ENTRY else None
    if not match:
        return []
    key, unit = match[1], None
    if (parts := _KEY_UNIT.fullmatch(key)) and (unit := length_unit((parts[2] or parts[3] or "").partition("/")[0])):
        key = parts[1]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[-_.]", " ", key).lower().split()
    return [_Entry(line, " ".join(words), match[2], unit)]


def _is_gwyddion(entries: list[_Entry]) -> bool:
    """In any language, Gwyddion writes just four comments: the channel, the width, the height and the unit."""
    if len(entries) != 4 or not all(entry.line.startswith("#") for entry in entries):
        return False
    return all(any(unit for _, unit in entry.lengths) for entry in entries[1:3]) and is_unit(entries[3].value)


def _is_neutral(entry: _Entry) -> bool:
    """A factor of 1, an offset of 0 or a count of no holes changes nothing; nor does a marker that is read anyway."""
    is_factor = re.search("scal|factor|multipl|gain", entry.key)
    is_amount = re.search("offset|bias|pixels|points|count", entry.key)
    numbers = [number for number, unit in entry.lengths if not unit]
    return entry.value.lower() in ("", "nan", "na") or (
        numbers == [1] if is_factor else bool(is_amount) and numbers == [0]
    )
