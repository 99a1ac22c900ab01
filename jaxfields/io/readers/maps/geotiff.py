"""What GeoTIFF and GDAL tags add to a TIFF page, as far as it can be had without the ``maps`` extra."""

import math
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from jaxfields.io.extras import install_command
from jaxfields.io.georeference import Affine
from jaxfields.numerics.ellipsoids import EARTH, Body
from jaxfields.numerics.notices import Notice

from ..measurement import Floats, Scale, holes, is_nodata
from ..request import ReadRequest, Unreadable
from ..units import tidy_unit
from . import ground

if TYPE_CHECKING:
    from tifffile import TiffPage

_GEOGRAPHIC = 2
_LERC = 34887
_SEPARATE_PLANES = 2
_MAP_TAGS = ("ModelPixelScaleTag", "ModelTransformationTag", "ModelTiepointTag")
# Codes of the EPSG register.
_DEGREES_PER_ANGULAR_UNIT = {9101: 180 / np.pi, 9102: 1.0, 9103: 1 / 60, 9104: 1 / 3600, 9105: 0.9, 9122: 1.0}
_LINEAR_UNITS = {9001: "m", 9002: "ft", 9003: "ft", 9036: "km"}
_DEGREE = 9102
_UTM_ZONES = {*range(32601, 32661), *range(32701, 32761), *range(26901, 26924), *range(25828, 25839)}


def is_map(page: "TiffPage", request: ReadRequest) -> bool:
    sidecars = (f"{request.path.suffix}{ending}" for ending in (".aux.xml", ".msk"))
    return has_map_tags(page) or page.compression == _LERC or bool(request.beside(*sidecars))


def has_map_tags(page: "TiffPage") -> bool:
    return any(tag in page.tags for tag in _MAP_TAGS)


def nodata_cells(stored: NDArray, page: "TiffPage") -> NDArray[np.bool_]:
    """True where a stored sample is the page's nodata value."""
    text = page.tags.valueof("GDAL_NODATA", "").strip()
    return is_nodata(stored, float(text.replace(",", ".")) if text else np.nan)


def remove_unwritten(values: Floats, page: "TiffPage", band: int) -> list[Notice]:
    """Mark as missing the tiles or strips that a sparse file leaves out, which decoders fill with 0."""
    unwritten = np.equal(page.databytecounts, 0)
    if not unwritten.any() or values.ndim != 2:
        return []
    height, width = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    tiles = unwritten.reshape(-1, math.ceil(page.imagelength / height), math.ceil(page.imagewidth / width))
    plane = tiles[band if page.planarconfig == _SEPARATE_PLANES else 0]
    cells = plane[np.ix_(np.arange(page.imagelength) // height, np.arange(page.imagewidth) // width)]
    values[cells] = np.nan
    return [holes("Cells in tiles that were never written", cells)]


def unread_masks(stored: NDArray, page: "TiffPage") -> list[Notice]:
    """LERC keeps its holes in a mask that tifffile drops."""
    if page.compression != _LERC or stored.all():
        return []
    text = f"Holes in this LERC file were read as 0; give 0 as nodata, or {install_command('rasterio')}."
    return [Notice("possible-nodata", text)]


def _items(page: "TiffPage") -> list[ElementTree.Element]:
    return list(ElementTree.fromstring(page.tags.valueof("GDAL_METADATA") or "<none/>"))


def band_names(page: "TiffPage") -> dict[str | None, str]:
    """By the number of the band, as text."""
    return {item.get("sample"): item.text or "" for item in _items(page) if item.get("role") == "description"}


def is_lossy(page: "TiffPage") -> bool:
    """LERC, WebP and JPEG XL may be either, and GDAL notes which."""
    notes = {item.get("name"): item.text or "" for item in _items(page)}
    return notes.get("COMPRESSION_REVERSIBILITY") == "LOSSY" or float(notes.get("MAX_Z_ERROR") or 0) > 0


def scaling(page: "TiffPage", band: int) -> tuple[float, float, str | None]:
    """GDAL's factor and offset for the values of a band, and their unit."""
    roles = {item.get("role"): item.text for item in _items(page) if item.get("sample") == str(band)}
    return float(roles.get("scale") or 1), float(roles.get("offset") or 0), tidy_unit(roles.get("unittype"))


def scale(page: "TiffPage") -> Scale | None:
    """The distances between rows and between columns, or None if the page is not on a map."""
    transform, shape = _transform(page), (page.imagelength, page.imagewidth)
    if transform is None:
        return None
    keys = page.geotiff_tags or {}
    citations = (str(text) for key, text in keys.items() if key.endswith("CitationGeoKey"))
    if wkt := next(filter(None, (text.partition("ESRI PE String = ")[2] for text in citations)), None):
        return ground.from_wkt(transform, shape, wkt)
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        degrees = _DEGREES_PER_ANGULAR_UNIT.get(keys.get("GeogAngularUnitsGeoKey", _DEGREE))
        if degrees is None:
            raise Unreadable("unsupported-file", f"its angular unit, code {keys['GeogAngularUnitsGeoKey']}, is unknown")
        radius = keys.get("GeogSemiMajorAxisGeoKey", EARTH.radius)
        # Flattening changes a distance by under 1%, on Mars as on the Earth, so a sphere will do for another body.
        body = EARTH if math.isclose(radius, EARTH.radius, rel_tol=1e-3) else Body(radius, radius)
        return ground.in_degrees(transform, shape, body, degrees)
    code, unit = keys.get("ProjectedCSTypeGeoKey"), _LINEAR_UNITS.get(keys.get("ProjLinearUnitsGeoKey", 0))
    if code in _UTM_ZONES:
        return ground.in_map_units(transform, unit or "m")
    return ground.unprojected(transform, unit) if keys.get("GTModelTypeGeoKey") else ground.from_wkt(transform, shape)


def with_stated_unit(found: Scale, page: "TiffPage") -> Scale:
    """GDAL calls the unit metres, whatever the tags say, when they name no projection."""
    if found.georeference is None or not found.georeference.crs.startswith("ENGCRS"):
        return found
    unit = _LINEAR_UNITS.get((page.geotiff_tags or {}).get("ProjLinearUnitsGeoKey", 0), found.unit)
    return found if unit == found.unit else found._replace(unit=unit, georeference=None)


def _transform(page: "TiffPage") -> Affine | None:
    if (matrix := page.tags.valueof("ModelTransformationTag")) is not None:
        a, b, _, c, d, e, _, f = np.ravel(matrix)[:8].tolist()
        return a, b, c, d, e, f
    if (pixel := page.tags.valueof("ModelPixelScaleTag")) is None:
        return None
    column, row, _, east, north = page.tags.valueof("ModelTiepointTag", (0.0,) * 6)[:5]
    return pixel[0], 0, east - column * pixel[0], 0, -pixel[1], north + row * pixel[1]
