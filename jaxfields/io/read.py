"""Read a file of measurements: recognise its format, and hand it to that format's reader."""

import os
from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple, get_args

from .readers import arrays, dicom, pictures, text, tiff
from .readers.measurement import Measurement, without_nodata
from .readers.request import DecimalMark, Layout, Request, Unreadable

__all__ = ["Measurement", "read"]


class Format(NamedTuple):
    """A binary format: how to recognise it, and who reads it."""

    name: str
    reader: Callable[[Request], Measurement]
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    signature_offset: int = 0
    may_hold_columns: bool = False


# DICOM comes first because its 128-byte preamble may hold a TIFF header.
FORMATS = (
    Format("DICOM", dicom.read_dicom, (".dcm", ".dicom"), (b"DICM",), signature_offset=128),
    Format("PNG", pictures.read_png, (".png",), (b"\x89PNG",)),
    Format("JPEG", pictures.read_jpeg, (".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
    Format("TIFF", tiff.read_tiff, (".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    Format("NumPy .npy", arrays.read_npy, (".npy",), (b"\x93NUMPY",), may_hold_columns=True),
    # Every zip archive starts alike, spreadsheets included, so only the suffix marks an .npz.
    Format("NumPy .npz", arrays.read_npz, (".npz",), (), may_hold_columns=True),
    Format("MATLAB", arrays.read_mat, (".mat",), (b"MATLAB 5.0", b"MATLAB 7.3"), may_hold_columns=True),
)
_HEAD_BYTES = 4096


def read(
    path: str | os.PathLike[str],
    *,
    select: str | int | None = None,
    layout: Layout | None = None,
    decimal: DecimalMark | None = None,
    nodata: float | None = None,
) -> Measurement:
    r"""Read a series, an image, a volume or scattered points, with their spacing and units.

    Reads PNG, JPEG, TIFF (GeoTIFF, ImageJ, OME and Park Systems too), DICOM, .npy, .npz, .mat, ESRI ASCII
    grids and tables of text. The options are for ambiguous files, whose error says which one to give.

    Args:
        path: The file. It may hold up to 2**27 values.
        select: The column, array, page, band or frame to read, by name or by number from 0.
        layout: What a table of numbers holds: a ``"matrix"`` of values, a ``"series"`` down a column,
            or ``"xyz"`` coordinates and values.
        decimal: The decimal mark of a text file, ``"."`` or ``","``.
        nodata: A value that marks missing data, besides any that the file declares.

    Returns:
        A `Measurement`. Its ``values`` have shape (n,), (rows, columns) or (pages, rows, columns), and its
        ``points``, for scattered data only, have shape (n, d).

    Raises:
        ValueError: The file is empty, damaged, too large, ambiguous or of an unknown format.
        OSError: The file cannot be opened.
        ImportError: The format needs a library of the ``files`` extra.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "profile.csv")
        ...     _ = path.write_text("x (mm);height (nm)\n0,0;1,5\n0,5;NA\n1,0;2,25\n")
        ...     profile = read(path)
        >>> profile
        Measurement(3 values in nm, spacing 0.5 mm, 1 missing)
        >>> profile.values
        array([1.5 ,  nan, 2.25])
    """
    if isinstance(select, bool) or not isinstance(select, str | Integral | None):
        raise TypeError(f"select must be a name or a whole number, got {select!r}")
    if isinstance(nodata, bool) or not isinstance(nodata, Real | None):
        raise TypeError(f"nodata must be a number, got {nodata!r}")
    for name, given, allowed in (("layout", layout, Layout), ("decimal", decimal, DecimalMark)):
        if given is not None and given not in get_args(allowed):
            raise ValueError(f"{name} must be one of {get_args(allowed)}, got {given!r}")

    request = Request(Path(path).expanduser(), None if select is None else str(select), layout, decimal)
    try:
        return without_nodata(_read(request), nodata)
    except Unreadable as error:
        raise ValueError(f"{request.path}: {error}") from error.__cause__


def _read(request: Request) -> Measurement:
    with request.path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise Unreadable("the file is empty")
    if file_format := _recognise(head, request.path.suffix.lower()):
        return _read_binary(file_format, request)
    if text.is_text(head):
        return text.read_text(request)
    names = ", ".join(file_format.name for file_format in FORMATS)
    raise Unreadable(f"unknown format; save it as one of {names}, an ESRI ASCII grid or CSV")


def _recognise(head: bytes, suffix: str) -> Format | None:
    """The content outranks the suffix, since files get renamed."""
    by_content = (entry for entry in FORMATS if head.startswith(entry.signatures, entry.signature_offset))
    by_suffix = (entry for entry in FORMATS if suffix in entry.suffixes)
    return next(by_content, None) or next(by_suffix, None)


def _read_binary(file_format: Format, request: Request) -> Measurement:
    if request.wants_columns and not file_format.may_hold_columns:
        raise Unreadable(f"layout {request.layout!r} is for tables, and this is a {file_format.name} image")
    try:
        return file_format.reader(request)
    except (Unreadable, ImportError, MemoryError):
        raise
    except Exception as error:
        # Decoders report damage with anything from struct.error to SyntaxError.
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise Unreadable(f"truncated, damaged or not a {file_format.name} file ({cause})") from error
