"""The spots of AMSU-A, MHS and ATMS, from NCEP's dumps and WMO's templates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from firstguess_obsproc.observations import NO_MARK, REJECTED, Observations
from firstguess_obsproc.readers import levels as lv
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.elements import CLOCK, Reports
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.types.radiance import BRIGHTNESS_TEMPERATURE, NOISE

_NAMES, _CHANNELS = np.array(["amsua", "mhs", "atms", ""], "S8"), np.array([15, 5, 22, 0])
_AMSUA, _MHS, _ATMS, _OTHER = range(4)
DUMPS = {"NC021023": _AMSUA, "NC021027": _MHS, "NC021203": _ATMS}
_ATMS_CODE, _MHS_SENSOR = 621, 11  # in WMO's tables 0-02-019 and 0-02-048
_CORRECTED = (206, 207)  # NCEP's dumps hold antenna temperatures, but for NOAA-15 and 16.
# The bits of WMO's flags that reject a spot, and one of its channels.
_BAD_SPOT = {
    "scanLineStatusFlagsForAtovs": 0x800000,  # do not use this scan
    "geolocationQuality": 0xE,  # more than a small gap in the orbit's data
    "granuleLevelQualityFlags": 0x7FC,  # a failed health check. Sound data have the bit worth 2.
    "scanLevelQualityFlags": 0x3FDE,  # any fault, but for a gap before the scan
}
_BAD_CHANNEL = {
    "channelQualityFlagsForAtovs": 0xE00000,  # no good calibration counts
    "channelDataQualityFlags": 0x37E,  # any fault, but for fewer samples than are preferred
}


def most_values(kind: str) -> int:
    """In one report."""
    return int(_CHANNELS[DUMPS.get(kind, _ATMS)])


def from_bufr(reports: Reports, kind: str, stride: int, counts: Counts) -> Observations:
    """`kind` is their message type. One spot in every `stride` is kept."""
    after = ("brightnessTemperature", "antennaTemperature", *_BAD_CHANNEL)
    atovs = any(c[0] == "atovsChannel" for c in reports.columns if isinstance(c, tuple))
    spot, columns = reports.each("atovsChannel" if atovs else "channelNumber", after=after)
    order = np.argsort(spot, kind="stable")
    spot, (channel, value, raw, *flags) = spot[order], (x[order] for x in columns.values())
    satellite = reports.first("satelliteIdentifier")[spot]
    if kind in DUMPS:
        instrument = np.full(len(spot), DUMPS[kind])
    elif atovs:  # Its instruments' channels are numbered in one series.
        is_mhs = (channel > 42) & (reports.first("satelliteSensorIndicator")[spot] == _MHS_SENSOR)
        instrument = np.select([is_mhs, channel > 27], [_MHS, _AMSUA], _OTHER)
        channel = channel - np.where(is_mhs, 42, 27)
    else:
        is_atms = reports.first("satelliteInstruments")[spot] == _ATMS_CODE
        instrument = np.where(is_atms, _ATMS, _OTHER)
    antenna = np.isnan(value)
    value = np.where(antenna, raw, value)
    antenna |= (kind in DUMPS) & (instrument != _ATMS) & ~np.isin(satellite, _CORRECTED)

    time = lv.clock(*map(reports.first, CLOCK))
    lat, lon = reports.first("latitude"), reports.first("longitude")
    zenith, position = reports.first("satelliteZenithAngle"), reports.first("fieldOfViewNumber")
    kept = ~np.isnan(value)
    for reason, known in {
        "radiances of other instruments": (channel >= 1) & (channel <= _CHANNELS[instrument]),
        "values without a time": ~np.isnat(time)[spot],
        "values without a position": lv.on_earth(lat, lon)[spot],
        "radiances without a satellite or a view": np.isfinite(
            satellite + (zenith + position)[spot]
        ),
        "radiances thinned from a very large file": _lots(len(reports))[spot] % stride == 0,
    }.items():
        counts.drop(reason, kept & ~known)
        kept &= known
    bad = _flagged(flags, _BAD_CHANNEL) | _flagged(map(reports.first, _BAD_SPOT), _BAD_SPOT)[spot]
    spot = spot[kept]
    return Observations.of(
        time=time[spot],
        station=pa.repeat("", len(spot)),
        lat=lat[spot],
        lon=(lon % 360).astype(np.float32)[spot] % 360,
        variable=BRIGHTNESS_TEMPERATURE,
        value=value[kept],
        error=NOISE,
        mark=np.where(bad[kept], REJECTED, NO_MARK),
        instrument=_NAMES[instrument[kept]],
        satellite=satellite[kept],
        channel=channel[kept],
        zenith_angle=np.abs(zenith)[spot],
        scan_position=position[spot],
        antenna=antenna[kept],
    )


def _lots(count: int) -> NDArray[np.int64]:
    """Every so many in turn would skip whole scan positions."""
    return np.random.default_rng(count).integers(2**30, size=count)


def _flagged(columns: Iterable[Array], bits: Mapping[str, int]) -> NDArray[np.bool_]:
    pairs = zip(columns, bits.values(), strict=True)
    return np.asarray(sum(np.nan_to_num(flags).astype(np.int32) & bad for flags, bad in pairs) > 0)
