"""NCEP's prepbufr: which messages are used, and what their mnemonics mean."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.observations import NO_ERROR_ASSIGNED, REJECTED, Variable
from firstguess_obsproc.readers.decoded import Counts, Decoded, Span, Times, Window, touches
from firstguess_obsproc.readers.gathering import gather
from firstguess_obsproc.readers.levels import Levels, Measured, on_earth, saturation, tabulate
from firstguess_obsproc.readers.ncep_decoder import LevelBatch, batches
from firstguess_obsproc.readers.ncep_tables import Dump
from firstguess_obsproc.thermo import ZERO_CELSIUS, Array
from firstguess_obsproc.wind_screening import poor

SOUNDINGS = {"ADPUPA", "UPRAIR"}
SURFACE = {"ADPSFC", "SFCSHP", "MSONET", "SALDRN", "SFCBOG", "ASCATW", "QKSWND", "WDSATR", "ERS1DA"}
USED = SOUNDINGS | SURFACE | {"AIRCFT", "AIRCAR", "SATWND", "PROFLR", "VADWND", "RASSDA"}

ALREADY_VIRTUAL = 3  # VIRTMP's reason code where no event is sensible

_MNEMONICS = (
    "SID XOB YOB DHR ELV TYP CAT XDR YDR HRDR POB PQM POE PMO PMQ "
    "TOB TQM TPC TRC TOE QOB QQM QOE ZOB ZQM ZOE UOB VOB WQM WOE SAID SAZA QIFN"
)
_RASS = 126  # measures virtual temperature
_DERIVED_PRESSURE = (183, 192, 193, 194, 195)  # from sea-level pressure or the standard atmosphere
_SURFACE_LEVEL = 0
_HYDROSTATIC_LEVELS = (1, 2, 5, 7, 10)  # mandatory, significant, tropopause, interpolated, dense

_Grounds = dict[tuple[str, int], float]  # Pa, by station and cycle


def spans(dumps: Sequence[Dump]) -> set[Span]:
    """Those of the cycles that have messages of a type that is used."""
    cycles = {run[0].time for dump in dumps for kind, run in dump.runs() if kind in USED}
    return {_span(cycle) for cycle in cycles if cycle}


def _span(cycle: datetime) -> Span:
    """The six hours of reports that a cycle's file holds."""
    return cycle - timedelta(hours=3), cycle + timedelta(hours=3, seconds=-1)


def read(name: str, dumps: Sequence[Dump], window: Window | None) -> Decoded:
    """Decode the cycles that touch the window, each of them whole."""
    counts, chunks = Counts(), list[memoryview]()
    headers: dict[int, _Header] = {}  # by the first message that each holds for
    examples: dict[tuple[bytes, bytes], int] = {}  # a message for each tables and template
    for dump in dumps:
        tables = [message.data for message in dump.tables]
        definitions = b"".join(message.data[message.payload :] for message in dump.tables)
        for kind, run in dump.runs():
            if (cycle := run[0].time) and touches(_span(cycle), window):
                (counts.used if kind in USED else counts.skipped)[kind] += len(run)
                if kind in USED:
                    chunks += tables
                    tables = []
                    headers[len(chunks)] = _Header(kind, round(cycle.timestamp()), dump.virtmp)
                    chunks += [message.data for message in run]
                    examples[definitions, run[0].template] = len(chunks) - 1
    decoded = gather(name, chunks, _decode, headers, [*examples.values()])
    return Decoded(decoded.observations, counts + decoded.messages)


class _Header(NamedTuple):
    kind: str
    cycle: int  # seconds since 1970
    virtmp: int


