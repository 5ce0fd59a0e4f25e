"""Unwrapping gzip, tar and zip, and telling formats by their first bytes."""

from __future__ import annotations

import gzip
import io
import re
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Literal, cast

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import isolation

MAX_BYTES = 1 << 30  # of one file, as it is stored and once it is unpacked
MAX_CSV_BYTES = 64 << 20
MAX_MEMBERS = 1000
MAX_DEPTH = 3  # gzipped files in a gzipped tar

Format = Literal["bufr", "grib", "netcdf", "parquet", "igra", "isd", "little_r", "csv"]

_HEAD = 4096
_CHUNK = 1 << 18  # stays in the processor's cache
_MAX_ZEROS = 1 << 22
_WMO_MESSAGE = re.compile(rb"BUFR...[\x02-\x04]|GRIB...[\x01\x02]", re.DOTALL)
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")
_SIGNATURES = (b"BUFR", b"GRIB", b"PAR1", b"\x1f\x8b")
# A line of each format in fixed columns. These files may be as large as binary ones.
_FIXED_COLUMNS: dict[Format, re.Pattern[str]] = {
    "igra": re.compile(r"^#[A-Z0-9]{11} \d{4} \d\d \d\d \d\d [ \d]{4} ", re.MULTILINE),
    "isd": re.compile(r"^\d{4}[A-Z0-9 ]{11}\d{12}.[+-]\d{5}[+-]\d{6}", re.MULTILINE),
    "little_r": re.compile(r"^([ \d-]{12}[ \d.-]{7}\d){2}.{280} *\d{14}", re.MULTILINE),
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save the sheet as CSV",
    b"BZh": "compressed with bzip2; unpack it",
    b"\xfd7zXZ": "compressed with xz; unpack it",
    b"\x1f\x9d": "compressed with compress; unpack it",
}


@dataclass(frozen=True)
class Member:
    """One unpacked file, and what messages call it."""

    name: str
    format: Format
    data: bytes
    columns: Mapping[str, str] = field(default_factory=dict)  # what its headings mean, if a table


def members(path: Path, columns: Mapping[str, str] | None = None) -> Iterator[Member]:
    """The file itself, or each file inside it."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: not a regular file; name a file of observations")
        if status.st_size > MAX_BYTES:
            raise _too_large(str(path), MAX_BYTES)
        with path.open("rb") as file:
            for member in _unwrap(str(path), file, _Allowance(MAX_BYTES), depth=0):
                yield replace(member, columns=columns or {})
    except FileNotFoundError:
        raise IncompleteError(f"{path}: no such file; check the path") from None
    except EOFError:
        raise cut_short(str(path)) from None
    except (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error) as error:
        if "unexpected end of data" in str(error):
            raise cut_short(str(path)) from None
        raise InputError(f"{path}: the archive is damaged ({error}); fetch it again") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None


def cut_short(name: str) -> IncompleteError:
    return IncompleteError(f"{name}: truncated; wait until it is complete, or fetch it again")


def _too_large(name: str, limit: int) -> InputError:
    return InputError(f"{name}: over the limit of {limit >> 20} MiB, unpacked; split it by time")


@dataclass
class _Allowance:
    """The bytes that a file's members may still unpack to."""

    left: int


class _Peeked:
    """A stream whose first bytes have been looked at, and that gives no more than the limit."""

    def __init__(self, name: str, stream: IO[bytes]) -> None:
        self.name, self.stream, self.position = name, stream, 0
        self.head = stream.read(_HEAD)
        self.filled = 0  # up to the last byte read that is not zero

    def read(self, size: int) -> bytes:
        data = self.head[self.position : self.position + size] or self.stream.read(size)
        if content := len(data.rstrip(b"\0")):
            self.filled = self.position + content
        self.position += len(data)
        if self.position > MAX_BYTES:
            raise _too_large(self.name, MAX_BYTES)
        return data


def _unwrap(name: str, source: IO[bytes], allowance: _Allowance, depth: int) -> Iterator[Member]:
    if depth > MAX_DEPTH:
        raise InputError(f"{name}: archives are nested over {MAX_DEPTH} deep; unpack it")
    stream = _Peeked(name, source)
    if stream.head.startswith(b"\x1f\x8b"):
        with gzip.GzipFile(fileobj=cast(IO[bytes], stream), mode="rb") as inflated:
            yield from _unwrap(name, cast(IO[bytes], inflated), allowance, depth + 1)
    elif stream.head.startswith(b"PK\x03\x04"):
        yield from _unzip(name, stream, allowance, depth + 1)
    elif stream.head[257:262] == b"ustar":
        yield from _untar(name, stream, allowance, depth + 1)
    else:
        form = _format(name, stream.head)
        if form == "bufr":  # The decoding process starts while the rest is unpacked.
            isolation.start()
        data = io.BytesIO()
        while chunk := stream.read(_CHUNK):
            allowance.left -= data.write(chunk)
            if allowance.left < 0:
                raise _too_large(name, MAX_BYTES)
            if form == "bufr" and stream.position - stream.filled > _MAX_ZEROS:
                raise InputError(f"{name}: only zeros after byte {stream.filled}; fetch it again")
            if form == "csv" and data.tell() > MAX_CSV_BYTES:
                raise _too_large(name, MAX_CSV_BYTES)
            if form == "netcdf" and data.tell() > MAX_CSV_BYTES:
                raise InputError(
                    f"{name}: NetCDF, and too large for an occultation; fields and IODA are not "
                    "read as observations"
                )
        yield Member(name, form, data.getvalue())


