"""Units of length, and angles on the Earth as lengths."""

import math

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
    **dict.fromkeys(("angstrom", "angstroms"), "Å"),
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("foot", "feet"), "ft"),
}

_WGS84_RADIUS = 6_378_137.0
_WGS84_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3


def length_unit(spelling: str | None) -> str | None:
    """The symbol of a length unit however it is spelled, or None if it is not a length."""
    return _SPELLINGS.get((spelling or "").strip().casefold())


def tidy_unit(spelling: str | None) -> str | None:
    """Any unit: a length by its symbol, and another as it was written."""
    return length_unit(spelling) or (spelling or "").strip() or None


def length_ratio(unit: str | None, target: str | None) -> float:
    """How many of `target` make one `unit`; 1 if either is unknown."""
    return METRES[unit] / METRES[target] if unit and target else 1.0


def metres_per_degree(latitude: float) -> tuple[float, float]:
    """The ground lengths of a degree northward and of a degree eastward, on the WGS 84 ellipsoid."""
    angle = math.radians(latitude)
    squash = 1 - _WGS84_ECCENTRICITY_SQUARED * math.sin(angle) ** 2
    meridian_radius = _WGS84_RADIUS * (1 - _WGS84_ECCENTRICITY_SQUARED) / squash**1.5
    parallel_radius = _WGS84_RADIUS * math.cos(angle) / math.sqrt(squash)
    return math.radians(meridian_radius), math.radians(parallel_radius)


def degrees_notice(latitude: float) -> str:
    return f"Degrees were converted to metres on the ground at the central latitude, {latitude:.2f}°."
