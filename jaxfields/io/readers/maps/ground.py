"""The size of a map's cells on the ground, on any projection and any planet."""

import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfields.io.extras import MAPS, install_command, installed
from jaxfields.io.georeference import Affine, Georeference
from jaxfields.numerics.ellipsoids import EARTH, Body
from jaxfields.numerics.notices import Notice

from ..measurement import Floats, Scale, shear
from ..request import ReadRequest, Unreadable
from ..units import METRES, length_unit

if TYPE_CHECKING:
    from pyproj import CRS

# UTM and national grids stay within this of the ground, so their cells keep the round size that the file states.
_NEGLIGIBLE_STRETCH = 0.005
# In the size of a cell, from the centre to an edge. A tile of 1° stays under it up to latitude 80°.
_MOST_DISTORTION = 0.05
_LARGEST_LIKELY_DEGREES = 0.01  # about 1 km; as metres it would be a cell of 1 cm
_WKT_UNIT = re.compile(r'UNIT\["([^"]+)|^Units\s+(\w+)', re.MULTILINE)
_WKT_VERTICAL = re.compile(r"VERT_?CS\[|VERTCRS\[")
_WKT_ELLIPSOID = re.compile(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",\s*([\d.]+),\s*([\d.]+)')
_WKT_GEOGRAPHIC = re.compile(r'(COMPD_CS\["[^"]*",\s*)?GEOGC|Projection\s+GEOGRAPHIC')
_WKT_UTM = re.compile(r"(?<![A-Za-z])UTM(?![A-Za-z])")


def from_wkt(transform: Affine, shape: Sequence[int], wkt: str = "") -> Scale:
    """The scale of a raster whose reference system is this well-known text, or is unknown."""
    if wkt and installed(*MAPS):
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        try:
            return from_crs(transform, shape, CRS.from_wkt(wkt))
        except CRSError:
            pass  # Old ArcInfo files hold keywords, and some programs write only part of the text.
    horizontal, *vertical = _WKT_VERTICAL.split(wkt)
    if _WKT_GEOGRAPHIC.match(horizontal):
        radius, inverse = map(float, match.groups()) if (match := _WKT_ELLIPSOID.search(horizontal)) else (0, 0)
        body = Body(radius, radius - radius / (inverse or math.inf)) if radius else EARTH
        scale = in_degrees(transform, shape, body)
    elif wkt:
        is_true_to_scale = _WKT_UTM.search(horizontal) or horizontal.startswith("LOCAL_CS")
        scale = (in_map_units if is_true_to_scale else unprojected)(transform, _last_unit(horizontal))
    else:
        scale, (a, _, west, _, _, north) = in_map_units(transform, None), transform
        if could_be_degrees(a, west, north):
            text = "The cells may be in degrees, which would distort directions; a .prj file would settle it."
            scale = scale.noting("map-units", text)
    return scale._replace(value_unit=_last_unit("".join(vertical)))


def could_be_degrees(step: float, x: float, y: float) -> bool:
    """Whether a grid with no stated unit has small cells, far from the origin and at a possible latitude."""
    return abs(step) < _LARGEST_LIKELY_DEGREES and 1 < abs(x) <= 360 and abs(y) <= 90


def _last_unit(wkt: str) -> str | None:
    units = _WKT_UNIT.findall(wkt)
    return length_unit("".join(units[-1])) if units else None


def from_crs(transform: Affine, shape: Sequence[int], crs: "CRS") -> Scale:
    """The scale of a raster in a reference system that PROJ knows."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    flat = crs.sub_crs_list[0] if crs.is_compound else crs
    flat = (flat.source_crs or flat) if flat.is_bound else flat  # A shift of datum moves a map, but keeps its size.
    factor, geodetic, ellipsoid = flat.axis_info[0].unit_conversion_factor, flat.geodetic_crs, flat.ellipsoid
    unit = next((name for name, metres in METRES.items() if math.isclose(metres, factor, rel_tol=1e-5)), None)
    if geodetic is None or ellipsoid is None:
        scale = in_map_units(transform, unit if flat.axis_info[0].unit_name != "unknown" else None)
    elif flat.is_geographic:
        body = Body(ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre)
        scale = in_degrees(transform, shape, body, math.degrees(factor))
    else:

        def to_degrees(x: Floats, y: Floats) -> tuple[Floats, Floats]:
            inverse = Transformer.from_crs(flat, geodetic, always_xy=True)
            axis = (inverse.target_crs or geodetic).axis_info[0]
            first, second = np.degrees(np.multiply(inverse.transform(x, y), axis.unit_conversion_factor))
            # always_xy leaves latitude first on planets whose longitudes run west.
            return (second, first) if axis.direction == "north" else (first, second)

        try:
            scale = _on_ground(
                transform, shape, Body(ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre), to_degrees
            )
        except ProjError:
            scale = Scale()
        scale = _in_unit_of_map(scale, transform, unit)
    heights = next((axis.unit_name for axis in crs.axis_info if axis.direction in ("up", "down")), None)
    down, across = scale.spacing or (1.0, 1.0)
    place = Georeference(crs.to_wkt(), transform, (float(down), float(across)))
    return scale._replace(value_unit=length_unit(heights), georeference=place)


def _in_unit_of_map(ground: Scale, transform: Affine, unit: str | None) -> Scale:
    """Distances on the ground in the map's own unit, which the heights are likely to share."""
    stated = in_map_units(transform, unit)
    if ground.spacing is None or stated.spacing is None:
        text = "The map's centre has no place on the ground in its projection, so the spacing is in map units."
        return stated.noting("map-units", text)
    spacing = np.divide(ground.spacing, METRES[unit or "m"])
    if unit and np.allclose(spacing, stated.spacing, rtol=_NEGLIGIBLE_STRETCH, atol=0):
        return stated._replace(notices=ground.notices)
    cells = " × ".join(f"{step:.6g}" for step in stated.spacing)
    text = f"The projection distorts: cells of {cells} on the map were measured on the ground, at the centre."
    return Scale(spacing.tolist(), unit or "m", ground.notices).noting("ground-distance", text)


def in_degrees(transform: Affine, shape: Sequence[int], body: Body = EARTH, degrees_per_unit: float = 1.0) -> Scale:
    """The scale of a raster whose x is longitude and whose y is latitude."""
    *_, d, e, f = transform
    latitude = degrees_per_unit * (d * shape[1] / 2 + e * shape[0] / 2 + f)
    if not abs(latitude) < 90:
        text = f"The map claims to be in degrees, but its centre is at latitude {latitude:g}; the spacing is as stated."
        return in_map_units(transform, None).noting("map-units", text)
    scale = _on_ground(transform, shape, body, lambda x, y: (degrees_per_unit * x, degrees_per_unit * y))
    return scale._replace(notices=(degrees_notice(latitude), *scale.notices))


def degrees_notice(latitude: float) -> Notice:
    text = f"Degrees were converted to metres on the ground at the central latitude, {latitude:.2f}°."
    return Notice("ground-distance", text)


def in_map_units(transform: Affine, unit: str | None) -> Scale:
    a, b, _, d, e, _ = transform
    return Scale((math.hypot(b, e), math.hypot(a, d)), unit, shear(np.array([b, e]), np.array([a, d])))


def unprojected(transform: Affine, unit: str | None) -> Scale:
    """Map units, where the projection cannot be undone."""
    advice = "" if installed(*MAPS) else f"; for distances on the ground, {install_command('rasterio')}"
    text = f"The spacing is in map units, which the projection may distort{advice}."
    return in_map_units(transform, unit).noting("map-units", text)


def _on_ground(
    transform: Affine, shape: Sequence[int], body: Body, to_degrees: Callable[[Floats, Floats], tuple[Floats, Floats]]
) -> Scale:
    """The steps in metres across the central cell, compared with those in the middle of each edge."""
    a, b, c, d, e, f = transform
    cells = 0.5 + np.subtract(shape, 1) * np.array([[0.5, 0.5], [0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]])
    reach = np.array([[[-0.5, 0], [0.5, 0]], [[0, -0.5], [0, 0.5]]])
    row, column = np.moveaxis(cells[:, None, None] + reach, -1, 0)  # (cell, axis, end)
    with np.errstate(all="ignore"):  # The edge of a map of the world may lie off the planet.
        ends = body.positions(*to_degrees(a * column + b * row + c, d * column + e * row + f))
        steps = ends[:, :, 1] - ends[:, :, 0]
        lengths = np.linalg.norm(steps, axis=-1)
        change = np.abs(lengths / lengths[0] - 1)
    if not np.isfinite(change[0]).all():
        return Scale()
    scale = Scale(lengths[0].tolist(), "m", shear(*steps[0]))
    if (most := change[np.isfinite(change)].max()) > _MOST_DISTORTION:
        text = f"Cells at the edges differ in size from the central one by up to {most:.0%}; analyse a smaller region."
        scale = scale.noting("map-distortion", text)
    return scale


def projection_beside(request: ReadRequest) -> str:
    """The text of the .prj file beside a raster, if there is one."""
    sidecar = request.beside(".prj")
    return sidecar.read_text("utf-8-sig", errors="replace").strip() if sidecar else ""


def from_world_file(request: ReadRequest, shape: Sequence[int]) -> Scale | None:
    """The scale of a picture that a world file (.tfw, .pgw, .jgw, .wld) puts on a map."""
    suffix = request.path.suffix.lower()
    sidecar = request.beside(f".{suffix[1:2]}{suffix[-1:]}w", f".{suffix[1:]}w", ".wld")
    if sidecar is None:
        return None
    try:
        a, d, b, e, x, y = map(float, sidecar.read_text("utf-8-sig").replace(",", ".").split())
    except ValueError:
        raise Unreadable(
            "malformed-file", f"the world file beside it, {sidecar.name}, does not hold six numbers"
        ) from None
    # A world file gives the centre of the first cell.
    return from_wkt((a, b, x - (a + b) / 2, d, e, y - (d + e) / 2), shape, projection_beside(request))