def _decode(path: Path, headers: dict[int, _Header], examples: list[int]) -> Iterator[Decoded]:
    starts, grounds = np.array(list(headers)), _Grounds()
    cycles = np.array([header.cycle for header in headers.values()], "datetime64[s]")
    for batch in batches(path, _MNEMONICS.split(), examples):
        if len(batch.report):
            run = np.searchsorted(starts, batch.message, "right") - 1
            header, dropped = headers[starts[run[batch.report[0]]]], Counts()
            levels = _levels(batch, header.kind, cycles.take(run), grounds)
            dropped.drop("reports without a report type", _first(batch, np.isnan(levels.platform)))
            rated = {"percent_confidence": batch["QIFN"]} if batch.has("QIFN") else {}
            table = tabulate(levels, _measured(batch, header, levels), dropped, **rated)
            yield Decoded(table, dropped)


def _levels(batch: LevelBatch, kind: str, cycle: Times, grounds: _Grounds) -> Levels:
    """`cycle` is each report's."""
    lat, lon, hours = batch["YOB"], batch["XOB"], batch["DHR"]
    if batch.has("YDR"):
        drifted = on_earth(batch["YDR"], batch["XDR"])
        lat, lon = np.where(drifted, batch["YDR"], lat), np.where(drifted, batch["XDR"], lon)
    if batch.has("HRDR"):
        hours = np.where(np.isnan(batch["HRDR"]), hours, batch["HRDR"])
    stations, pressure, elevation = batch.stations(), 100 * batch["POB"], batch["ELV"]
    report_type, surface = batch["TYP"], np.full(len(lat), kind in SURFACE)
    if kind in SOUNDINGS:
        ground = batch["CAT"] == _SURFACE_LEVEL
        names = list(zip(stations.to_pylist(), cycle.view(np.int64).tolist(), strict=True))
        surface = _at_ground(ground, names, batch.report, pressure, grounds)
        # The height of the ground level is the one that quality control corrects.
        height = batch["ZOB"]
        elevation = np.where(ground & ~np.isnan(height), height, elevation)
    return Levels(
        time=cycle.take(batch.report) + np.rint(3600 * hours).astype("timedelta64[s]"),
        station=stations if batch.single_level else stations.take(batch.report),
        # Aircraft profiles, 3xx to 5xx, hold both mass and wind.
        platform=report_type - 100 * np.floor(report_type / 100),
        lat=lat,
        lon=lon,
        pressure=pressure,
        elevation=elevation,
        surface=surface,
    )


def _at_ground(
    marked: Mask,
    names: list[tuple[str, int]],
    report: Index,
    pressure: Array,
    known: _Grounds,
) -> Mask:
    """Add each station's other levels at that pressure: its wind report marks no ground level.

    The two reports may come in different batches, so `known` keeps the pressures.
    """
    stated = dict(zip(report[marked].tolist(), pressure[marked].tolist(), strict=True))
    known.update((names[number], ground) for number, ground in stated.items())
    grounds = np.array([known.get(name, np.nan) for name in names])
    return np.asarray(marked | (pressure == grounds.take(report)))


def _first(batch: LevelBatch, chosen: Mask) -> Mask:
    """The first chosen level of each report."""
    if batch.single_level:
        return chosen
    rows, first = np.flatnonzero(chosen), chosen.copy()
    report = batch.report.take(rows)
    first[rows[1:][report[1:] == report[:-1]]] = False
    return first


