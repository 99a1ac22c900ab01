"""Read a file of measurements: recognise its format, and hand it to that format's reader."""

import os
import re
import struct
import traceback
import zipfile
import zlib
from numbers import Integral, Real
from pathlib import Path
from typing import get_args

from jaxfields.numerics.notices import Refusal

from .extras import require
from .formats import ZIP, Format, claimed_by, recognise
from .readers import compressed
from .readers.measurement import Measurement, without_nodata
from .readers.medical.slices import read_slices
from .readers.request import DecimalMark, Layout, ReadRequest, Unreadable, brief
from .readers.text.decoding import is_text
from .readers.text.reading import read_text

__all__ = ["Measurement", "read"]

# What any decoder raises when the bytes run out, or fail a checksum.
_SIGNS_OF_DAMAGE = (EOFError, struct.error, zlib.error, zipfile.BadZipFile)
_DAMAGE = re.compile("truncated|checksum", re.IGNORECASE)
# How decoders say that a sound file uses something that they lack. They have no class of error for it.
_LACKING = re.compile("not supported|unsupported|not implemented|cannot handle", re.IGNORECASE)
_HEAD_BYTES = 4096  # past the furthest signature, at byte 2048, and enough to tell text from numbers


def read(
    path: str | os.PathLike[str],
    *,
    select: str | int | None = None,
    layout: Layout | None = None,
    decimal: DecimalMark | None = None,
    nodata: float | None = None,
) -> Measurement:
    r"""Read a series, an image, a volume or scattered points, with their spacing and units.

    Reads pictures, maps, instruments' own files, DICOM, NIfTI, saved arrays, NetCDF, HDF5, spreadsheets and
    tables of text. The options are for ambiguous files, whose error says which one to give.

    Args:
        path: The file, or a folder of DICOM slices. It may hold up to 2**27 values.
        select: The column, channel, array, sheet, page, band or frame to read, by name or by number from 0.
        layout: What a table of numbers holds: a ``"matrix"`` of values, a ``"series"`` down a column,
            or ``"xyz"`` coordinates and values.
        decimal: The decimal mark of a text file, ``"."`` or ``","``.
        nodata: A value that marks missing data, besides any that the file declares.

    Returns:
        A `Measurement`. Its ``values`` have shape (n,), (rows, columns) or (pages, rows, columns), and its
        ``points``, for scattered data only, have shape (n, d).

    Raises:
        ValueError: The file is empty, damaged, too large, ambiguous or of an unknown format. The error's ``kind``
            says which.
        OSError: The file cannot be opened.
        ImportError: The format needs an extra; the message gives the command that installs it.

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

    request = ReadRequest(Path(path).expanduser(), None if select is None else str(select), layout, decimal)
    try:
        return without_nodata(_read(request), nodata)
    except Unreadable as error:
        raise Refusal(error.kind, f"{request.path}: {error}") from error.__cause__


def _read(request: ReadRequest) -> Measurement:
    if request.path.is_dir():
        return _read_as(Format("DICOM", "", b"", read_slices), request)
    with request.path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise Unreadable("no-values", "the file is empty")
    if compressed.is_compressed(head) and request.unpacked_name is None:
        with compressed.unpacked(request, head) as inner:
            return _read(inner)
    if file_format := recognise(request.path, head):
        return _read_as(file_format, request)

    misnamed = "".join(f"it is not {entry.a_file}, despite its name" for entry in claimed_by(request.path)[:1])
    if not is_text(head):
        raise Unreadable("unsupported-file", f"unknown format; {misnamed or 'export it as TIFF, .npy or CSV'}")
    try:
        return read_text(request)
    except Unreadable as error:
        if misnamed and request.path.suffix.lower() not in (".grd", ".sdf"):  # These also name formats of text.
            raise Unreadable(error.kind, f"{misnamed}; read as text, {error}") from None
        raise


def _read_as(file_format: Format, request: ReadRequest) -> Measurement:
    if file_format is ZIP:
        if compressed.member_names(request.path):
            raise Unreadable("unsupported-file", "it is a zip archive; unpack it first")
        raise Unreadable("damaged-file", "the zip archive is truncated or damaged")
    name, a_file = file_format.name, file_format.a_file
    if file_format.reader is None:
        raise Unreadable("unsupported-file", f"it is {a_file}, which is not read; export it as TIFF, .npy or CSV")
    if request.wants_columns and not file_format.columns:
        raise Unreadable("wrong-option", f"layout {request.layout!r} is for tables, and this is {a_file}")
    require(f"{request.path.name} is in the {name} format, which", *file_format.needs)
    try:
        return file_format.reader(request)
    except (Unreadable, ImportError, MemoryError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # Decoders fail with anything from KeyError to SyntaxError.
        if file_format.signature and _is_damage(error, file_format):
            raise Unreadable("damaged-file", f"the {name} file is truncated or damaged ({brief(error)})") from error
        raise Unreadable("unsupported-file", f"it could not be read as {a_file} ({brief(error)})") from error


def _is_damage(error: Exception, file_format: Format) -> bool:
    """A sound file may use a feature that its decoder lacks, or trip our own code. Neither is damage."""
    if isinstance(error, _SIGNS_OF_DAMAGE) or _DAMAGE.search(brief(error)):
        return True
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_ours = frame.f_globals.get("__name__", "").startswith("jaxfields.")
    is_lacking = isinstance(error, NotImplementedError) or _LACKING.search(str(error))
    return file_format.fully_known and not is_ours and not is_lacking
