"""Park Systems AFM scans: TIFFs whose picture is only a preview, with the measurement in private tags.

SurfaceTopography reads them too, but this is a format of the base install.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxfields.numerics.notices import Notice

from ..measurement import Measurement, Scale, as_floats, on_grid
from ..request import Unreadable, check_size
from ..units import tidy_unit

if TYPE_CHECKING:
    from tifffile import TiffPage

_SAMPLES_TAG, _HEADER_TAG, _VERSION_TAG = 50434, 50435, 50433
_FIRST_VERSION = 0x01000001
_SAMPLE_TYPES = {0: "<i2", 1: "<i4", 2: "<f4"}
# The fields of the header that we use, with their types and byte offsets. Text is UTF-16.
_HEADER = np.dtype(
    {
        "kind": ("<u4", 0),
        "channel": ("V64", 4),
        "columns": ("<u4", 100),
        "rows": ("<u4", 104),
        "width_um": ("<f8", 140),
        "height_um": ("<f8", 148),
        "gain": ("<f8", 220),
        "scale": ("<f8", 228),
        "offset": ("<f8", 236),
        "unit": ("V16", 244),
        "sample_type": ("<u4", 348),
    }  # type: ignore[call-overload]
)
_IMAGE_KIND = 0


def is_park(page: "TiffPage") -> bool:
    return _SAMPLES_TAG in page.tags or _HEADER_TAG in page.tags


def read_park(page: "TiffPage") -> Measurement:
    if _SAMPLES_TAG not in page.tags or _HEADER_TAG not in page.tags:
        raise Unreadable("no-values", "this Park Systems scan has lost its measurement, and holds only a preview")
    header = np.frombuffer(_tag_bytes(page, _HEADER_TAG), _HEADER, count=1)[0]
    if header["kind"] != _IMAGE_KIND:
        raise Unreadable(
            "unsupported-file", "this Park Systems file holds a line profile or spectra; export it as text"
        )
    rows, columns = int(header["rows"]), int(header["columns"])
    check_size((rows, columns))

    is_first_version = page.tags.valueof(_VERSION_TAG) == _FIRST_VERSION  # It knew only 16-bit samples.
    sample_type = _SAMPLE_TYPES[0 if is_first_version else int(header["sample_type"])]
    samples = np.frombuffer(_tag_bytes(page, _SAMPLES_TAG), sample_type).reshape(rows, columns)
    top_down = as_floats(samples[::-1])  # Scan lines are stored from the bottom up.
    values = header["gain"] * ((header["scale"] or 1.0) * top_down + header["offset"])
    text = f"The Park Systems channel {_text(header['channel'])!r} was read, not the preview picture."
    return on_grid(
        values,
        Scale((header["height_um"] / rows, header["width_um"] / columns), "µm"),
        value_unit=tidy_unit(_text(header["unit"])),
        notices=[Notice("channel", text)],
    )


def _tag_bytes(page: "TiffPage", code: int) -> bytes:
    """A tag as stored, whichever type the writer declared for it."""
    tag, file = page.tags[code], page.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)


def _text(field: np.void) -> str:
    return field.tobytes().decode("utf-16-le", errors="replace").partition("\0")[0]
