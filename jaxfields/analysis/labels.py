"""What labelled data say about their own axes: an xarray ``DataArray``'s coordinates, or a `Measurement`'s spacing."""

import re
from collections.abc import Sequence
from typing import TypeVar, cast

import numpy as np

from jaxfields.numerics.ellipsoids import EAST, NORTH, metres_per_degree
from jaxfields.numerics.notices import Notice, warn

Other = TypeVar("Other")
_UNEVEN = 1e-3  # of a step: coordinates that were printed with a few decimals still pass
_UNSURE = 0.01  # a step known no better than this would show in a fitted length
_MONTH, _MONTHS_DIFFER = 28, 3  # days: the shortest, and by how much months and years differ in length


def own_spacing(data: object, ndim: int | None) -> float | Sequence[float]:
    """The step along each of the last ``ndim`` axes, or 1 if the data do not say.

    Dates count in days, and degrees of latitude and longitude in metres on the ground at the middle latitude.
    """
    if hasattr(data, "dims") and hasattr(data, "coords"):
        coordinates, (north, east) = dict(_coordinates(data, ndim)), _geographic(data)
        if north not in coordinates or east not in coordinates:
            return [_step(name, coordinate) for name, coordinate in coordinates.items()]
        coordinates[east] = np.unwrap(data.coords[east], period=360)
        metres = dict(zip((north, east), metres_per_degree(float(data.coords[north].mean())), strict=True))
        return [_step(name, coordinate) * metres.get(name, 1) for name, coordinate in coordinates.items()]
    spacing = getattr(data, "spacing", None)
    return 1.0 if spacing is None else spacing[-(ndim or len(spacing)) :]


def _geographic(data: object) -> tuple[str, str]:
    """The names of the axes of latitude and of longitude, each empty if there is none."""

    def named(pattern: re.Pattern[str], most: float) -> str:
        for name, at in _coordinates(data, None):
            if at is not None and at.dtype.kind in "iuf" and np.abs(at).max() <= most:
                unit = str(getattr(data, "coords", {})[name].attrs.get("units", ""))
                if pattern.fullmatch(unit) or (pattern.fullmatch(str(name)) and unit[:3] in ("", "deg", "°")):
                    return name
        return ""

    return named(NORTH, 90), named(EAST, 720)


def is_in_degrees(data: object) -> bool:
    """Whether `own_spacing` gives metres for an image's latitude and longitude."""
    return all(_geographic(data)) and len(getattr(data, "dims", ())) == 2


def on_coordinates_of(data: object, mask: Other) -> Other:
    """If both are ``DataArray``s, the mask in the data's order of axes and of coordinates."""
    if not (hasattr(data, "dims") and hasattr(mask, "reindex_like") and hasattr(mask, "transpose")):
        return mask
    if set(getattr(mask, "dims", ())) != set(data.dims):
        raise ValueError(f"the mask must have the data's dimensions {data.dims}; got {getattr(mask, 'dims', ())}")
    placed = mask.transpose(*data.dims).reindex_like(data)
    if placed.isnull().all():
        raise ValueError("the mask has none of the data's coordinates; put it on them with interp_like")
    return cast(Other, placed)


def descending_axes(data: object, ndim: int) -> tuple[int, ...]:
    """Those of the last ``ndim`` axes, counted from the end, whose numbers or dates run downward."""
    return tuple(
        axis
        for axis, (_, at) in enumerate(_coordinates(data, ndim), start=-ndim)
        if at is not None and at.dtype.kind in "iufmM" and at[-1] < at[0] and (at[1:] <= at[:-1]).all()
    )


def _coordinates(data: object, ndim: int | None) -> list[tuple[str, np.ndarray | None]]:
    names, coordinates = getattr(data, "dims", ()), getattr(data, "coords", {})
    return [
        (name, np.asarray(coordinates[name]) if name in coordinates and len(coordinates[name]) > 1 else None)
        for name in names[-(ndim or len(names)) :]
    ]


def _step(name: str, coordinate: np.ndarray | None) -> float:
    if coordinate is None:
        return 1.0
    dated = coordinate.dtype.kind in "mM"
    if dated:
        coordinate = (coordinate - coordinate[0]) / np.timedelta64(1, "D")
    if coordinate.dtype.kind not in "iuf":
        raise ValueError(f"the coordinate {name!r} is not numeric ({coordinate.dtype}); give spacing")
    steps = np.diff(coordinate.astype(np.float64))
    last_place = float(np.spacing(np.abs(coordinate).max())) if coordinate.dtype.kind == "f" else 0.0
    step = abs(float(steps.mean()))
    if steps.min() < 0 < steps.max():
        raise ValueError(f"the coordinate {name!r} is not sorted; use sortby({name!r}), or give spacing if it wraps")
    slack = _MONTHS_DIFFER if dated and step >= _MONTH else _UNEVEN * step + 4 * last_place
    if not step > 0 or np.abs(steps - steps.mean()).max() > slack:
        raise ValueError(f"the coordinate {name!r} is not evenly spaced; give spacing, or use points=")
    # Far from the origin 0.1 comes out as 0.10000000009. The shortest decimal that rounding allows undoes that.
    doubt = last_place / len(steps) + 4 * np.spacing(step)
    step = next(short for digits in range(17) if abs((short := float(f"{step:.{digits}e}")) - step) <= doubt)
    if doubt > _UNSURE * step:
        text = f"The coordinate {name!r} is {coordinate.dtype}, which holds its step only as {step:g} ± {doubt:.1g}."
        warn(Notice("coarse-coordinate", f"{text} Give spacing."))
    return step
