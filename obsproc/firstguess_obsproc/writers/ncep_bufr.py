"""NCEP BUFR with embedded tables: a small part of prepbufr's, with its widths and units.

A report is a mapping from mnemonics to values. A replicated sequence is a list of such mappings,
events newest first. What is absent or NaN is written as missing:

    {"SID": "72469", "TYP": 120, "PRSLEVEL": [{"CAT": 1, "PEVN": [{"POB": 500, "PQM": 2}]}]}
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

Report = Mapping[str, Any]

MAX_REPEATS = 255
_MESSAGE_BYTES = 10_000


class _Element(NamedTuple):
    descriptor: str
    units: str
    scale: int
    reference: int
    bits: int


def _codes(bits: int, **descriptors: str) -> dict[str, _Element]:
    return {name: _Element(fxy, "CODE TABLE", 0, 0, bits) for name, fxy in descriptors.items()}


_ELEMENTS = {
    "BYTCNT": _Element("063000", "BYTES", 0, 0, 16),
    "BITPAD": _Element("063255", "NONE", 0, 0, 1),
    "DRF1BIT": _Element("031000", "NUMERIC", 0, 0, 1),
    "DRF8BIT": _Element("031001", "NUMERIC", 0, 0, 8),
    "DRF16BIT": _Element("031002", "NUMERIC", 0, 0, 16),
    "SID": _Element("001194", "CCITT IA5", 0, 0, 64),
    "XOB": _Element("006240", "DEG E", 2, -18000, 16),
    "YOB": _Element("005002", "DEG N", 2, -9000, 15),
    "DHR": _Element("004215", "HOURS", 5, -2400000, 23),
    "XDR": _Element("006241", "DEG E", 2, -18000, 16),
    "YDR": _Element("005241", "DEG N", 2, -9000, 15),
    "HRDR": _Element("004218", "HOURS", 5, -2400000, 23),
    "ELV": _Element("010199", "METER", 0, -1000, 17),
    "POB": _Element("007245", "MB", 1, 0, 14),
    "POE": _Element("007250", "MB", 2, 0, 14),
    "PMO": _Element("010243", "MB", 1, 0, 14),
    "ZOB": _Element("010007", "METER", 0, -1000, 17),
    "ZOE": _Element("010250", "METER", 0, 0, 10),
    "UOB": _Element("011003", "M/S", 1, -4096, 13),
    "VOB": _Element("011004", "M/S", 1, -4096, 13),
    "WOE": _Element("011245", "M/S", 1, 0, 10),
    "TOB": _Element("012245", "DEG C", 1, -2732, 14),
    "TOE": _Element("012250", "DEG C", 1, 0, 10),
    "QOB": _Element("013245", "MG/KG", 0, 0, 16),
    "QOE": _Element("013250", "PERCENT DIVIDED BY 10", 1, 0, 10),
    **_codes(6, CAT="008193"),
    **_codes(10, TYP="055007", TRC="012248"),
    **_codes(5, PQM="007246", PMQ="010244", ZQM="010246", WQM="011240", TQM="012246"),
    **_codes(5, QQM="013246", TPC="012247"),
}
_CATEGORIES = {"ADPUPA": 102, "AIRCAR": 103, "AIRCFT": 104, "SATWND": 105, "PROFLR": 106} | {
    "SATEMP": 108,
    "ADPSFC": 109,
    "SFCSHP": 110,
}
_REPORT = "SID XOB YOB DHR ELV TYP PRSLEVEL PMO PMQ"
_SEQUENCES = {
    **{kind: (f"348{category}", _REPORT) for kind, category in _CATEGORIES.items()},
    "PRSLEVEL": ("348002", "CAT PEVN POE QEVN QOE TEVN TOE ZEVN ZOE WEVN WOE XDR YDR HRDR"),
    "PEVN": ("348171", "POB PQM"),
    "QEVN": ("348172", "QOB QQM"),
    "TEVN": ("348173", "TOB TQM TPC TRC"),
    "ZEVN": ("348174", "ZOB ZQM"),
    "WEVN": ("348175", "UOB VOB WQM"),
}
_REPLICATORS = {
    "DRP16BIT": ("360001", ["101000", "031002"]),
    "DRP8BIT": ("360002", ["101000", "031001"]),
    "DRPSTAK": ("360003", ["101000", "031001"]),
    "DRP1BIT": ("360004", ["101000", "031000"]),
}
_TABLE_DESCRIPTORS = (
    "103000 031001 000001 000002 000003 101000 031001 300004 "
    "105000 031001 300003 205064 101000 031001 000030"
)


def table_messages() -> bytes:
    """Tables A, B and D, and the empty message that closes them."""
    a = [f"{category}{kind:64}".encode() for kind, category in _CATEGORIES.items()]
    b = [
        f"{e.descriptor}{name:64}{e.units:24}{e.scale:<+4}{e.reference:<+11}{e.bits:<3}".encode()
        for name, e in _ELEMENTS.items()
    ]
    sequences = _REPLICATORS | {
        name: (descriptor, [fxy for part in parts.split() for fxy in _descriptors(part)])
        for name, (descriptor, parts) in _SEQUENCES.items()
    }
    d = [
        f"{descriptor}{name:64}".encode() + bytes([len(parts)]) + "".join(parts).encode()
        for name, (descriptor, parts) in sequences.items()
    ]
    tables = b"".join(bytes([len(entries)]) + b"".join(entries) for entries in (a, b, d))
    closing = _message(11, None, _TABLE_DESCRIPTORS, 0, bytes(3))
    return _message(11, None, _TABLE_DESCRIPTORS, 1, tables) + closing


def report_messages(kind: str, reports: Iterable[Report], cycle_time: datetime) -> bytes:
    """Reports of one message type, such as ADPUPA, in as many messages as they fill."""
    groups: list[list[bytes]] = []
    size = _MESSAGE_BYTES
    for subset in map(_subset, reports):
        size += len(subset)
        if size > _MESSAGE_BYTES - 100:
            groups.append([])
            size = len(subset)
        groups[-1].append(subset)
    descriptors = f"063000 {_SEQUENCES[kind][0]} 102000 031001 206001 063255"
    return b"".join(
        _message(_CATEGORIES[kind], cycle_time, descriptors, len(group), b"".join(group))
        for group in groups
    )


def _descriptors(name: str) -> list[str]:
    if name in _ELEMENTS:
        return [_ELEMENTS[name].descriptor]
    return [_REPLICATORS["DRP8BIT" if name == "PRSLEVEL" else "DRPSTAK"][0], _SEQUENCES[name][0]]


def _subset(report: Report) -> bytes:
    """Its length in bytes, its values, and a counted run of bits that fills the last byte."""
    bits = _pack(_REPORT, report)
    padding = 8 - len(bits) % 8
    bits += f"{padding:08b}" + "0" * padding
    size = len(bits) // 8
    return (size + 2).to_bytes(2) + int(bits, 2).to_bytes(size)


def _pack(names: str, values: Report) -> str:
    bits = []
    for name in names.split():
        if name in _ELEMENTS:
            bits.append(_pack_value(name, values.get(name)))
            continue
        entries: Sequence[Report] = values.get(name, ())
        if len(entries) > MAX_REPEATS:
            raise ValueError(f"{name} can repeat {MAX_REPEATS} times, not {len(entries)}")
        bits += [f"{len(entries):08b}", *(_pack(_SEQUENCES[name][1], entry) for entry in entries)]
    return "".join(bits)


def _pack_value(name: str, value: float | str | None) -> str:
    element = _ELEMENTS[name]
    if isinstance(value, str):
        code = int.from_bytes(value.encode("ascii").ljust(element.bits // 8))
    elif value is None or math.isnan(value):
        return "1" * element.bits
    else:
        code = round(value * 10**element.scale) - element.reference
    if not 0 <= code < 2**element.bits - 1:
        raise ValueError(f"{name} cannot hold {value!r}")
    return f"{code:0{element.bits}b}"


def _message(
    category: int, time: datetime | None, descriptors: str, subsets: int, data: bytes
) -> bytes:
    """Edition 3, from centre 7, padded to whole words of eight bytes."""
    date = [0] * 6
    if time:
        time = time.astimezone(UTC)
        century, year = divmod(time.year - 1, 100)
        date = [year + 1, time.month, time.day, time.hour, time.minute, century + 1]
    codes = (int(fxy[0]) << 14 | int(fxy[1:3]) << 8 | int(fxy[3:]) for fxy in descriptors.split())
    body = (
        _section(bytes([0, 3, 7, 0, 0, category, category == 11, 29, category == 11, *date]))
        + _section(b"\0" + subsets.to_bytes(2) + b"\x80" + b"".join(c.to_bytes(2) for c in codes))
        + _section(b"\0" + data)
    )
    message = b"BUFR" + (len(body) + 12).to_bytes(3) + b"\3" + body + b"7777"
    return message + bytes(-len(message) % 8)


def _section(content: bytes) -> bytes:
    content += bytes((len(content) + 3) % 2)
    return (len(content) + 3).to_bytes(3) + content
