"""TIFF pages, bands and stacks, through tifffile."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from . import geotiff, park
from .colour import INVERTED_NOTICE, LOSSY_NOTICE, flatten
from .measurement import UNSCALED, Measurement, Scale, as_floats, on_grid
from .request import Request, Unreadable, check_size, choose, require
from .units import length_ratio, length_unit

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG_COMPRESSIONS = (6, 7)
_ALPHA_SAMPLES = (1, 2)
_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
_SCREEN_RESOLUTIONS = (1, 72, 96)
# tifffile's names for a stack in depth, and for an array saved with no meaning given to its first axis.
_VOLUME_AXES = ("ZYX", "QYX")


def read_tiff(request: Request) -> Measurement:
    import tifffile

    with _logged_damage_raised(), tifffile.TiffFile(request.path) as file:
        if park.is_park(file.pages.first):
            choose("image", [""], request.select)
            return park.read_park(file.pages.first)
        pages = [page.aspage() for page in file.pages]
        images = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages[:1]
        if request.select is None and len(file.series) == 1 and file.series[0].axes in _VOLUME_AXES:
            return _read_volume(file, images)

        planes = [(number, band) for number, page in enumerate(images) for band in _bands(page)]
        kind = "band" if len(images) == 1 and len(planes) > 1 else "page"
        mixed = 1 < len(images) < len(planes)
        names = [f"page {number} band {band or 0}" if mixed else "" for number, band in planes]
        number, band = planes[choose(kind, names, request.select)]
        masks = [page for page in pages if page.is_mask and not page.is_reduced] if len(images) == 1 else []
        return _read_plane(file, images[number], band, masks)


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
        raise ValueError("it has no readable page") from error
    finally:
        logger.removeFilter(intercept)
    if damage:
        raise ValueError(damage[0])


def _bands(page: Any) -> list[int | None]:
    """The samples that are separate quantities, or [None] if together they make one picture."""
    has_alpha = any(sample in _ALPHA_SAMPLES for sample in page.extrasamples)
    if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) or page.samplesperpixel - has_alpha == 1:
        return [None]
    return list(range(page.samplesperpixel))


def _read_volume(file: Any, pages: list[Any]) -> Measurement:
    stack = file.series[0]
    check_size(stack.shape)
    stored = _decode(stack, pages)
    values = np.where(geotiff.is_nodata(stored, pages[0]), np.nan, as_floats(stored))
    notice = f"The {len(values)} pages were read as one volume; select reads a single page."
    return on_grid(values, _scale(file, pages[0], ndim=3), notices=[notice])


def _read_plane(file: Any, page: Any, band: int | None, masks: list[Any]) -> Measurement:
    is_picture = band is None  # Its few channels become one value; bands are all decoded to get one.
    check_size([size for axis, size in zip(page.axes, page.shape, strict=True) if axis != "S" or not is_picture])
    stored = _decode(page, [page])
    stored = np.moveaxis(stored, page.axes.index("S"), -1) if "S" in page.axes else stored[..., None]
    if band is not None:
        stored = stored[..., band : band + 1]

    values, notices = flatten(_as_channels(stored, page))
    values[geotiff.is_nodata(stored, page).all(axis=-1)] = np.nan
    for mask in masks:
        if mask.shape == values.shape:
            values[_decode(mask, [mask]) == 0] = np.nan
    values, value_unit = geotiff.rescale(values, page, band or 0)
    if page.compression in _JPEG_COMPRESSIONS:
        notices.append(LOSSY_NOTICE)
    if page.photometric == _WHITE_IS_ZERO:
        notices.append(INVERTED_NOTICE)
    if page.tags.valueof("Orientation", 1) != 1:
        notices.append("The orientation tag was not applied, so viewers may show this image turned.")
    return on_grid(values, _scale(file, page, values.ndim), value_unit=value_unit, notices=notices)


def _decode(source: Any, pages: list[Any]) -> NDArray:
    """The pixels of a page or a stack."""
    from tifffile import TIFF

    for page in pages:
        ends = (start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > page.parent.filehandle.size:
            raise Unreadable("the file is truncated: it ends before its pixels do")
        if page.compression not in TIFF.DECOMPRESSORS or page.predictor not in TIFF.UNPREDICTORS:
            require("imagecodecs", "This TIFF's compression")
        if page.bitspersample not in (1, 8, 16, 32, 64, 128):
            require("imagecodecs", "This TIFF's bit depth")
    return source.asarray()


def _as_channels(stored: NDArray, page: Any) -> NDArray:
    """Samples (..., n) as grey or RGB, followed by alpha if there is one."""
    decoded_to_rgb = page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS
    if page.photometric == _RGB or decoded_to_rgb:
        has_alpha = page.extrasamples and page.extrasamples[0] in _ALPHA_SAMPLES
        return stored[..., : 4 if has_alpha else 3]
    if page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO):
        return stored
    if page.photometric != _PALETTE:
        name = getattr(page.photometric, "name", page.photometric)
        raise Unreadable(f"its colour space, {name}, cannot be read; save it as grey or RGB")
    if page.parent.is_imagej:  # There the pixels are the data, and the palette is only for display.
        return stored
    palette = page.colormap.T
    palette = palette >> 8 if palette.max() > 255 else palette
    return np.concatenate([palette[stored[..., 0].astype(np.intp)], stored[..., 1:]], axis=-1)


def _scale(file: Any, page: Any, ndim: int) -> Scale:
    """The spacing, from the most specific metadata that the file has."""
    scale = geotiff.scale(page) or _ome_scale(file) or _resolution_scale(file, page)
    if scale.spacing is None or len(scale.spacing) >= ndim:
        return scale._replace(spacing=scale.spacing and scale.spacing[-ndim:])
    notice = "The file gives no distance between pages, so it was taken to equal that between rows."
    return Scale((scale.spacing[0], *scale.spacing), scale.unit, (*scale.notices, notice))


def _ome_scale(file: Any) -> Scale | None:
    images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels") if file.is_ome else []
    if len(images) != 1 or not {"PhysicalSizeX", "PhysicalSizeY"} <= images[0].attrib.keys():
        return None
    sizes = images[0].attrib
    units = {axis: length_unit(sizes.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "ZYX"}
    spacing = [
        float(sizes[f"PhysicalSize{axis}"]) * length_ratio(unit, units["X"])
        for axis, unit in units.items()
        if f"PhysicalSize{axis}" in sizes
    ]
    return Scale(spacing, units["X"])


def _resolution_scale(file: Any, page: Any) -> Scale:
    fractions = [page.tags.valueof(tag, (0, 0)) for tag in ("YResolution", "XResolution")]
    if not all(pixels and length for pixels, length in fractions):
        return UNSCALED
    spacing = [length / pixels for pixels, length in fractions]
    imagej = file.imagej_metadata or {}
    if "unit" in imagej:
        depth = [float(imagej["spacing"])] if "spacing" in imagej else []
        return Scale(depth + spacing, length_unit(imagej["unit"]))
    if page.resolutionunit == _CENTIMETRE:
        return Scale(spacing, "cm")
    if page.resolutionunit == _NO_UNIT and spacing != [1, 1]:
        return Scale(spacing)
    if page.resolutionunit == _INCH and (dpi := round(1 / spacing[1])) not in _SCREEN_RESOLUTIONS:
        return Scale(notices=(f"The resolution of {dpi} dpi was ignored, as it usually describes a print.",))
    return UNSCALED
