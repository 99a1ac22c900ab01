"""TIFF pages, bands and stacks, through tifffile."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxfields.io.extras import MAPS, installed, require
from jaxfields.numerics.notices import Notice

from ..instruments import library, park
from ..integrity import check_picture_ends, check_zlib
from ..maps import geotiff, raster
from ..maps.ground import from_world_file
from ..measurement import Measurement, Scale, as_floats, on_grid
from ..request import ReadRequest, Unreadable, check_size, choose
from .colour import INVERTED_NOTICE, LOSSY_NOTICE, flatten
from .resolution import calibrated, tiff_scale

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG_COMPRESSIONS = (6, 7)
_DEFLATE_COMPRESSIONS = (8, 32946)
_MARKED_COMPRESSIONS = (7, 33003, 33005, 34712)  # JPEG and JPEG 2000
_ALPHA_SAMPLES = (1, 2)
# tifffile's names for a stack in depth, and for an array saved with no meaning given to its first axis.
_VOLUME_AXES = ("ZYX", "QYX")


def read_tiff(request: ReadRequest) -> Measurement:
    import tifffile

    with _logged_damage_raised(), tifffile.TiffFile(request.path) as file:
        if park.is_park(file.pages.first):
            choose("image", [""], request.select)
            return park.read_park(file.pages.first)
        pages = [page.aspage() for page in file.pages]
        if maker := library.maker_of_tiff(pages):
            check_size([sum(page.size for page in pages)])  # The library decodes every page.
            return library.read_embedded(request, *maker)
        images = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages[:1]
        if request.select is None and len(file.series) == 1 and file.series[0].axes in _VOLUME_AXES:
            return _read_volume(file, images, request)

        planes = [(number, band) for number, page in enumerate(images) for band in _bands(page)]
        kind = "band" if len(images) == 1 and len(planes) > 1 else "page"
        mixed = 1 < len(images) < len(planes)
        names = [f"page {number} band {band or 0}" if mixed else "" for number, band in planes]
        if file.is_ome and len(file.series) == len(planes):
            names = [series.name for series in file.series]
        elif kind == "band":
            described = geotiff.band_names(images[0])
            names = [described.get(str(band), "") for _, band in planes]
        number, band = planes[choose(kind, names, request.select)]
        masks = [page for page in pages if page.is_mask and not page.is_reduced] if len(images) == 1 else []
        return _read_plane(file, images[number], band, masks, request)


@contextmanager
def _logged_damage_raised() -> Iterator[None]:
    """tifffile logs damage and carries on with what is left. Raise it instead, and keep stderr quiet."""
    logger, thread, damage = logging.getLogger("tifffile"), threading.get_ident(), []

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            damage.append(record.getMessage())
        return record.thread != thread

    logger.addFilter(intercept)
    try:
        yield
    except IndexError as error:
        raise Unreadable("damaged-file", "the TIFF file is truncated or damaged (it has no readable page)") from error
    finally:
        logger.removeFilter(intercept)
    if damage:
        raise Unreadable("damaged-file", f"the TIFF file is truncated or damaged ({damage[0][:160]})")


def _bands(page: "TiffPage") -> list[int | None]:
    """The samples that are separate quantities, or [None] if together they make one picture."""
    has_alpha = any(sample in _ALPHA_SAMPLES for sample in page.extrasamples)
    if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) or page.samplesperpixel - has_alpha == 1:
        return [None]
    return list(range(page.samplesperpixel))


def _read_volume(file: "TiffFile", pages: list["TiffPage"], request: ReadRequest) -> Measurement:
    stack = file.series[0]
    check_size(stack.shape)
    for page in pages:
        _check_decodable(page)
        _check_segments(page)
    stored = stack.asarray()
    values = np.where(geotiff.nodata_cells(stored, pages[0]), np.nan, as_floats(stored))
    values, scale = calibrated(values, _scale(file, pages[0], request), file)
    scale = scale.noting("layout", f"The {len(values)} pages were read as one volume; select reads a single page.")
    if scale.spacing is not None and len(scale.spacing) == 2:
        text = "The file gives no distance between pages, so it was taken to equal that between rows."
        scale = scale._replace(spacing=(scale.spacing[0], *scale.spacing)).noting("assumed-spacing", text)
    return on_grid(values, scale)


def _read_plane(
    file: "TiffFile", page: "TiffPage", band: int | None, masks: list["TiffPage"], request: ReadRequest
) -> Measurement:
    is_picture = band is None  # Its few channels become one value; bands are all decoded to get one.
    check_size([size for axis, size in zip(page.axes, page.shape, strict=True) if axis != "S" or not is_picture])
    _check_whole(page)
    _check_segments(page)
    factor, offset, value_unit = geotiff.scaling(page, band or 0)
    notices: list[Notice] = []
    if page.photometric == _BLACK_IS_ZERO and _is_for_gdal(page, request):
        values, scale = raster.read_band(request, "GTiff", band or 0, (factor, offset))
    else:
        values, notices = _read_pixels(page, band, masks)
        scale = _scale(file, page, request)
        values = values if (factor, offset) == (1, 0) else factor * values + offset
        values, scale = calibrated(values, scale._replace(value_unit=value_unit or scale.value_unit), file)
    scale = geotiff.with_stated_unit(scale, page)
    notices += geotiff.remove_unwritten(values, page, band or 0)
    if page.compression in _JPEG_COMPRESSIONS or geotiff.is_lossy(page):
        notices.append(LOSSY_NOTICE)
    if page.photometric == _WHITE_IS_ZERO:
        notices.append(INVERTED_NOTICE)
    if page.tags.valueof("Orientation", 1) != 1:
        text = "The orientation tag was not applied, so viewers may show this image turned."
        notices.append(Notice("orientation", text))
    return on_grid(values, scale._replace(spacing=scale.spacing and scale.spacing[-2:]), notices=notices)


def _is_for_gdal(page: "TiffPage", request: ReadRequest) -> bool:
    """GDAL reads the first page of a map. Without it, tifffile and the tags still give most of the answer."""
    return page.index == 0 and geotiff.is_map(page, request) and installed(*MAPS)


def _scale(file: "TiffFile", page: "TiffPage", request: ReadRequest) -> Scale:
    """The spacing, from the most specific metadata that the file has."""
    on_map = raster.read_scale(request, "GTiff") if _is_for_gdal(page, request) else geotiff.scale(page)
    return on_map or from_world_file(request, (page.imagelength, page.imagewidth)) or tiff_scale(file, page)


def _read_pixels(page: "TiffPage", band: int | None, masks: list["TiffPage"]) -> tuple[NDArray, list[Notice]]:
    _check_decodable(page)
    stored = page.asarray()
    stored = np.moveaxis(stored, page.axes.index("S"), -1) if "S" in page.axes else stored[..., None]
    if band is not None:
        stored = stored[..., band : band + 1]
    values, notices = flatten(_as_channels(stored, page))
    values[geotiff.nodata_cells(stored, page).all(axis=-1)] = np.nan
    for mask in masks:
        if mask.shape == values.shape:
            _check_decodable(mask)
            values[mask.asarray() == 0] = np.nan
    return values, notices + geotiff.unread_masks(stored, page)


def _check_whole(page: "TiffPage") -> None:
    ends = (start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size:
        raise Unreadable("damaged-file", "the file is truncated: it ends before its pixels do")


def _check_segments(page: "TiffPage") -> None:
    if page.compression not in (*_DEFLATE_COMPRESSIONS, *_MARKED_COMPRESSIONS):
        return
    # Decoders stop once they have a segment's pixels, short of its checksum or end marker.
    file = page.parent.filehandle
    for start, size in zip(page.dataoffsets, page.databytecounts, strict=True):
        file.seek(start)
        segment = file.read(size)
        if segment and page.compression in _DEFLATE_COMPRESSIONS:
            check_zlib(segment, "TIFF")
        elif segment:
            check_picture_ends(segment, "TIFF", must_start=True)


def _check_decodable(page: "TiffPage") -> None:
    from tifffile import TIFF

    _check_whole(page)
    if page.compression not in TIFF.DECOMPRESSORS or page.predictor not in TIFF.UNPREDICTORS:
        if geotiff.has_map_tags(page) and page.index == 0 and not installed("imagecodecs"):
            require("This GeoTIFF's compression", *MAPS)  # which also gives its masks and distances on the ground
        require("This TIFF's compression", "imagecodecs")
        raise Unreadable(
            "unsupported-file", f"its TIFF compression, number {int(page.compression)}, is not one that can be read"
        )
    if page.bitspersample not in (1, 8, 16, 32, 64, 128):
        require("This TIFF's bit depth", "imagecodecs")


def _as_channels(stored: NDArray, page: "TiffPage") -> NDArray:
    """Samples (..., n) as grey or RGB, followed by alpha if there is one."""
    decoded_to_rgb = page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS
    if page.photometric == _RGB or decoded_to_rgb:
        has_alpha = page.extrasamples and page.extrasamples[0] in _ALPHA_SAMPLES
        return stored[..., : 4 if has_alpha else 3]
    if page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO):
        return stored
    if page.photometric != _PALETTE:
        name = getattr(page.photometric, "name", page.photometric)
        raise Unreadable("unsupported-file", f"its colour space, {name}, cannot be read; save it as grey or RGB")
    if page.parent.is_imagej or page.colormap is None:  # In ImageJ the palette is only for display.
        return stored
    palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
    return np.concatenate([palette[stored[..., 0].astype(np.intp)], stored[..., 1:]], axis=-1)
