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
from ..integrity import check_picture_ends, damaged
from ..measurement import Floats, Measurement, Scale, holes, on_grid, with_signedness
from ..request import ReadRequest, Unreadable, brief, check_bytes, check_size, choose
from ..streams import check_picture
from .geometry import SliceGeometry, affine_of, pixel_scale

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
        return on_grid(*read_frame(SliceGeometry(dataset, choose("frame", [""] * frames, request.select))))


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
    if not inflater.eof:
        raise damaged("DICOM", "its deflated content has no end")


def has_image(dataset: "Dataset") -> bool:
    return "Rows" in dataset and any(element in dataset for element in _PIXEL_ELEMENTS)


def count_frames(dataset: "Dataset") -> int:
    frames = int(dataset.get("NumberOfFrames") or 1)
    check_size([frames])
    return frames


def read_frame(frame: SliceGeometry) -> tuple[Floats, Scale]:
    """The values (rows, columns) of one frame, rescaled, with their spacing, units and notices."""
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    dataset = frame.dataset
    check_size((dataset.Rows, dataset.Columns))
    stored = _decode(dataset, frame.number)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        stored = apply_color_lut(stored, dataset)
    rescale = frame.holder("ModalityLUTSequence")
    rescale = rescale if "ModalityLUTSequence" in rescale else frame.holder("RescaleIntercept")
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
    notices += _unapplied_mapping(frame)
    scale = pixel_scale(frame)
    scale = scale._replace(affine=affine_of(frame, scale.spacing))
    return values, scale._replace(notices=(*notices, *scale.notices), value_unit=value_unit)


def _decode(dataset: "Dataset", frame: int) -> NDArray:
    from pydicom.encaps import get_frame
    from pydicom.pixels import get_decoder, pixel_array
    from pydicom.uid import JPEG2000TransferSyntaxes, JPEGTransferSyntaxes

    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in _DECODERS or syntax in (*JPEGTransferSyntaxes, *JPEG2000TransferSyntaxes):
        check_picture(encoded := get_frame(dataset.PixelData, frame, number_of_frames=count_frames(dataset)))
        check_picture_ends(encoded, "DICOM")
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


def _remove_padding(values: Floats, stored: NDArray, dataset: "Dataset") -> list[Notice]:
    """Mark as missing the pixels that lie outside the scanner's field of view."""
    prefix = next(element for element in _PIXEL_ELEMENTS if element in dataset).removesuffix("PixelData")
    ends = [dataset.get(f"{prefix}PixelPadding{name}") for name in ("Value", "RangeLimit")]
    if ends[0] is None:
        return []
    ends = [end for end in ends if end is not None]
    if not prefix:  # Writers confuse the signed and the unsigned form of these attributes.
        # Only the implicit syntax, which is little-endian, leaves them as bytes.
        ends = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends]
        ends = [with_signedness(end, np.dtype("i2" if dataset.PixelRepresentation else "u2")) for end in ends]
    outside = (min(ends) <= stored) & (stored <= max(ends))
    values[outside] = np.nan
    return [holes("Padding pixels", outside)] if outside.any() else []


def _unapplied_mapping(frame: SliceGeometry) -> list[Notice]:
    keyword = "RealWorldValueMappingSequence"
    if not (mappings := frame.holder(keyword).get(keyword)):
        return []
    slope, intercept = (mappings[0].get(f"RealWorldValue{name}") for name in ("Slope", "Intercept"))
    stated = "a table" if slope is None else f"{slope:g} × the stored value + {intercept or 0:g}"
    return [Notice("unused-header", f"The file's mapping to real-world values, {stated}, was not applied.")]
