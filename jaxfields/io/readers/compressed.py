"""Compressed files, whose size is known before anything is made of them."""

import bz2
import gzip
import io
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from jaxfields.io.atomic import naming

from .request import ReadRequest, Unreadable, check_bytes

_OPENERS: dict[bytes, Callable[[Path], io.BufferedIOBase]] = {
    b"\x1f\x8b\x08": gzip.GzipFile,
    **{b"BZh%d1AY&SY" % level: bz2.BZ2File for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.LZMAFile,
}
_SUFFIXES = (".gz", ".bz2", ".xz")
_BLOCK = 2**20  # bytes held at once


def is_compressed(head: bytes) -> bool:
    return head.startswith(tuple(_OPENERS))


@contextmanager
def unpacked(request: ReadRequest, head: bytes) -> Iterator[ReadRequest]:
    """The same request for a temporary copy of what a gzip, bzip2 or xz file holds."""
    opener = next(opener for signature, opener in _OPENERS.items() if head.startswith(signature))
    name = request.path.with_suffix("") if request.path.suffix.lower() in _SUFFIXES else request.path
    # These formats state no size that can be trusted, so a first pass counts the bytes and keeps none.
    with opener(request.path) as stream:
        size = 0
        while block := _next_block(stream):
            size += len(block)
            check_bytes(size)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name.name)
        advice = f" while it was being unpacked into {tempfile.gettempdir()}"
        with naming(request.path, advice), opener(request.path) as stream, copy.open("wb") as file:
            shutil.copyfileobj(stream, file, _BLOCK)
        yield replace(request, path=copy, unpacked_name=name)


def _next_block(stream: io.BufferedIOBase) -> bytes:
    try:
        return stream.read(_BLOCK)
    except Exception as error:  # Each of the three modules has errors of its own.
        raise Unreadable("damaged-file", f"the compressed file is truncated or damaged ({error})") from error


def member_names(path: Path) -> list[str]:
    """The names in a zip archive; none if its directory cannot be read."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        return []


def check_archive(path: Path) -> None:
    """Refuse a zip archive that a library would unpack past the limit, or that fails a checksum."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
            if member := archive.testzip():
                raise Unreadable("damaged-file", f"the file is damaged: the checksum of its part {member!r} is wrong")
