"""Text files as people save them."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from firstguess_obsproc.errors import InputError

MAX_TEXT_BYTES = 16 << 20
# A spreadsheet would run a cell that begins like this, so it is written after an apostrophe.
FORMULA = r"'*[=+\-@]"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_PLAIN = b"\t\n\r" + bytes(range(0x20, 0x7F))
# Bytes that are not UTF-8 are held as surrogates. Western text has them singly or in pairs.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_OTHER_ALPHABET = re.compile("[\udc81\udc8d\udc8f\udc90\udc9d]|[\udc80-\udcff][^\0-\x7f]{2}")
_FULL_WIDTH = {0x3000: 0x20} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def read_text(path: Path) -> str:
    """The file's text, with "\\n" ending its lines."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_TEXT_BYTES >> 20} MiB; check the path")
    return decode_text(str(path), data)


def is_text(head: bytes) -> bool:
    """Whether a file that begins like this holds text, in whatever encoding."""
    return not _CONTROL.search(beginning(head))


def beginning(head: bytes) -> str:
    """A file's first bytes as text, for telling its format."""
    return head.decode(_encoding(head), "replace").replace("\ufeff", "").replace("\r", "\n")


def narrow(text: str) -> str:
    """With plain digits and signs for the full-width ones of East Asian keyboards."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def decode_text(name: str, data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252. Other code pages cannot be told apart."""
    try:
        text = data.decode(_encoding(data), "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{name}: not a text file; save it as plain text in UTF-8") from None
    # Marks also turn up mid-file, where files were joined; DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    plain = not data.translate(None, _PLAIN)
    for pattern, problem in (
        (_CONTROL, "a control character, so this is not a text file"),
        (_OTHER_ALPHABET, "text in an unknown code page"),
    ):
        # Searching a station's whole record takes seconds, so plain ASCII is spared it.
        if not plain and (found := pattern.search(text)):
            line = text.count("\n", 0, found.start()) + 1
            raise InputError(f"{name}, line {line}: {problem}; save it as plain text in UTF-8")
    return text if text.isascii() else text.translate(_WESTERN)


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:  # mostly ASCII, two bytes each
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