def _untar(name: str, stream: _Peeked, allowance: _Allowance, depth: int) -> Iterator[Member]:
    files = 0
    with tarfile.open(fileobj=cast(IO[bytes], stream), mode="r|", bufsize=1 << 16) as archive:
        for number, entry in enumerate(archive):
            if number == MAX_MEMBERS:
                raise InputError(f"{name}: over the limit of {MAX_MEMBERS} members; unpack it")
            if entry.size > allowance.left:
                raise _too_large(name, MAX_BYTES)
            if entry.isfile() and not _hidden(entry.name) and (file := archive.extractfile(entry)):
                files += 1
                yield from _unwrap(f"{name} ({entry.name!r})", file, allowance, depth)
        end = archive.offset
    while stream.read(_CHUNK):  # so that gzip reaches its checksum
        pass
    # tarfile takes a header that is cut or garbled for the end, which is two empty blocks.
    if stream.position < end + 2 * tarfile.BLOCKSIZE:
        raise cut_short(name)
    if stream.filled > end:
        raise InputError(f"{name}: damaged after byte {end}, or several archives joined; unpack it")
    if not files:
        raise IncompleteError(f"{name}: the archive is empty; fetch it again")


def _unzip(name: str, stream: _Peeked, allowance: _Allowance, depth: int) -> Iterator[Member]:
    first = stream.head[30 : 30 + int.from_bytes(stream.head[26:28], "little")]
    data = io.BytesIO(b"".join(iter(lambda: stream.read(_CHUNK), b"")))
    if not first or re.search(rb"\[Content_Types\]\.xml|mimetypeapplication/", data.getvalue()):
        raise InputError(f"{name}: it is a spreadsheet or a document; save the sheet as CSV")
    if not zipfile.is_zipfile(data):  # whose directory is at its end
        raise cut_short(name)
    try:
        with zipfile.ZipFile(data) as archive:
            if len(archive.infolist()) > MAX_MEMBERS:
                raise InputError(f"{name}: over the limit of {MAX_MEMBERS} members; unpack it")
            files = [e for e in archive.infolist() if not e.is_dir() and not _hidden(e.filename)]
            if not files:
                raise IncompleteError(f"{name}: the archive is empty; fetch it again")
            for entry in files:
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise NotImplementedError("it is not compressed with deflate")
                with archive.open(entry) as file:
                    yield from _unwrap(f"{name} ({entry.filename!r})", file, allowance, depth)
    except (RuntimeError, ValueError) as error:  # a password, another method, a garbled entry
        raise InputError(f"{name}: the zip archive cannot be read ({error}); unpack it") from None


def _hidden(entry: str) -> bool:
    return Path(entry).name.startswith(".")  # macOS adds ._ files


def _format(name: str, head: bytes) -> Format:
    if not head:
        raise IncompleteError(f"{name}: empty; wait until it is complete, or fetch it again")
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return "netcdf"
    for signature, what in _FOREIGN.items():
        if head.startswith(signature):
            raise InputError(f"{name}: it is {what}")
    if re.match(rb".{0,8}obs_sequence", head, re.DOTALL):
        raise InputError(f"{name}: DART's obs_seq, which is not read; save its reports as CSV")
    # Record markers or a bulletin's heading may come first.
    if message := _WMO_MESSAGE.search(head):
        return "bufr" if message[0].startswith(b"BUFR") else "grib"
    if len(head) < 12 and (b"\0" in head or any(s.startswith(head[:4]) for s in _SIGNATURES)):
        raise cut_short(name)
    # The formats in fixed columns are ASCII, however a file was saved.
    text = bytes(byte for byte in head.replace(b"\xa0", b" ") if 0 < byte < 128).decode()
    wide = head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe"))  # UTF-16 or UTF-32
    if bytes(8) in head or (_BINARY.search(text) and not wide):
        raise InputError(f"{name}: not prepbufr, BUFR, GRIB, CSV or Parquet; check the path")
    text = text.replace("\r", "\n")
    return next((form for form, line in _FIXED_COLUMNS.items() if line.search(text)), "csv")