def _measured(batch: LevelBatch, header: _Header, levels: Levels) -> dict[Variable, Measured]:
    report_type, category, pressure_mark = batch["TYP"], batch["CAT"], batch["PQM"]
    measured: dict[Variable, Measured] = {}

    def with_level(mark: Array) -> Array:
        return _placed_by(mark, pressure_mark)

    t = batch["TOB"]
    if batch.has("TOB"):
        t, mark, virtual = _temperature(batch, header.virtmp)
        virtual |= report_type == _RASS
        error, mark = batch.get("TOE"), with_level(mark)
        measured[Variable.T] = Measured(t, error, mark)
        if virtual.any():
            measured[Variable.T] = Measured(np.where(virtual, np.nan, t), error, mark)
            measured[Variable.TV] = Measured(np.where(virtual, t, np.nan), error, mark)
    if batch.has("QOB"):
        if (error := batch.get("QOE")) is not None:  # in tenths of saturation
            error, rows = error.copy(), np.flatnonzero(error > 0)
            error[rows] *= saturation(t[rows], levels.pressure[rows], levels.elevation[rows]) / 10
        measured[Variable.Q] = Measured(1e-6 * batch["QOB"], error, with_level(batch["QQM"]))
    if batch.has("UOB") or batch.has("VOB"):
        error, mark = batch.get("WOE"), with_level(batch["WQM"])
        if header.kind == "SATWND":  # A mark of 0 is a forecaster's "keep".
            unfit = poor(report_type, batch["SAID"], batch["QIFN"], batch["SAZA"])
            mark = np.where(unfit & (mark != 0) & ~(mark > 3), REJECTED, mark)
        measured[Variable.U] = Measured(batch["UOB"], error, mark)
        measured[Variable.V] = Measured(batch["VOB"], error, mark)
    if header.kind in SOUNDINGS:
        hydrostatic = (report_type < 200) & _among(category, _HYDROSTATIC_LEVELS)
        gh = np.where(hydrostatic, batch["ZOB"], np.nan)
        measured[Variable.GH] = Measured(gh, batch.get("ZOE"), with_level(batch["ZQM"]))
    if header.kind in SOUNDINGS | SURFACE:
        barometer = (report_type < 200) & ~_among(report_type, _DERIVED_PRESSURE)
        ground = _first(batch, barometer & (category == _SURFACE_LEVEL) & (levels.pressure > 0))
        ps = np.where(ground, levels.pressure, np.nan)
        # No error is ever assigned to a station's height, so that mark says nothing of it.
        height_mark = np.where(batch["ZQM"] == NO_ERROR_ASSIGNED, np.nan, batch["ZQM"])
        error = 100 * batch["POE"] if batch.has("POE") else None
        measured[Variable.PS] = Measured(ps, error, _placed_by(pressure_mark, height_mark))
    if batch.has("PMO"):
        msl = np.where(_first(batch, levels.surface), 100 * batch["PMO"], np.nan)
        measured[Variable.MSL] = Measured(msl, mark=batch["PMQ"])
    return measured


def _among(codes: Array, few: Sequence[int]) -> Mask:
    """np.isin takes longer to choose its method."""
    return np.asarray(np.logical_or.reduce([codes == code for code in few]))


def _placed_by(mark: Array, coordinate_mark: Array) -> Array:
    """A value with no fault of its own takes on the bad mark of the coordinate that places it."""
    if not (bad := coordinate_mark > 3).any():
        return mark
    sound = ~(mark > 3) | (mark == NO_ERROR_ASSIGNED)
    return np.where(sound & bad, coordinate_mark, mark)


def _temperature(batch: LevelBatch, virtmp: int) -> tuple[Array, Array, Mask]:
    """The newest sensible temperature and its mark; the newest virtual one where there is none."""
    t, mark, depth = batch["TOB"] + ZERO_CELSIUS, batch["TQM"].copy(), batch.depth("TOB")
    virtual = (batch["TPC"] == virtmp) & (depth > 0)
    conversion = np.zeros(len(t), np.intp)  # the age of the oldest VIRTMP event
    for event in range(1, depth.max()):
        rows = np.flatnonzero(depth > event)
        rows = rows[batch.events("TPC", rows, event) == virtmp]
        conversion[rows], virtual[rows] = event, True
    rows = np.flatnonzero(virtual)
    sensible = batch.events("TOB", rows, conversion[rows] + 1)
    known = ~np.isnan(sensible) & (batch.events("TRC", rows, conversion[rows]) != ALREADY_VIRTUAL)
    rows = rows[known]
    t[rows], virtual[rows] = sensible[known] + ZERO_CELSIUS, False
    # VIRTMP's own mark also judges the humidity. That of a later check judges the temperature.
    rows = rows[conversion[rows] == 0]
    mark[rows] = batch.events("TQM", rows, 1)
    return t, mark, virtual
