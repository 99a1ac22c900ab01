"""From bytes to lines of text, whatever the encoding and the line ends."""

import codecs
import re
from pathlib import Path

from jaxfields.numerics.notices import Notice

from ..request import Unreadable, check_bytes, check_cells

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
# Windows programs that add their own carriage return end lines with two.
_LINE_END = re.compile(r"\r{0,2}\n|\r")
_LOOK_ALIKES = {
    "−": "-",
    **dict.fromkeys("\u00a0\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b\x1a", ""),  # invisible marks, and the DOS end of file
    **{chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)},  # full-width forms
}
_LOOK_ALIKE = re.compile(f"[{''.join(_LOOK_ALIKES)}]")


def is_text(head: bytes) -> bool:
    """Whether a file that starts with these bytes is text."""
    sample = head.decode(_wide_encoding(head) or "latin-1", errors="replace")
    return len(_CONTROL.findall(sample)) <= len(sample) // 100 and not sample.startswith("PK\x03")


def read_lines(path: Path) -> tuple[list[str], list[Notice]]:
    """The file's lines, and a notice if their encoding had to be assumed."""
    check_bytes(path.stat().st_size)
    data, notices = path.read_bytes(), []
    check_cells(data)
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            if error.end == len(data):
                raise Unreadable(
                    "damaged-file", f"its {encoding.upper()} text is truncated: it ends inside a character"
                ) from None
            raise Unreadable(
                "unsupported-file", f"unknown format; it starts as {encoding.upper()} text, but is not text"
            ) from None
        # Digits and separators are the same in every code page, so only names and units are at stake.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        notices.append(Notice("encoding", "The text is not Unicode, so names and units were read as Windows-1252."))
    text = plain(text)
    if not text.strip():
        raise Unreadable("no-values", "the file is empty but for blank space")
    return _LINE_END.split(text), notices


def plain(text: str) -> str:
    """With the ordinary character in place of each that only looks like it."""
    return _LOOK_ALIKE.sub(lambda match: _LOOK_ALIKES[match[0]], text)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by the zero byte beside each digit."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:1024:2], data[1:1024:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    return None
