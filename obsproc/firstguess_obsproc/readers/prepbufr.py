"""NCEP's prepbufr: which messages are used, and what their mnemonics mean."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from firstguess_obsproc.observations import NO_ERROR_ASSIGNED, Observations, Variable
from firstguess_obsproc.readers.decoded import Counts, Decoded, Span, Window, touches
from firstguess_obsproc.readers.isolation import decode_in_parts
from firstguess_obsproc.readers.levels import Levels, Measured, on_earth, saturation, tabulate
from firstguess_obsproc.readers.ncep_decoder import Batch, batches
from firstguess_obsproc.readers.ncep_tables import Dump
from firstguess_obsproc.thermo import ZERO_CELSIUS, Array

SOUNDINGS = {"ADPUPA", "UPRAIR"}
SURFACE = {"ADPSFC", "SFCSHP", "MSONET", "SALDRN", "SFCBOG", "ASCATW", "QKSWND", "WDSATR", "ERS1DA"}
USED = SOUNDINGS | SURFACE | {"AIRCFT", "AIRCAR", "SATWND", "PROFLR", "VADWND", "RASSDA"}

ALREADY_VIRTUAL = 3  # VIRTMP's reason code where no event is sensible

_MNEMONICS = (
    "SID XOB YOB DHR ELV TYP CAT XDR YDR HRDR POB PQM POE PMO PMQ "
    "TOB TQM TPC TRC TOE QOB QQM QOE ZOB ZQM ZOE UOB VOB WQM WOE"
)
_RASS = 126  # measures virtual temperature
_DERIVED_PRESSURE = (183, 192, 193, 194, 195)  # from sea-level pressure or the standard atmosphere
_SURFACE_LEVEL = 0
_HYDROSTATIC_LEVELS = (1, 2, 5, 7, 10)  # mandatory, significant, tropopause, interpolated, dense


def spans(dumps: Sequence[Dump]) -> set[Span]:
    """Those of the cycles that have messages of a type that is used."""
    cycles = {m.time for dump in dumps for m in dump.reports if dump.kind(m) in USED}
    return {_span(cycle) for cycle in cycles if cycle}


def _span(cycle: datetime) -> Span:
    """The six hours of reports that a cycle's file holds."""
    return cycle - timedelta(hours=3), cycle + timedelta(hours=3, seconds=-1)


def read(name: str, dumps: Sequence[Dump], window: Window | None) -> Decoded:
    """Decode the cycles that touch the window, each of them whole."""
    counts, chunks = Counts(), list[memoryview]()
    headers: dict[int, _Header] = {}
    examples: dict[tuple[bytes, bytes], int] = {}  # a message for each tables and template
    for dump in dumps:
        tables = [message.data for message in dump.tables]
        definitions = b"".join(message.data[message.payload :] for message in dump.tables)
        times = {message.time for message in dump.reports}
        cycles = {t: round(t.timestamp()) for t in times if t and touches(_span(t), window)}
        for message in dump.reports:
            if message.time in cycles:
                kind = dump.kind(message)
                (counts.used if kind in USED else counts.skipped)[kind] += 1
                if kind in USED:
                    chunks += [*tables, message.data]
                    tables = []
                    headers[len(chunks) - 1] = _Header(kind, cycles[message.time], dump.virtmp)
                    examples[definitions, message.template] = len(chunks) - 1
    parts = decode_in_parts(name, chunks, _decode, headers, [*examples.values()]) if headers else []
    return Decoded.concatenate([Decoded(Observations.concatenate([]), counts), *parts])


class _Header(NamedTuple):
    kind: str
    cycle: int  # seconds since 1970
    virtmp: int


def _decode(path: Path, headers: dict[int, _Header], examples: list[int]) -> Iterator[Decoded]:
    cycles = np.empty(max(headers) + 1, "datetime64[s]")
    cycles[list(headers)] = [header.cycle for header in headers.values()]
    for batch in batches(path, _MNEMONICS.split(), examples):
        if len(batch.message):
            header, dropped = headers[batch.message[0]], Counts()
            levels = _levels(batch, header.kind, cycles[batch.message])
            dropped.drop("reports without a report type", _first(batch, np.isnan(levels.platform)))
            yield Decoded(tabulate(levels, _measured(batch, header, levels), dropped), dropped)


def _levels(batch: Batch, kind: str, cycle: NDArray[np.datetime64]) -> Levels:
    lat, lon, hours = batch["YOB"], batch["XOB"], batch["DHR"]
    drift_lat, drift_lon, drift_hours = batch["YDR"], batch["XDR"], batch["HRDR"]
    drifted = on_earth(drift_lat, drift_lon)
    hours = np.where(np.isnan(drift_hours), hours, drift_hours)
    stations, pressure, elevation = batch.stations(), 100 * batch["POB"], batch["ELV"]
    report_type, surface = batch["TYP"], np.full(len(lat), kind in SURFACE)
    if kind in SOUNDINGS:
        ground = batch["CAT"] == _SURFACE_LEVEL
        surface = _same_levels(ground, stations, batch.report, pressure)
        # The height of the ground level is the one that quality control corrects.
        height = batch["ZOB"]
        elevation = np.where(ground & ~np.isnan(height), height, elevation)
    return Levels(
        time=cycle + np.round(3600 * hours).astype("timedelta64[s]"),
        station=stations.take(batch.report),
        # Aircraft profiles, 3xx to 5xx, hold both mass and wind.
        platform=report_type - 100 * np.floor(report_type / 100),
        lat=np.where(drifted, drift_lat, lat),
        lon=np.where(drifted, drift_lon, lon),
        pressure=pressure,
        elevation=elevation,
        surface=surface,
    )


