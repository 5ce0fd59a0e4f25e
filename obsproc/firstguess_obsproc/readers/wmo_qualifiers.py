"""The elements of WMO BUFR that change what the values after them mean.

A qualifier is in force until it is given again, and a missing value cancels it.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from firstguess_obsproc.groups import Mask
from firstguess_obsproc.readers.elements import CLOCK, FIELD, FOLLOWING, SIGNIFICANCE
from firstguess_obsproc.readers.streams import OPENING, Codes, Stream
from firstguess_obsproc.thermo import Array

# What a value is renamed to if it is not the weather at the usual height.
STATISTIC, ELSEWHERE = "means, extremes and forecasts", "values of sensors at other heights"

_SECONDS = {"timePeriod": 1, "periodInMinutes": 60, "periodInHours": 3600}
_DAYS = "periodInDaysOrMore"
_ABOVE_GROUND = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
_ABOVE_WATER = "heightOfSensorAboveWaterSurface"
_TREND = "changeQualifierOfATrendTypeForecastOrAnAerodromeForecast"
QUALIFIERS = {*_SECONDS, _DAYS, _ABOVE_GROUND, _ABOVE_WATER, _TREND, FIELD, FOLLOWING, SIGNIFICANCE}
QUALIFIERS |= {"timeSignificance", "firstOrderStatistics"}

_MEAN = 4  # in code table 0-08-023
_AVERAGED, _NOMINAL, _MODELLED = 2, 25, (*range(4, 17), 27)  # in 0-08-021
_LONGEST_MEAN = 3 * 3600  # s
# The values of an associated field that doubt its element, by its significance (0-31-021).
_DOUBTS = {1: [1], 2: [2, 3], 5: [1, 3, 4], 6: [3, 4], 7: [*range(50)], 8: [1], 9: [1]}

DEWPOINT = ("dewpointTemperature", "dewpointInCelsius")
THERMOMETER = ("airTemperature", "temperature", "relativeHumidity", *DEWPOINT)
ANEMOMETER = ("windDirection", "windSpeed", "windSpeedInKnots", "windSpeedInKilometresAnHour")
# m: the usual height, and the highest that stands for it on land. None is under 1 m.
_HEIGHTS = {THERMOMETER: (2, 10), ANEMOMETER: (10, 50)}


def qualified(
    stream: Stream, codes: Codes, measured: Collection[str], on_land: Mask, at_sea: Mask
) -> tuple[Stream, Mask]:
    """The elements that count, and whether their producer doubts each. The masks are by report."""
    qualifier = stream.among(codes, QUALIFIERS)
    if not qualifier.any():
        return stream, qualifier
    report, value, opens = stream.report, stream.value, stream.code == OPENING

    def among(*names: str) -> Mask:
        return stream.among(codes, names)

    def in_force(given: Mask, values: Array = value) -> Array:
        if not given.any():
            return np.broadcast_to(np.nan, len(value))
        last = np.maximum.accumulate(np.where(given | opens, np.arange(len(value)), 0))
        return np.where(opens, np.nan, values)[last]

    # Which values are statistics or forecasts, and not the weather of the moment.
    seconds = np.where(among(_DAYS), np.inf, np.abs(value))
    for name, factor in _SECONDS.items():
        seconds[among(name)] *= factor
    period = in_force(among(_DAYS, *_SECONDS), seconds)
    statistic, timing = (in_force(among(n)) for n in ("firstOrderStatistics", "timeSignificance"))
    short_mean = (statistic == _MEAN) & (period > 0) & (period <= _LONGEST_MEAN)
    summary = ~np.isnan(statistic) & ~short_mean | (period == np.inf)
    summary |= (timing == _AVERAGED) & (period > _LONGEST_MEAN) | np.isin(timing, _MODELLED)
    summary = among(*measured) & (summary | ~np.isnan(in_force(among(_TREND))))

    # A surface report may repeat an element. Take the nominal time, and the most usual height.
    cost = np.where(among(*CLOCK) & (timing != _NOMINAL) & ~np.isnan(timing), 1.0, 0.0)
    height, above_water = in_force(among(_ABOVE_GROUND)), in_force(among(_ABOVE_WATER))
    height = np.where(np.isnan(above_water) | on_land[report], height, above_water)
    for names, (usual, highest) in _HEIGHTS.items():
        rows = np.flatnonzero(among(*names) & (height > 0))  # Some give 0 for "unknown".
        unfit = on_land[report[rows]] & ((height[rows] < 1) | (height[rows] > highest))
        cost[rows] = np.where(unfit | np.isnan(value[rows]), np.inf, abs(height[rows] - usual))
    surface = (on_land | at_sea)[report]
    rivals = np.flatnonzero(surface & among(*CLOCK, *THERMOMETER, *ANEMOMETER) & ~summary)
    contest = 256 * report[rivals] + stream.code[rivals]
    order = np.lexsort((cost[rivals], contest))
    beaten = np.zeros(len(value), bool)
    beaten[rivals[order]] = np.diff(contest[order], prepend=-1) == 0
    beaten[rivals] |= np.isinf(cost[rivals])

    # The elements that doubt the one after them. 1 to 3 are inconsistent, doubtful and wrong.
    judge = among(FOLLOWING) & (value >= 1) & (value <= 3)
    if len(fields := np.flatnonzero(among(FIELD))):
        significance = in_force(among(SIGNIFICANCE))[fields]
        # earth2bufr takes a field with all bits set for missing.
        judge[fields] = np.isin(significance, (1, 2)) & np.isnan(value[fields])
        for kind, doubts in _DOUBTS.items():
            judge[fields[(significance == kind) & np.isin(value[fields], doubts)]] = True

    code = stream.code.copy()
    code[summary], code[beaten] = codes[STATISTIC], codes[ELSEWHERE]
    keep = ~qualifier | among("timePeriod") & ~surface  # A balloon's is its time since launch.
    keep &= ~((summary | beaten) & (np.isnan(value) | among(*CLOCK)))
    return Stream(code, value, stream.text)[keep], np.roll(judge, 1)[keep]
