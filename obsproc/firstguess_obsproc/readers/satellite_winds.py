"""Winds from the motion of clouds and water vapour between satellite images."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.observations import NO_MARK, REJECTED, Observations, Variable
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.elements import CLOCK, Reports
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.wind_screening import ill_placed, poor

# What was tracked, by WMO's code table 0-02-023, and how a station's name begins for it.
_INFRARED, _VISIBLE, _CLOUD_TOP, _CLEAR_AIR, _SHORT_WAVE = range(5)
_METHODS = {2: _VISIBLE, 3: _CLOUD_TOP, 4: _CLEAR_AIR, 5: _CLEAR_AIR, 6: _CLEAR_AIR, 7: _CLEAR_AIR}
_PREFIXES = ("IR", "VI", "CT", "WV", "SW")
# The method that NCEP's message types imply. Those before 2000 do not state it as WMO does.
IMPLIED_METHODS = {f"NC0050{n:02}": 2 for n in (2, 8, 12, 32)} | {"NC005031": 5}
IMPLIED_METHODS |= {f"NC0050{n:02}": 3 for n in (3, 6, 11, 34, 51, 71)}
_SHORT_WAVE_HZ = (5e13, 1.5e14)  # 6 to 2 µm

# NCEP's report types for each of those, by WMO's numbers of satellites. Later lines prevail.
_SATELLITES = 1024
_TYPES = (
    (range(_SATELLITES), (241,) * 5),  # NCEP's type for winds of any other source
    ([*range(250, 300), *range(731, 736)], (245, 251, 246, 247, 240)),  # GOES
    (range(50, 80), (253, 243, 254, 254, 253)),  # Meteosat
    (range(150, 200), (252, 242, 250, 250, 252)),  # GMS, MTSAT, Himawari
    ([410, *range(430, 480)], (256,) * 5),  # INSAT
    ([783, 784], (257, 257, 258, 259, 257)),  # MODIS
    ([3, 4, 5, *range(200, 224), 852], (244,) * 5),  # AVHRR
    (range(224, 230), (260,) * 5),  # VIIRS
    ([854], (255,) * 5),  # composites of polar and geostationary images
)
_TYPE_TABLE = np.empty((_SATELLITES, len(_PREFIXES)))
for _satellites, _types in _TYPES:
    _TYPE_TABLE[list(_satellites)] = _types

# An indicator that compares the wind with a forecast would favour the background, so those that
# do not come first. Before WMO's code table 0-01-044, each producer numbered its own.
_STANDARD_ORDER = (5, 4, 2, 6, 1)
_EUMETSAT_ORDER, _OTHERS_ORDER = (2, 1), (102, 101, 1, 3, 2)
_EUMETSAT = 254


def from_bufr(
    reports: Reports, update: NDArray[np.uint8], implied: Array, counts: Counts
) -> Observations:
    """A template goes on to other heights and intermediate vectors; the first is the final wind."""
    satellite = np.nan_to_num(reports.first("satelliteIdentifier")).astype(np.intp) % _SATELLITES
    tracer = _tracer(reports, implied)
    report_type = _TYPE_TABLE[satellite, tracer]
    levels = lv.Levels(
        time=lv.clock(*map(reports.first, CLOCK)),
        station=_stations(satellite, tracer),
        platform=report_type - 200,
        lat=reports.first("latitude"),
        lon=reports.first("longitude"),
        pressure=reports.first("pressure"),
        elevation=np.full(len(reports), np.nan),
        surface=np.zeros(len(reports), bool),
    )
    direction = reports.first("windDirection")
    u, v = lv.wind_components(reports.first("windSpeed"), direction)
    lacking = np.isnan(u) | (direction > 360)
    u, v = np.where(lacking, reports.first("u"), u), np.where(lacking, reports.first("v"), v)
    counts.drop("winds without a speed or a direction", np.isnan(u) & np.isnan(v))

    quality = _quality(reports, from_meteosat=_TYPE_TABLE[satellite, _INFRARED] == 253)
    kind = report_type.astype(np.int16)
    unfit = poor(kind, satellite, quality, reports.first("satelliteZenithAngle"))
    unfit |= ill_placed(kind, levels.pressure)
    unfit |= (tracer == _CLEAR_AIR) & ((kind == 250) | (kind == 254))  # which cloud tops share
    by_hand = reports.first("windQualityMark")  # NCEP's forecasters can reject or keep a wind
    mark = np.select([by_hand > 3, by_hand == 0, unfit], [by_hand, 0, REJECTED], NO_MARK)
    measured = {Variable.U: lv.Measured(u, mark=mark), Variable.V: lv.Measured(v, mark=mark)}
    return lv.tabulate(levels, measured, counts, percent_confidence=quality, update_number=update)


def _tracer(reports: Reports, implied: Array) -> Index:
    method = reports.first("satelliteDerivedWindComputationMethod")
    method = np.where(np.isnan(method), implied, method)
    hertz = reports.first("satelliteChannelCentreFrequency")
    short = (hertz > _SHORT_WAVE_HZ[0]) & (hertz < _SHORT_WAVE_HZ[1])
    conditions = [*(method == code for code in _METHODS), short]
    return np.select(conditions, [*_METHODS.values(), _SHORT_WAVE], _INFRARED)


def _stations(satellite: Index, tracer: Index) -> pa.StringArray:
    """What was tracked and by which satellite, such as IR270."""
    codes = pa.array(tracer * _SATELLITES + satellite).dictionary_encode()
    pairs = (divmod(code, _SATELLITES) for code in codes.dictionary.to_pylist())
    names = [f"{_PREFIXES[kind]}{number:03}" for kind, number in pairs]
    return pa.array(names, pa.string()).take(codes.indices)


def _quality(reports: Reports, from_meteosat: Mask) -> Array:
    centre = reports.first("centre")
    eumetsat = (centre == _EUMETSAT) | np.isnan(centre) & from_meteosat
    quality = _preferred(reports, "standardGeneratingApplication", _STANDARD_ORDER)
    for codes, whose in ((_EUMETSAT_ORDER, eumetsat), (_OTHERS_ORDER, ~eumetsat)):
        if (wanted := whose & np.isnan(quality)).any():
            quality[wanted] = _preferred(reports, "generatingApplication", codes)[wanted]
    # A confidence that says nothing of its kind is all that some templates have.
    unnamed = np.isnan(reports.first("standardGeneratingApplication"))
    unnamed &= np.isnan(reports.first("generatingApplication")) & np.isnan(quality)
    if unnamed.any():  # GOES-R's template has the one without a forecast second, named or not.
        report, columns = reports.each("standardGeneratingApplication", after=["percentConfidence"])
        order = np.argsort(report, kind="stable")
        second = order[np.arange(len(order)) - np.searchsorted(report[order], report[order]) == 1]
        second = second[unnamed[report[second]]]
        quality[report[second]] = columns["percentConfidence"][second]
    return np.where(unnamed & np.isnan(quality), reports.first("percentConfidence"), quality)


def _preferred(reports: Reports, name: str, order: tuple[int, ...]) -> Array:
    """Of each report's confidences, the first of the kind that comes earliest in `order`."""
    report, columns = reports.each(name, after=["percentConfidence"])
    kind, confidence = columns.values()
    quality, given = np.full(len(reports), np.nan), confidence <= 100
    for code in reversed(order):
        rows = np.flatnonzero((kind == code) & given)[::-1]  # The last assignment stands.
        quality[report[rows]] = confidence[rows]
    return quality
