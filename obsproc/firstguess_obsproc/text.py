"""Text files as people save them."""

from __future__ import annotations

from pathlib import Path

import charset_normalizer

from firstguess_obsproc.errors import InputError

MAX_TEXT_BYTES = 16 << 20
# A spreadsheet would run a cell that begins like this, so it is written after an apostrophe.
FORMULA = r"'*[=+\-@]"

_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]
_FULL_WIDTH = {0x3000: 0x20} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_TEXT_BYTES >> 20} MiB; check the path")
    return decode_text(str(path), data)


def narrow(text: str) -> str:
    """With plain digits and signs for the full-width ones of East Asian keyboards."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def decode_text(name: str, data: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, with "\\n" ending its lines."""
    matches = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0)
    # Its own ranking can put Windows-1252 before UTF-8 where both fit.
    match = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if match is None:
        raise InputError(f"{name}: not a text file; save it as plain text in UTF-8")
    # Marks also turn up mid-file, where files were joined; DOS ended a file with Ctrl-Z.
    return str(match).replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