def _same_levels(
    chosen: NDArray[np.bool_], stations: pa.StringArray, report: NDArray[np.intp], pressure: Array
) -> NDArray[np.bool_]:
    """Add each station's other levels at that pressure: its wind report marks no ground level."""
    station = stations.dictionary_encode().indices.to_numpy()[report]
    chosen_pressure = np.full(len(stations), np.nan)
    chosen_pressure[station[chosen]] = pressure[chosen]
    return np.asarray(chosen | (pressure == chosen_pressure[station]))


def _first(batch: Batch, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The first chosen level of each report."""
    rows, first = np.flatnonzero(chosen), np.zeros_like(chosen)
    first[rows[np.diff(batch.report[rows], prepend=-1) > 0]] = True
    return first


def _measured(batch: Batch, header: _Header, levels: Levels) -> dict[Variable, Measured]:
    report_type, category, pressure_mark = batch["TYP"], batch["CAT"], batch["PQM"]

    def with_level(mark: Array) -> Array:
        return _placed_by(mark, pressure_mark)

    t, mark, virtual = _temperature(batch, header.virtmp)
    virtual |= report_type == _RASS
    error, mark = batch["TOE"], with_level(mark)
    measured = {Variable.T: Measured(np.where(virtual, np.nan, t), error, mark)}
    if virtual.any():
        measured[Variable.TV] = Measured(np.where(virtual, t, np.nan), error, mark)
    if batch.has("QOB"):
        error = batch["QOE"]  # in tenths of saturation
        rows = np.flatnonzero(error > 0)
        error[rows] *= saturation(t[rows], levels.pressure[rows], levels.elevation[rows]) / 10
        measured[Variable.Q] = Measured(1e-6 * batch["QOB"], error, with_level(batch["QQM"]))
    error, mark = batch["WOE"], with_level(batch["WQM"])
    measured[Variable.U] = Measured(batch["UOB"], error, mark)
    measured[Variable.V] = Measured(batch["VOB"], error, mark)
    if header.kind in SOUNDINGS:
        hydrostatic = (report_type < 200) & np.isin(category, _HYDROSTATIC_LEVELS)
        gh = np.where(hydrostatic, batch["ZOB"], np.nan)
        measured[Variable.GH] = Measured(gh, batch["ZOE"], with_level(batch["ZQM"]))
    if header.kind in SOUNDINGS | SURFACE:
        barometer = (report_type < 200) & ~np.isin(report_type, _DERIVED_PRESSURE)
        ground = _first(batch, barometer & (category == _SURFACE_LEVEL) & (levels.pressure > 0))
        ps = np.where(ground, levels.pressure, np.nan)
        # No error is ever assigned to a station's height, so that mark says nothing of it.
        height_mark = np.where(batch["ZQM"] == NO_ERROR_ASSIGNED, np.nan, batch["ZQM"])
        mark = _placed_by(pressure_mark, height_mark)
        measured[Variable.PS] = Measured(ps, 100 * batch["POE"], mark)
    if batch.has("PMO"):
        msl = np.where(_first(batch, levels.surface), 100 * batch["PMO"], np.nan)
        measured[Variable.MSL] = Measured(msl, mark=batch["PMQ"])
    return measured


def _placed_by(mark: Array, coordinate_mark: Array) -> Array:
    """A value with no fault of its own takes on the bad mark of the coordinate that places it."""
    sound = ~(mark > 3) | (mark == NO_ERROR_ASSIGNED)
    return np.where(sound & (coordinate_mark > 3), coordinate_mark, mark)


def _temperature(batch: Batch, virtmp: int) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The newest sensible temperature and its mark; the newest virtual one where there is none."""
    t, mark, depth = batch["TOB"], batch["TQM"], batch.depth("TOB")
    conversion = np.full(len(t), -1)  # the age of the oldest VIRTMP event
    for event in range(depth.max()):
        rows = np.flatnonzero(depth > event)
        conversion[rows[batch.events("TPC", rows, event) == virtmp]] = event
    virtual = conversion >= 0
    rows = np.flatnonzero(virtual)
    sensible = batch.events("TOB", rows, conversion[rows] + 1)
    known = ~np.isnan(sensible) & (batch.events("TRC", rows, conversion[rows]) != ALREADY_VIRTUAL)
    rows = rows[known]
    t[rows], virtual[rows] = sensible[known], False
    # VIRTMP's own mark also judges the humidity. That of a later check judges the temperature.
    rows = rows[conversion[rows] == 0]
    mark[rows] = batch.events("TQM", rows, 1)
    return t + ZERO_CELSIUS, mark, virtual
