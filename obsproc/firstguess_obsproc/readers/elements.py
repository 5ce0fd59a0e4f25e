"""BUFR reports as columns, whichever decoder read them and whatever template they follow.

Producers arrange the same elements in many templates, and repeat most of them. What holds in all
is their order: a coordinate comes before what it places, and a confidence after what it judges.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firstguess_obsproc.groups import Index
from firstguess_obsproc.thermo import Array

# ecCodes' names, which also serve for a centre's local elements; WMO's descriptors; NCEP's names.
_ELEMENTS = {
    "satelliteIdentifier": "001007 SAID",
    "centre": "001031 001033 001035 GCLONG OGCE",
    "generatingApplication": "001032 GNAP",
    "standardGeneratingApplication": "001044 GNAPS",
    "platformTransmitterIdNumber": "001050 PTID",
    "satelliteInstruments": "002019 SIID",
    "satelliteClassification": "002020 SCLF",
    "satelliteDerivedWindComputationMethod": "002023 SWCM",
    "satelliteSensorIndicator": "002048",
    "meanFrequency": "002121 MEFR",
    "atovsChannel": "002150",
    "satelliteChannelCentreFrequency": "002153 SCCF",
    "year": "004001 YEAR",
    "month": "004002 MNTH",
    "day": "004003 DAYS",
    "hour": "004004 HOUR",
    "minute": "004005 MINU",
    "second": "004006 SECO",
    "latitude": "005001 005002 CLATH CLAT",
    "channelNumber": "005042 CHNM",
    "fieldOfViewNumber": "005043 FOVN",
    "longitude": "006001 006002 CLONH CLON",
    "pressure": "007004 PRLC",
    "height": "007007 HEIT",
    "satelliteZenithAngle": "007024 SAZA",
    "impactParameter": "007040 IMPP",
    "earthLocalRadiusOfCurvature": "010035 ELRC",
    "geoidUndulation": "010036 GEODU",
    "windDirection": "011001 WDIR",
    "windSpeed": "011002 WSPD",
    "u": "011003 UWND",
    "v": "011004 VWND",
    "brightnessTemperature": "012063 012163 TMBR",
    "antennaTemperature": "012066 TMANT",
    "atmosphericRefractivity": "015036 ARFR",
    "bendingAngle": "015037 BNDA",
    "percentConfidence": "033007 PCCF",
    "scanLineStatusFlagsForAtovs": "033030",
    "channelQualityFlagsForAtovs": "033032",
    "geolocationQuality": "033078 NGQI",
    "granuleLevelQualityFlags": "033079 ATMSGQ",
    "scanLevelQualityFlags": "033080 ATMSSQ",
    "channelDataQualityFlags": "033081 ATMSCHQ",
    "radioOccultationDataQualityFlags": "033039 QFRO",
    "windQualityMark": "SWQM",
}
NAMES = {alias: name for name, others in _ELEMENTS.items() for alias in (name, *others.split())}
CLOCK = ("year", "month", "day", "hour", "minute", "second")

# ecCodes has one name for descriptors whose units or meanings differ. These get their own.
RENAMED = {
    "timePeriod": dict.fromkeys((4021, 4022, 4023, 4073), "periodInDaysOrMore")
    | dict.fromkeys((4024, 4074), "periodInHours")
    | dict.fromkeys((4025, 4075), "periodInMinutes"),
    "windSpeed": {11083: "windSpeedInKilometresAnHour", 11084: "windSpeedInKnots"},
    "u": {11095: "modelWind"},
    "v": {11096: "modelWind"},
    "dewpointTemperature": {12024: "dewpointInCelsius"},
    "qualityInformation": {33003: "qualityGrade"},
}
# An associated field, and 0-33-020, judge the element right after them.
FIELD, SIGNIFICANCE = "associatedField", "associatedFieldSignificance"
FOLLOWING = "qualityControlIndicationOfFollowingValue"
FACTORS = ("delayedDescriptorReplicationFactor", "extendedDelayedDescriptorReplicationFactor")


class Definition(NamedTuple):
    """An entry of table B."""

    name: str
    units: str
    scale: int
    reference_value: int
    bit_width: int


@dataclass(frozen=True)
class Repeated:
    """A replication whose count varies."""

    times: NDArray[np.integer[Any]]  # for each row of the columns around it
    columns: Columns


# In the template's order. Most are never used, so they become arrays only when they are asked for.
Columns = list[tuple[str, ArrayLike] | Repeated]


@dataclass(frozen=True)
class Reports:
    message: Index  # of each report
    columns: Columns

    def __len__(self) -> int:
        return len(self.message)

    def first(self, name: str) -> Array:
        """Each report's own value: the first outside any replication whose count varies.

        A missing value is NaN.
        """
        for column in self.columns:
            if not isinstance(column, Repeated) and column[0] == name:
                return np.asarray(column[1])
        return np.full(len(self), np.nan)

    def each(
        self, name: str, before: Collection[str] = (), after: Collection[str] = ()
    ) -> tuple[Index, dict[str, Array]]:
        """Every occurrence of an element: its report, and by name its value and its neighbours'.

        Those are the last of each name `before` it, and the first `after` it and before it recurs.
        """
        reports = np.arange(len(self))
        forward = list(_walk(self.columns, name, before, {"": reports}, backward=False))
        backward = list(_walk(self.columns, name, after, {"": reports}, backward=True))
        parts: dict[str, list[NDArray[np.generic]]] = defaultdict(list)
        for earlier, later in zip(forward, reversed(backward), strict=True):
            known, blank = earlier | later, np.broadcast_to(np.nan, len(earlier[""]))
            for key in ("", name, *before, *after):
                parts[key].append(known.get(key, blank))
        report = np.concatenate([reports[:0], *parts[""]]).astype(np.int64, copy=False)
        return report, {key: np.concatenate([[], *parts[key]]) for key in (name, *before, *after)}


def _walk(
    columns: Columns,
    name: str,
    others: Collection[str],
    known: dict[str, NDArray[np.generic]],
    backward: bool,
) -> Iterator[dict[str, NDArray[np.generic]]]:
    """What is known at each occurrence of `name`. The key "" holds the reports' numbers."""
    for column in reversed(columns) if backward else columns:
        occurs = False
        if isinstance(column, Repeated):
            if occurs := _holds(column.columns, name):
                inner = {key: np.repeat(values, column.times) for key, values in known.items()}
                yield from _walk(column.columns, name, others, inner, backward)
        elif occurs := column[0] == name:
            yield known | {name: np.asarray(column[1])}
        elif column[0] in others:
            known = known | {column[0]: np.asarray(column[1])}
        if occurs and backward:
            known = {"": known[""]}


def _holds(columns: Columns, name: str) -> bool:
    return any(
        _holds(c.columns, name) if isinstance(c, Repeated) else c[0] == name for c in columns
    )
