"""DICOM images, through pydicom."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxfields.io.extras import require
from jaxfields.numerics.notices import Notice, ignoring

from ..images.colour import INVERTED_NOTICE, LOSSY_NOTICE, flatten
from ..measurement import UNSCALED, Floats, Measurement, Scale, holes, on_grid
from ..request import ReadRequest, Unreadable, brief, check_bytes, check_size, choose
from ..streams import check_picture

if TYPE_CHECKING:
    from pydicom import Dataset

_PIXEL_ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_UNSPECIFIED = "US"
# Transfer syntaxes for which pydicom wants further plug-ins, and the imagecodecs decoder of each.
_DECODERS = {
    "1.2.840.10008.1.2.4.51": "jpeg8_decode",  # 12-bit JPEG
    "1.2.840.10008.1.2.4.57": "jpeg8_decode",  # lossless JPEG
    "1.2.840.10008.1.2.4.70": "jpeg8_decode",
    "1.2.840.10008.1.2.4.80": "jpegls_decode",
    "1.2.840.10008.1.2.4.81": "jpegls_decode",
    **{f"1.2.840.10008.1.2.4.{code}": "jpeg2k_decode" for code in (201, 202, 203)},  # High-Throughput JPEG 2000
}
_DEFLATED = "1.2.840.10008.1.2.1.99"
_META_START, _META_BYTES = 144, 4096  # The meta information follows its own length, and is far shorter than this.
_CENTIMETRES, _TISSUE = 3, 1  # an ultrasound region's unit, and its format if it is an image
# Spacings other than that in the patient, from the most to the least direct, and where each is measured.
_OTHER_SPACINGS = {
    "ObjectPixelSpacingInCenterOfBeam": "in the centre of the beam",
    "ImagerPixelSpacing": "of the detector, on which the subject appears magnified",
    "ImagePlanePixelSpacing": "of the image plane, on which the subject appears magnified",
    "NominalScannedPixelSpacing": "of the scanned film, on which the subject may appear magnified",
    "DetectorElementSpacing": "of the detector's elements, which may have been binned",
}


def read_dicom(request: ReadRequest) -> Measurement:
    with lenient():
        dataset = open_dataset(request.path)
        if not has_image(dataset):
            kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
            if kind and kind.name != kind and "Image Storage" not in kind.name:
                raise Unreadable("no-values", f"it is a DICOM file of the class {kind.name}, which holds no image")
            if kind and "Image Storage" in kind.name:
                raise Unreadable("no-values", "its DICOM image has no pixels: it is truncated, or they were removed")
            raise Unreadable("no-values", "it holds no DICOM image")
        frames = count_frames(dataset)
        return on_grid(*read_frame(dataset, choose("frame", [""] * frames, request.select)))


@contextmanager
def lenient() -> Iterator[None]:
    """Most scanners bend the standard somewhere, in fields that we never use."""
    with ignoring(module="pydicom"):
        yield


def open_dataset(path: Path) -> "Dataset":
    """A file's attributes. Large ones, the pixels among them, stay on disk until they are used."""
    import pydicom

    _check_inflation(path)
    dataset = pydicom.dcmread(path, defer_size="16 KB", force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:  # Old files have no preamble, and use the default.
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return dataset


def _check_inflation(path: Path) -> None:
    """pydicom inflates a deflated file whole, before any size in it can be seen."""
    with path.open("rb") as file:
        head = file.read(_META_BYTES)
        if head[128:132] != b"DICM" or _DEFLATED.encode() not in head:
            return
        file.seek(_META_START + int.from_bytes(head[_META_START - 4 : _META_START], "little"))
        inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while not inflater.eof and (block := file.read(_META_BYTES)):
            size += len(inflater.decompress(block))
            check_bytes(size)


def has_image(dataset: "Dataset") -> bool:
    return "Rows" in dataset and any(element in dataset for element in _PIXEL_ELEMENTS)


def count_frames(dataset: "Dataset") -> int:
    frames = int(dataset.get("NumberOfFrames") or 1)
    check_size([frames])
    return frames


def read_frame(dataset: "Dataset", frame: int) -> tuple[Floats, Scale]:
    """The values (rows, columns) of one frame, rescaled, with their spacing, units and notices."""
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    check_size((dataset.Rows, dataset.Columns))
    stored = _decode(dataset, frame)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        stored = apply_color_lut(stored, dataset)
    rescale = functional_group(dataset, frame, "PixelValueTransformationSequence")
    if stored.ndim == 3:
        values, notices = flatten(stored)
    else:
        values, notices = flatten(apply_modality_lut(stored, rescale)[..., None])
        values *= float(dataset.get("DoseGridScaling") or 1)
        notices += _remove_padding(values, stored, dataset)

    if dataset.PhotometricInterpretation == "MONOCHROME1":
        notices.append(INVERTED_NOTICE)
    if dataset.get("LossyImageCompression") == "01":
        notices.append(LOSSY_NOTICE)
    is_rescaled_ct = dataset.get("Modality") == "CT" and "RescaleIntercept" in rescale
    unit = rescale.get("RescaleType") or ("HU" if is_rescaled_ct else _UNSPECIFIED)
    value_unit = None if unit == _UNSPECIFIED else str(unit)
    if "RealWorldValueMappingSequence" in dataset:
        notices.append(Notice("unused-header", "The file's mapping to real-world values was not applied."))
    scale = _scale(dataset, frame)
    return values, scale._replace(notices=(*notices, *scale.notices), value_unit=value_unit)


def _decode(dataset: "Dataset", frame: int) -> NDArray:
    from pydicom.encaps import get_frame
    from pydicom.pixels import get_decoder, pixel_array
    from pydicom.uid import JPEG2000TransferSyntaxes, JPEGTransferSyntaxes

    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in _DECODERS or syntax in (*JPEGTransferSyntaxes, *JPEG2000TransferSyntaxes):
        check_picture(encoded := get_frame(dataset.PixelData, frame, number_of_frames=count_frames(dataset)))
    if syntax not in _DECODERS or dataset.PhotometricInterpretation.startswith("YBR"):
        try:
            is_decodable = get_decoder(syntax).is_available
        except NotImplementedError:
            is_decodable = False
        if not is_decodable:
            raise Unreadable(
                "unsupported-file", f"its pixels are compressed as {syntax.name}, for which no decoder is installed"
            )
        try:
            return pixel_array(dataset, index=frame)
        except RuntimeError as error:  # Its plug-ins fail alike on damage and on what they lack.
            cause = f"its pixels, compressed as {syntax.name}, could not be decoded ({brief(error)})"
            raise Unreadable("unsupported-file", cause) from error
    require(f"DICOM compressed as {syntax.name}", "imagecodecs")
    import imagecodecs

    decode = getattr(imagecodecs, _DECODERS[syntax])
    stored = decode(encoded).astype(np.int32)
    if dataset.PixelRepresentation == 1:  # JPEG has no sign, so two's complement arrives as unsigned.
        unused_bits = 32 - dataset.BitsStored
        return (stored << unused_bits) >> unused_bits
    return stored


def functional_group(dataset: "Dataset", frame: int, keyword: str) -> "Dataset":
    """Where a frame's attributes are: enhanced files nest them, and classic files keep them at the top."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    shared = dataset.get("SharedFunctionalGroupsSequence", [])
    return next((group[keyword][0] for group in (*own, *shared) if group.get(keyword)), dataset)


def _remove_padding(values: Floats, stored: NDArray, dataset: "Dataset") -> list[Notice]:
    """Mark as missing the pixels that lie outside the scanner's field of view."""
    padding = dataset.get("PixelPaddingValue", dataset.get("FloatPixelPaddingValue"))
    if padding is None:
        return []
    limit = dataset.get("PixelPaddingRangeLimit")
    low, high = sorted((padding, padding if limit is None else limit))
    outside = (low <= stored) & (stored <= high)
    values[outside] = np.nan
    return [holes("Padding pixels", outside)] if outside.any() else []


def _scale(dataset: "Dataset", frame: int) -> Scale:
    if spacing := _pair(functional_group(dataset, frame, "PixelMeasuresSequence"), "PixelSpacing"):
        return Scale(spacing, "mm")
    if scale := _ultrasound_scale(dataset):
        return scale
    properties = functional_group(dataset, frame, "FramePixelDataPropertiesSequence")
    for keyword, place in _OTHER_SPACINGS.items():
        if spacing := _pair(properties, keyword) or _pair(dataset, keyword):
            return Scale(spacing, "mm").noting("assumed-spacing", f"The spacing is that {place}.")
    if (ratio := _pair(dataset, "PixelAspectRatio")) and ratio[0] != ratio[1]:
        text = "The file gives only the shape of a pixel, so the spacing is in widths of a pixel."
        return Scale((ratio[0] / ratio[1], 1.0)).noting("assumed-spacing", text)
    return UNSCALED


def _pair(dataset: "Dataset", keyword: str) -> tuple[float, float] | None:
    """An attribute that gives rows, then columns. Some scanners write one number for both, and some zeros."""
    numbers = np.atleast_1d(np.asarray(dataset.get(keyword) or 0, float))
    return (float(numbers[0]), float(numbers[-1])) if numbers.all() else None


def _ultrasound_scale(dataset: "Dataset") -> Scale | None:
    """The steps of the largest region that shows tissue; the others hold traces against time, or a zoom."""
    regions = dataset.get("SequenceOfUltrasoundRegions") or []
    images = [
        region
        for region in regions
        if region.get("RegionSpatialFormat", _TISSUE) == _TISSUE
        and region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES
    ]
    if not images:
        return Scale().noting("unused-header", "No ultrasound region is an image in centimetres.") if regions else None
    boxes = [
        [region.get(f"RegionLocation{edge}", 0) for edge in ("MinY0", "MaxY1", "MinX0", "MaxX1")] for region in images
    ]
    largest = int(np.argmax([(bottom - top) * (right - left) for top, bottom, left, right in boxes]))
    scale = Scale([10 * abs(images[largest].get(f"PhysicalDelta{axis}", 0)) for axis in "YX"], "mm")
    top, bottom, left, right = boxes[largest]
    if bottom - top + 1 >= dataset.Rows and right - left + 1 >= dataset.Columns:
        return scale
    text = f"The spacing holds only in the ultrasound region: rows {top} to {bottom}, columns {left} to {right}."
    return scale.noting("assumed-spacing", text)
