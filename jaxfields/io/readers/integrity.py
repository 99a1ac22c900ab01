"""The checksums and lengths that decoders pass over."""

import math
import re
import struct
import zlib

from .request import Unreadable, check_bytes

_PNG_SIGNATURE = 8  # bytes
_PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
_PACKED_BLOCK = 2**12  # zlib makes at most a few megabytes of it
_JPEG, _JPEG_2000, _END = b"\xff\xd8", b"\xff\x4f\xff\x51", b"\xff\xd9"
_START_OF_SCAN = 0xDA
_MARKER = re.compile(rb"\xff+([^\xff])(..)", re.DOTALL)


def damaged(name: str, sign: str) -> Unreadable:
    return Unreadable("damaged-file", f"the {name} file is truncated or damaged ({sign})")


def check_png(content: bytes) -> None:
    """Every chunk's CRC, the pixels' own checksum and their number, and the end marker."""
    view, place, kind = memoryview(content), _PNG_SIGNATURE, b""
    inflater, size = zlib.decompressobj(), 0
    width, height, depth, colour = struct.unpack_from(">IIBB", view, _PNG_SIGNATURE + 8)
    while kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", view, place)
        start, end = place + 8, place + 8 + length
        if zlib.crc32(view[start - 4 : end]) != struct.unpack_from(">I", view, end)[0]:
            raise damaged("PNG", f"the checksum of the chunk at byte {place:,} is wrong")
        if kind == b"IDAT":
            size += _inflated_size(inflater, view[start:end])
            check_bytes(size)
        place = end + 4
    if size < height * (1 + math.ceil(width * depth * _PNG_CHANNELS[colour] / 8)):
        raise damaged("PNG", "it holds fewer pixels than its header states")


def check_zlib(stream: bytes, name: str) -> None:
    inflater = zlib.decompressobj()
    _inflated_size(inflater, memoryview(stream))
    if not inflater.eof:
        raise damaged(name, "its compressed pixels end before their checksum")


def _inflated_size(inflater: "zlib._Decompress", packed: memoryview) -> int:
    size = 0
    for first in range(0, len(packed), _PACKED_BLOCK):
        size += len(inflater.decompress(packed[first : first + _PACKED_BLOCK]))
        check_bytes(size)
    return size


def check_picture_ends(stream: bytes, name: str, must_start: bool = False) -> None:
    """A JPEG, JPEG-LS or JPEG 2000 stream has no checksum, but it must reach its end marker."""
    place = len(_JPEG) if stream.startswith(_JPEG) else stream.find(_JPEG_2000)
    if place < 0:
        if must_start:
            raise damaged(name, "its compressed pixels have no start marker")
        return
    # A thumbnail before the scan has an end marker of its own.
    while stream.startswith(_JPEG) and (found := _MARKER.match(stream, place)):
        place = found.start(2) + int.from_bytes(found[2])
        if found[1][0] == _START_OF_SCAN:
            break
    if stream.find(_END, place) < 0:
        raise damaged(name, "its compressed pixels have no end marker")
