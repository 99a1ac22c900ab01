"""Units of length, however they are spelled."""

METRES = {
    "pm": 1e-12,
    "Å": 1e-10,
    "nm": 1e-9,
    "µm": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "m": 1.0,
    "km": 1e3,
    "in": 0.0254,
    "ft": 0.3048,
}
_SPELLINGS = {
    **{symbol.casefold(): symbol for symbol in METRES},
    **{
        prefix + stem: symbol + "m"
        for prefix, symbol in dict(pico="p", nano="n", micro="µ", milli="m", centi="c", kilo="k").items()
        for stem in ("metre", "metres", "meter", "meters")
    },
    **dict.fromkeys(("metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("um", "micron", "microns", r"\u00b5m"), "µm"),  # ImageJ escapes the micro sign.
    **dict.fromkeys(("angstrom", "angstroms", "ångström", r"\u00c5"), "Å"),
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("foot", "feet", "us survey foot", "foot_us", "ftus", "us-ft"), "ft"),  # 2 in a million apart
    **{"нм": "nm", "мкм": "µm", "мм": "mm", "см": "cm", "м": "m", "км": "km", "mikrometer": "µm"},
    **{"纳米": "nm", "微米": "µm", "毫米": "mm", "厘米": "cm", "米": "m"},
}
# Units other than lengths that a heading or a header may name without brackets.
_OTHER_UNITS = {
    *("s", "ms", "sec", "min", "yr", "hz", "khz", "v", "mv", "na", "pa", "nn", "deg", "°", "rad"),
    *("px", "%", "a.u."),
}


def length_unit(spelling: str | None) -> str | None:
    """The symbol of a length unit however it is spelled, or None if it is not a length."""
    return _SPELLINGS.get((spelling or "").strip().casefold())


def tidy_unit(spelling: str | None) -> str | None:
    """Any unit: a length by its symbol, and another as it was written."""
    return length_unit(spelling) or (spelling or "").strip() or None


def length_ratio(unit: str | None, target: str | None) -> float:
    """How many of `target` make one `unit`; 1 if either is unknown."""
    return METRES[unit] / METRES[target] if unit and target else 1.0


def is_unit(spelling: str) -> bool:
    return bool(length_unit(spelling)) or spelling.strip().casefold() in _OTHER_UNITS
