"""A column's values in SI units, checked against the unit that they are taken to be in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from firstguess_obsproc import types
from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.readers.decoded import Counts
from firstguess_obsproc.readers.tabular.sheet import Sheet
from firstguess_obsproc.thermo import GRAVITY, Array, saturation_humidity, standard_pressure

# A little beyond what the atmosphere allows, in SI units and per cent.
_POSSIBLE = {
    **dict.fromkeys(("t", "tv"), (175, 340)),
    **dict.fromkeys(("ps", "msl", "altimeter_setting"), (30_000, 120_000)),
    **dict.fromkeys(("q", "mixing_ratio"), (0, 0.1)),
    **dict.fromkeys(("wind_direction", "wind_to_direction"), (0, 360)),
    **dict.fromkeys(("u", "v"), (-200, 200)),
    "td": (175, 320),
    "pressure": (0, 120_000),
    "wind_speed": (0, 200),
    "rh": (0, 120),
    "dewpoint_depression": (0, 90),
    "gh": (-900, 60_000),
    "elevation": (-500, 60_000),
}
_OF_OTHER_TYPES = {v.name: v.range for v in types.variables().values() if v.name not in _POSSIBLE}
# Values mostly outside these bounds are in another unit. Under none, it is likely this one.
_USUAL = {
    **dict.fromkeys(("t", "tv"), (140, 338, "C")),
    "td": (140, 313, "C"),
    **dict.fromkeys(("ps", "msl", "altimeter_setting"), (11_000, 120_000, "hPa")),
    **dict.fromkeys(("q", "mixing_ratio"), (-np.inf, 0.1, "g/kg")),
    "pressure": (1100, 120_000, "hPa"),
    "rh": (-np.inf, 120, "%"),
}
_NINES = [float(f"{'9' * n}.{tail}") for n in range(2, 8) for tail in ("0", "9", "99")]
_CODES = [*_NINES, 990, 7777, 8888, 777777, 888888, 32767, 32768, 65535]
# These could be values, in some unit. They are codes if nothing else in the column comes near.
_LONE_CODES = {
    **dict.fromkeys(("t", "tv", "td"), (-99, -99.9, -99.99)),
    **dict.fromkeys(("u", "v", "wind_speed"), (-99, -99.9, -99.99, 99.9, 99.99)),
    "elevation": (-99, -99.9, -99.99, 9999, 9999.9),
}
_FRACTION = 1.5  # per cent; no air near the ground is drier, and no sensor's fraction is larger


def quantity(sheet: Sheet, name: str, words: Mapping[str, float] | None = None) -> Array:
    """NaN if the table lacks the column, and for a code such as 9999 that cannot be a value."""
    numbers, (factor, offset) = sheet.numbers(name, words), sheet.conversion(name)
    if name not in sheet:
        return numbers
    values, column = factor * numbers + offset, sheet.columns[name]
    values[missing_codes(sheet, name, column.meaning.unit, numbers, values)] = np.nan
    remedy = 'convert them, or head the column "{name} ({unit})"'
    check_unit(sheet, name, column.meaning.unit, values, remedy)
    return values


def uncounted(sheet: Sheet, *names: str) -> list[Array]:
    """A look at quantities whose codes are counted when they are read in earnest."""
    aside = replace(sheet, counts=Counts())
    return [quantity(aside, name) for name in names]


def missing_codes(sheet: Sheet, name: str, unit: str, numbers: Array, values: Array) -> Mask:
    """Those of the `numbers`, as written, that look like a code and give impossible `values`."""
    low, high = (_POSSIBLE | _OF_OTHER_TYPES).get(name, (-np.inf, np.inf))
    coded = is_code(numbers) & ((values < low) | (values > high))
    if name in ("ps", "msl") and not unit:
        coded &= ~((numbers > 900) & (numbers < 1100))  # more likely hPa
    for code in _LONE_CODES.get(name, ()):
        same = np.abs(numbers - code) < 1e-3
        if same.any() and not (np.abs(numbers[~same] / code - 1) < 0.2).any():
            coded |= same
    sheet.counts.drop("codes for a missing value", coded)
    return np.asarray(coded)


def is_code(numbers: Array) -> Mask:
    return np.isin(np.abs(numbers).round(2), _CODES)


def mostly(odd: Mask, values: Array) -> bool:
    return bool(2 * np.count_nonzero(odd) > np.count_nonzero(~np.isnan(values)))


def check_unit(sheet: Sheet, name: str, unit: str, values: Array, remedy: str) -> None:
    low, high, likely = _USUAL.get(name, (-np.inf, np.inf, ""))
    if name == "pressure" and unit:
        low = -np.inf  # a balloon does reach 10 hPa
    if not unit and name not in ("q", "mixing_ratio", "rh"):
        high = np.inf  # No other unit explains such a value, so it is left to quality control.
    if name in _OF_OTHER_TYPES:
        (low, high), likely = _OF_OTHER_TYPES[name], "its unit"
    odd, plain = (values <= low) | (values > high), ~is_code(values)
    # A code that could be a value, such as 99999.9 Pa, does not speak for the unit.
    if not (mostly(odd, values) or mostly(odd[plain], values[plain])):
        return
    row = odd.argmax()
    if unit:
        problem = f"{name} and most values like it cannot be in {unit[:20]!r}; correct the unit"
        raise sheet.refusal(row, problem)
    problem = f"{name} is {values[row]:g}, and values like it are not in SI units"
    raise sheet.refusal(row, f"{problem}; {remedy.format(name=name, unit=likely)}")


def bounded(sheet: Sheet, name: str, values: Array, low: float, high: float) -> Array:
    for row in np.flatnonzero((values < low) | (values > high))[:1]:
        raise sheet.refusal(row, f"{name} is {values[row]:g}; it must be from {low} to {high}")
    return values


def is_fraction(sheet: Sheet, rh: Array, surface: Mask, site: Index) -> bool:
    """Whether a relative humidity that was taken for per cent runs from 0 to 1."""
    small, large = (rh > 0) & (rh <= _FRACTION), rh > _FRACTION
    if not small.any() or sheet.conversion("rh")[0] > 1:
        return False
    heading, unit = sheet.columns["rh"].heading, sheet.columns["rh"].meaning.unit
    if not unit and not large.any() and (small & surface).any():
        return True
    # Per cent is believed where it is stated aloft, and at a station that also has larger values.
    odd = small & ~np.isin(site, site[large]) & (surface | (not large.any() and not unit))
    if mostly(small & surface, rh) or (odd.any() and not unit):
        row = (odd if odd.any() else small).argmax()
        raise sheet.refusal(
            row,
            f"the relative humidity {rh[row]:g} could be a fraction or per cent; use one "
            f"throughout, and add --columns '{heading}=rh (1)' for a fraction",
        )
    return False


def check_humidity(sheet: Sheet, q: Array, t: Array, pressure: Array) -> None:
    """In cold air, grams per kilogram are numbers as small as kg/kg are in warm air."""
    if "q" not in sheet or sheet.columns["q"].meaning.unit:
        return
    t = np.where((t > 175) & (t < 335) & (pressure > 0), t, np.nan)
    ratio = q / saturation_humidity(t, pressure)
    if mostly(wet := ratio > 30, ratio):
        row, heading = wet.argmax(), sheet.columns["q"].heading
        raise sheet.refusal(
            row,
            f"{q[row]:g} kg/kg is {ratio[row]:.0f} times what the air can hold; "
            f"state the unit, as in --columns '{heading}=q (g/kg)'",
        )


def check_angles(sheet: Sheet, name: str, degrees: Array, site: Index) -> None:
    """Directions in tens of degrees, as SYNOP has them, or in radians would all seem northerly."""
    if name not in sheet or sheet.columns[name].meaning.unit:
        return
    known = degrees > 0
    distinct = np.unique(degrees[known])
    # One station may well have such a wind for some hours.
    if len(distinct) < 5 or (len(np.unique(site[known])) < 5 and len(distinct) < 25):
        return
    whole = not (distinct % 1).any()
    if (whole and 24 < distinct[-1] <= 36 and distinct[0] < 18) or distinct[-1] < 6.3:
        heading, unit = sheet.columns[name].heading, "10 degrees" if whole else "rad"
        raise sheet.refusal(
            known.argmax(),
            f"no direction exceeds {distinct[-1]:g}, so they seem not to be in degrees; "
            f"add --columns '{heading}={name} ({unit})', or (degrees) if they are",
        )


def check_barometer(sheet: Sheet, ps: Array, elevation: Array) -> None:
    """A pressure that is reduced to sea level does not fit a station that stands high."""
    high = (ps > 97_000) & (ps < 106_000) & (ps > 1.07 * standard_pressure(elevation))
    if mostly(high, np.where(elevation > 500, ps, np.nan)) and high.any():
        row, heading = high.argmax(), sheet.columns["ps"].heading
        raise sheet.refusal(
            row,
            f"{ps[row] / 100:g} hPa does not fit an elevation of {elevation[row]:g} m; check "
            f"that unit, or add --columns '{heading}=msl' if it is reduced to sea level",
        )


def check_reduced(sheet: Sheet, msl: Array, elevation: Array) -> None:
    """At a station that stands high, the barometer's own reading is no sea-level pressure."""
    unreduced = (msl < 93_000) & (np.abs(msl / standard_pressure(elevation) - 1) < 0.04)
    if mostly(unreduced := unreduced & (elevation > 700), np.where(elevation > 700, msl, np.nan)):
        row, heading = unreduced.argmax(), sheet.columns["msl"].heading
        raise sheet.refusal(
            row,
            f"{msl[row] / 100:g} hPa is the pressure at {elevation[row]:g} m, not at sea level; "
            f"add --columns '{heading}=ps'",
        )


def check_height(sheet: Sheet, gh: Array, pressure: Array) -> None:
    """A height is known from its pressure to much better than a factor of ten."""
    with np.errstate(all="ignore"):
        fits = [
            np.abs(np.log(standard_pressure(gh * f) / pressure)) < 0.25 for f in (1 / GRAVITY, 10)
        ]
    upper = np.where(pressure < 72_000, gh, np.nan)
    for unit, odd in zip(("m2/s2", "dam"), fits, strict=True):
        if mostly(odd := odd & ~np.isnan(upper), upper):
            row = odd.argmax()
            problem = f"gh of {gh[row]:g} m does not fit {pressure[row] / 100:g} hPa"
            raise sheet.refusal(row, f"{problem}; convert it to metres, or give its unit as {unit}")
