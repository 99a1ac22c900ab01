"""What GeoTIFF and GDAL tags add to a TIFF page: ground distances, nodata and a scale for the values."""

from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from .measurement import Floats, Scale
from .request import Unreadable
from .units import degrees_notice, metres_per_degree, tidy_unit

_GEOGRAPHIC = 2
# Codes of the EPSG register.
_DEGREES_PER_ANGULAR_UNIT = {9101: 180 / np.pi, 9102: 1.0, 9103: 1 / 60, 9104: 1 / 3600, 9105: 0.9, 9122: 1.0}
_LINEAR_UNITS = {9001: "m", 9002: "ft", 9003: "ft", 9036: "km"}
_DEGREE = 9102
_WEB_MERCATOR = 3857


def is_nodata(stored: NDArray, page: Any) -> NDArray[np.bool_]:
    """True where a stored sample is the page's nodata value."""
    text = page.tags.valueof("GDAL_NODATA", "").strip()
    nodata = float(text.replace(",", ".")) if text else np.nan
    if stored.dtype.kind != "f":
        return stored == nodata
    # The tag is decimal text, so the extreme float that many programs use comes back rounded.
    extreme = np.finfo(stored.dtype).max
    if abs(nodata) >= 0.999 * float(extreme):
        return np.sign(nodata).astype(stored.dtype) * stored >= 0.999 * extreme
    return stored == stored.dtype.type(nodata)


def rescale(values: Floats, page: Any, band: int) -> tuple[Floats, str | None]:
    """The values with GDAL's scale and offset for the band applied, and their unit."""
    metadata = page.tags.valueof("GDAL_METADATA")
    items = ElementTree.fromstring(metadata) if metadata else ()
    roles = {item.get("role"): item.text for item in items if item.get("sample") == str(band)}
    if "scale" in roles or "offset" in roles:
        values = values * float(roles.get("scale") or 1) + float(roles.get("offset") or 0)
    return values, tidy_unit(roles.get("unittype"))


def scale(page: Any) -> Scale | None:
    """The ground distances between rows and between columns, or None if the page is not on a map."""
    transform = _pixel_to_map(page)
    if transform is None:
        return None
    keys = page.geotiff_tags or {}
    steps = transform[:, :2]
    if keys.get("GTModelTypeGeoKey") != _GEOGRAPHIC:
        if keys.get("ProjectedCSTypeGeoKey") == _WEB_MERCATOR:
            return Scale(_lengths(steps), "m", ("Web Mercator stretches distances by 1 / cos(latitude).",))
        return Scale(_lengths(steps), _LINEAR_UNITS.get(keys.get("ProjLinearUnitsGeoKey", 0)))

    degrees = _DEGREES_PER_ANGULAR_UNIT.get(keys.get("GeogAngularUnitsGeoKey", _DEGREE))
    if degrees is None:
        raise Unreadable(f"its angular unit, code {keys['GeogAngularUnitsGeoKey']}, is unknown")
    latitude = degrees * float(transform[1] @ (page.imagewidth / 2, page.imagelength / 2, 1))
    if not abs(latitude) < 90:
        raise Unreadable(f"it claims to be in degrees, but its centre is at latitude {latitude:g}")
    north, east = metres_per_degree(latitude)
    return Scale(_lengths(degrees * steps * [[east], [north]]), "m", (degrees_notice(latitude),))


def _pixel_to_map(page: Any) -> Floats | None:
    """The (2, 3) affine map from (column, row, 1) to (east, north)."""
    if (matrix := page.tags.valueof("ModelTransformationTag")) is not None:
        return np.reshape(matrix, (4, 4))[:2, [0, 1, 3]]
    if (pixel := page.tags.valueof("ModelPixelScaleTag")) is None:
        return None
    column, row, _, east, north = page.tags.valueof("ModelTiepointTag", (0.0,) * 6)[:5]
    return np.array([[pixel[0], 0, east - column * pixel[0]], [0, -pixel[1], north + row * pixel[1]]])


def _lengths(steps: Floats) -> tuple[float, float]:
    between_columns, between_rows = np.hypot(*steps)
    return between_rows, between_columns
