"""Sorting a BUFR file's messages among their readers, and naming those that have none."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass, replace

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import bufr, prepbufr, satellites, wmo
from firstguess_obsproc.readers.containers import Member
from firstguess_obsproc.readers.decoded import Counts, Decoded, Span, Window, touches
from firstguess_obsproc.readers.ncep_tables import Dump, separate

log = logging.getLogger(__name__)

_READABLE = (
    "give prepbufr, or BUFR of SYNOP, ships, TEMP, profilers, aircraft, occultations, "
    "satellite winds, AMSU-A, MHS or ATMS"
)
# NCEP's dumps, by how the names of their message types begin. prepbufr is made from the first.
_BEFORE_PREPBUFR = {
    "NC000": "land reports",
    "NC001": "marine reports",
    "NC002": "soundings",
    "NC004": "aircraft reports",
    "NC006": "radar reports",
    "NC255": "mesonet reports",
}
_OTHERS = {
    "NC003": "an NCEP dump of satellite soundings",
    "NC008": "an NCEP dump of ozone or other constituents",
    "NC012": "an NCEP dump of satellite surface data",
    "NC021": "an NCEP dump of other radiances",
    "NC031": "an NCEP dump of ocean data",
    "WMO category 3": "satellite soundings",
    "WMO category 6": "radar data",
    "WMO category 12": "satellite surface data",
    "WMO category 21": "radiances",
    "WMO category 31": "ocean data",
}


@dataclass(frozen=True)
class _Contents:
    prepared: list[Dump]  # with the messages of every type that no other reader takes
    dumped: list[Dump]
    conventional: list[bufr.Message]
    remote: list[tuple[bufr.Message, satellites.Template]]
    unread: list[tuple[bufr.Message, str]]
    damaged: int  # messages that cannot even be told from their neighbours


def read(member: Member, window: Window | None) -> Decoded:
    name, found = member.name, _sort(member)
    parts = [prepbufr.read(name, found.prepared, window)] if found.prepared else []
    parts += [satellites.read_dumps(name, found.dumped, window)] if found.dumped else []
    parts += [wmo.read(name, found.conventional, window)] if found.conventional else []
    parts += [satellites.read_wmo(name, found.remote, window)] if found.remote else []
    skipped = Counter(
        kind for m, kind in found.unread if not m.time or touches((m.time, m.time), window)
    )
    if skipped := skipped + Counter({wmo.UNDECODABLE: found.damaged}):
        parts.append(Decoded(Observations.concatenate([]), Counts(skipped=skipped)))
    decoded = Decoded.concatenate(parts)
    if lost := decoded.messages.skipped[wmo.UNDECODABLE]:
        what = "1 message that is" if lost == 1 else f"{lost} messages that are"
        log.warning("%s: skipped %s damaged or in need of local tables", name, what)
    return decoded


def spans(member: Member) -> set[Span]:
    name, found = member.name, _sort(member)
    times = prepbufr.spans(found.prepared) | satellites.dump_spans(found.dumped)
    times |= wmo.spans(name, found.conventional)
    times |= satellites.wmo_spans(name, found.remote) if found.remote else set()
    if not times:
        raise InputError(f"{name}: no report or header has a valid date; fetch it again")
    return times


def _sort(member: Member) -> _Contents:
    messages, damaged = bufr.split_feed(member)
    dumps, standard = separate(member.name, messages)
    if not dumps and not standard:
        raise IncompleteError(
            f"{member.name}: holds no reports; wait until it is complete, or fetch it again"
        )
    others = [message for message in standard if message.category not in wmo.KINDS]
    pairs = list(zip(others, satellites.templates(member.name, others), strict=True))
    found = _Contents(
        prepared=_part(dumps, from_satellites=False),
        dumped=_part(dumps, from_satellites=True),
        conventional=[message for message in standard if message.category in wmo.KINDS],
        remote=[pair for pair in pairs if satellites.is_read(pair[1].kind)],
        unread=[
            (message, template.kind or f"WMO category {message.category}")
            for message, template in pairs
            if not satellites.is_read(template.kind)
        ],
        damaged=damaged,
    )
    if not (found.dumped or found.conventional or found.remote or prepbufr.spans(found.prepared)):
        kinds = {dump.kind(message) for dump in dumps for message in dump.reports}
        raise _refusal(member.name, sorted(kinds | {kind for _, kind in found.unread}))
    return found


def _part(dumps: list[Dump], from_satellites: bool) -> list[Dump]:
    parts = []
    for dump in dumps:
        runs = (run for kind, run in dump.runs() if satellites.is_read(kind) == from_satellites)
        mine = [m for run in runs for m in run]
        parts += [replace(dump, reports=mine)] if mine else []
    return parts


def _refusal(name: str, kinds: list[str]) -> InputError:
    listed = ", ".join(kinds[:5])
    if what := _BEFORE_PREPBUFR.get(kinds[0][:5]):
        return InputError(
            f"{name}: an NCEP dump of {what} ({listed}), which is the step before prepbufr; "
            "give the cycle's prepbufr file"
        )
    if kinds == [wmo.UNDECODABLE]:
        return InputError(
            f"{name}: cannot be decoded (its template is damaged, or needs local tables that "
            "ecCodes lacks); fetch it again, or add them with ECCODES_EXTRA_DEFINITION_PATH"
        )
    meanings = {_OTHERS.get(kind) or _OTHERS.get(kind[:5]) for kind in kinds}
    if named := sorted(filter(None, meanings)):
        listed += f" ({', '.join(named)})"
    return InputError(f"{name}: BUFR with no conventional observations, only {listed}; {_READABLE}")
