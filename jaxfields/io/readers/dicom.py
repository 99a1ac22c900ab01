"""DICOM images, through pydicom."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .colour import INVERTED_NOTICE, LOSSY_NOTICE, flatten
from .measurement import UNSCALED, Floats, Measurement, Scale, on_grid
from .request import Request, Unreadable, check_size, choose, require

_PIXEL_ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_UNSPECIFIED = "US"
# Transfer syntaxes for which pydicom wants further plug-ins, and the imagecodecs decoder of each.
_DECODERS = {
    "1.2.840.10008.1.2.4.51": "jpeg8_decode",  # 12-bit JPEG
    "1.2.840.10008.1.2.4.57": "jpeg8_decode",  # lossless JPEG
    "1.2.840.10008.1.2.4.70": "jpeg8_decode",
    "1.2.840.10008.1.2.4.80": "jpegls_decode",
    "1.2.840.10008.1.2.4.81": "jpegls_decode",
}


def read_dicom(request: Request) -> Measurement:
    pydicom = require("pydicom", "A DICOM file")
    with warnings.catch_warnings():
        # Most scanners bend the standard somewhere, in fields that we never use.
        warnings.filterwarnings("ignore", module="pydicom")
        dataset = pydicom.dcmread(request.path, defer_size="1 MB", force=True)
        if not any(element in dataset for element in _PIXEL_ELEMENTS):
            raise Unreadable("it holds no DICOM image: it is truncated, or another kind of file")
        check_size((dataset.Rows, dataset.Columns))
        if "TransferSyntaxUID" not in dataset.file_meta:  # Old files have no preamble, and use the default.
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        frames = int(dataset.get("NumberOfFrames") or 1)
        return _read_frame(dataset, choose("frame", [""] * frames, request.select), frames)


def _read_frame(dataset: Any, frame: int, frames: int) -> Measurement:
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    stored = _decode(dataset, frame, frames)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        stored = apply_color_lut(stored, dataset)
    rescale = _functional_group(dataset, frame, "PixelValueTransformationSequence")
    if stored.ndim == 3:
        values, notices = flatten(stored)
    else:
        values, notices = flatten(apply_modality_lut(stored, rescale)[..., None])
        notices += _remove_padding(values, stored, dataset)

    if dataset.PhotometricInterpretation == "MONOCHROME1":
        notices.append(INVERTED_NOTICE)
    if dataset.get("LossyImageCompression") == "01":
        notices.append(LOSSY_NOTICE)
    is_rescaled_ct = dataset.get("Modality") == "CT" and "RescaleIntercept" in rescale
    unit = rescale.get("RescaleType") or ("HU" if is_rescaled_ct else _UNSPECIFIED)
    value_unit = None if unit == _UNSPECIFIED else str(unit)
    return on_grid(values, _scale(dataset, frame), value_unit=value_unit, notices=notices)


def _decode(dataset: Any, frame: int, frames: int) -> NDArray:
    from pydicom.encaps import get_frame
    from pydicom.pixels import pixel_array

    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in _DECODERS or dataset.PhotometricInterpretation.startswith("YBR"):
        return pixel_array(dataset, index=frame)
    decode = getattr(require("imagecodecs", f"DICOM compressed as {syntax.name}"), _DECODERS[syntax])
    encoded = get_frame(dataset.PixelData, frame, number_of_frames=frames)
    stored = decode(encoded).astype(np.int32)
    if dataset.PixelRepresentation == 1:  # JPEG has no sign, so two's complement arrives as unsigned.
        unused_bits = 32 - dataset.BitsStored
        return (stored << unused_bits) >> unused_bits
    return stored


def _functional_group(dataset: Any, frame: int, keyword: str) -> Any:
    """Where a frame's attributes are: enhanced files nest them, and classic files keep them at the top."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    shared = dataset.get("SharedFunctionalGroupsSequence", [])
    return next((group[keyword][0] for group in (*own, *shared) if group.get(keyword)), dataset)


def _remove_padding(values: Floats, stored: NDArray, dataset: Any) -> list[str]:
    """Mark as missing the pixels that lie outside the scanner's field of view."""
    padding = dataset.get("PixelPaddingValue")
    if padding is None:
        return []
    limit = dataset.get("PixelPaddingRangeLimit")
    low, high = sorted((padding, padding if limit is None else limit))
    outside = (low <= stored) & (stored <= high)
    values[outside] = np.nan
    return [f"Padding pixels ({np.count_nonzero(outside)}) are treated as missing."] if outside.any() else []


def _scale(dataset: Any, frame: int) -> Scale:
    if spacing := _functional_group(dataset, frame, "PixelMeasuresSequence").get("PixelSpacing"):
        return Scale(tuple(map(float, spacing)), "mm")
    if spacing := dataset.get("ImagerPixelSpacing"):
        notice = "The spacing is that of the detector, on which the subject appears magnified."
        return Scale(tuple(map(float, spacing)), "mm", (notice,))
    return UNSCALED
