"""The size of a pixel, and the calibration of its value, from the metadata of microscopes and scanners."""

import math
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from ..header import Header
from ..measurement import UNSCALED, Floats, Scale
from ..units import length_ratio, length_unit, tidy_unit

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
_SCREEN_RESOLUTIONS = (0, 1, 72, 96)
_STRAIGHT_LINE = 0  # ImageJ's number for the calibration c0 + c1·value
# tifffile's names for makers' metadata that may hold a pixel size, and that nothing here reads.
_UNREAD_METADATA = {"lsm", "stk", "fluoview", "micromanager", "nih", "scanimage", "sis", "svs", "tvips", "metaseries"}


def tiff_scale(file: "TiffFile", page: "TiffPage") -> Scale:
    if stated := _ome(file, page) or _electron_microscope(file):
        return stated
    scale = _resolution_tags(file, page)
    if scale.unit is None and (makers := sorted(page.flags & _UNREAD_METADATA)):
        return scale.noting("unused-header", f"The file's {makers[0]} metadata may state a spacing, and was not read.")
    if scale.spacing is None and not (file.is_imagej or file.is_ome or file.is_shaped):
        described = Header(page.description.splitlines()).scale((page.imagelength, page.imagewidth))
        return Scale(described.spacing, described.unit, (*scale.notices, *described.notices))
    return scale


def _ome(file: "TiffFile", page: "TiffPage") -> Scale | None:
    images = ElementTree.fromstring(file.ome_metadata or "<none/>").findall(".//{*}Pixels")
    if len(images) > 1:  # Each image has sizes of its own, and is one of tifffile's series.
        owners = [any(other and other.offset == page.offset for other in series.pages) for series in file.series]
        if len(owners) != len(images) or not any(owners):
            return Scale().noting("unused-header", "The OME metadata does not say which image this page belongs to.")
        images = [images[owners.index(True)]]
    sizes = images[0].attrib if images else {}
    axes = [axis for axis in "ZYX" if f"PhysicalSize{axis}" in sizes]
    if not axes:
        return None
    if axes[-2:] != ["Y", "X"]:
        return Scale().noting("unused-header", "The OME metadata lacks the size of a pixel along x or y.")
    steps = [float(sizes[f"PhysicalSize{axis}"]) for axis in axes]
    return _in_one_unit(steps, [sizes.get(f"PhysicalSize{axis}Unit", "µm") for axis in axes])


def _electron_microscope(file: "TiffFile") -> Scale | None:
    """FEI (Thermo Fisher) and Zeiss write a resolution tag that is for printing, and the true one elsewhere."""
    scan, zeiss = (file.fei_metadata or {}).get("Scan", {}), (file.sem_metadata or {}).get("ap_image_pixel_size", ())
    if "PixelWidth" in scan and "PixelHeight" in scan:
        return Scale((float(scan["PixelHeight"]), float(scan["PixelWidth"])), "m")
    return _in_one_unit([float(zeiss[1])] * 2, [zeiss[2]] * 2) if len(zeiss) == 3 else None


def _resolution_tags(file: "TiffFile", page: "TiffPage") -> Scale:
    fractions = [page.tags.valueof(tag, (0, 0)) for tag in ("YResolution", "XResolution")]
    if not all(pixels and length for pixels, length in fractions):
        return UNSCALED
    spacing = [length / pixels for pixels, length in fractions]
    imagej = file.imagej_metadata or {}
    if unit := imagej.get("unit"):
        steps = [float(imagej["spacing"]), *spacing] if "spacing" in imagej else spacing
        return _in_one_unit(steps, [imagej.get("zunit", unit), imagej.get("yunit", unit), unit][-len(steps) :])
    if page.resolutionunit == _CENTIMETRE:
        return Scale(spacing, "cm")
    if page.resolutionunit == _NO_UNIT and spacing != [1, 1]:
        return Scale(spacing)
    return print_resolution(1 / spacing[1], 1 / spacing[0]) if page.resolutionunit == _INCH else UNSCALED


def _in_one_unit(steps: list[float], names: list[str]) -> Scale:
    units = [length_unit(str(name)) for name in names]
    scale = Scale([step * length_ratio(unit, units[-1]) for step, unit in zip(steps, units, strict=True)], units[-1])
    unknown = [name for name, unit in zip(names, units, strict=True) if not unit and name not in ("pixel", "pixels")]
    if unknown:
        return scale.noting("unused-header", f"The unit {unknown[0]!r} is not a known length; its step is as stated.")
    return scale


def print_resolution(across: float, down: float) -> Scale:
    """Dots per inch give no spacing, since programs write a default there; but they are not dropped in silence."""
    dpi = dict.fromkeys(round(float(dots)) for dots in (across, down) if math.isfinite(dots))
    if len(dpi) <= 1 and all(dots in _SCREEN_RESOLUTIONS for dots in dpi):
        return UNSCALED
    text = f"The resolution of {' × '.join(map(str, dpi))} dpi was ignored, as it usually describes a print."
    return Scale().noting("unused-header", text)


def calibrated(values: Floats, scale: Scale, file: "TiffFile") -> tuple[Floats, Scale]:
    """The values as ImageJ shows them. It stores signed 16-bit images, CT for one, with an offset."""
    imagej = file.imagej_metadata or {}
    if "cf" not in imagej:
        return values, scale
    if imagej["cf"] != _STRAIGHT_LINE:
        return values, scale.noting("unused-header", "ImageJ's calibration curve was not applied to the values.")
    unit = None if imagej.get("vunit") == "Gray Value" else tidy_unit(str(imagej.get("vunit", "")))
    return float(imagej.get("c0", 0)) + float(imagej.get("c1", 1)) * values, scale._replace(value_unit=unit)
