"""What the columns of a table may be called, and what a user may say that they mean."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum

from firstguess_obsproc import types
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import COMMON, optional
from firstguess_obsproc.readers.tabular.units import conversion, unknown_unit

VARIABLES = {variable.name: code for code, variable in types.variables().items()}
LEVELLESS = {variable.name for variable in types.variables().values() if variable.place != "level"}
MEASURED = (
    *VARIABLES,
    *("td", "dewpoint_depression", "mixing_ratio", "rh", "altimeter_setting"),
    *("wind_speed", "wind_direction", "wind_to_direction"),
)
SKIP = "skip"

# For each column, its other usual names, then its synonyms: CF's standard names and providers'.
_OTHER_NAMES = {
    "time": (
        "datetime date_time timestamp valid_time time_utc",
        "date/time obs_time observation_time time_obs time_stamp time_of_day utc_time",
    ),
    "date": ("", "obs_date observation_date yyyymmdd"),
    "station": (
        "station_id sid id",
        "stid stn station_number wmo wmo_id icao platform_id platform_code wmo_platform_code",
    ),
    "lat": ("latitude", ""),
    "lon": ("longitude long", "lng"),
    "pressure": ("", "pressure_level"),
    "elevation": ("elev altitude", "station_elevation station_height surface_altitude"),
    "units": ("unit", ""),
    "t": ("temperature temp t2m", "air_temperature air_temp airtemp tair t_air temp_air 2t"),
    "tv": ("", "virtual_temperature"),
    "q": ("specific_humidity", ""),
    "td": (
        "dewpoint dew_point",
        "dew_point_temperature dewpoint_temperature dew_point_temp dewpt dwpt tdew d2m td2m",
    ),
    "rh": ("relative_humidity", "rel_humidity rel_hum relh rhum rh2m"),
    "u": ("u10m", "eastward_wind u_wind uwind wind_u u10 10u"),
    "v": ("v10m", "northward_wind v_wind vwind wind_v v10 10v"),
    "wind_speed": ("", "windspeed wind_spd windspd wspd"),
    "wind_direction": (
        "",
        "wind_from_direction winddirection wind_dir winddir wdir wd drct wind_deg wind_degree "
        "wind_degrees wind_bearing",
    ),
    "gh": ("", "geopotential_height"),
    "ps": ("sp station_pressure", "surface_air_pressure surface_pressure psfc qfe"),
    "msl": (
        "mslp slp",
        "air_pressure_at_mean_sea_level air_pressure_at_sea_level sea_level_pressure "
        "mean_sea_level_pressure pressure_msl pmsl qff",
    ),
    **dict.fromkeys(("report_type", "surface", "variable", "value", "error", "mark"), ("", "")),
}
_OTHER_NAMES |= {name: ("", "") for name in (*COMMON, *VARIABLES) if name not in _OTHER_NAMES}
_NAMES = {
    word: name for name, (usual, _) in _OTHER_NAMES.items() for word in [name, *usual.split()]
}
_SYNONYMS = {word: name for name, (_, rare) in _OTHER_NAMES.items() for word in rare.split()} | {
    **{name: name for name in ("year", "month", "day", "hour", "hhmm", "minute", "second")},
    **{name: name for name in MEASURED if name not in _NAMES},
    "yyyy": "year",
    "yr": "year",
    "hh": "hour",
    "hr": "hour",
    "humidity_mixing_ratio": "mixing_ratio",
    "dew_point_depression": "dewpoint_depression",
}
# Names that leave the quantity open until a unit is given.
_WITH_UNIT = {
    "pressure": "p pres press air_pressure atmospheric_pressure barometric_pressure level lev plev",
    "rh": "humidity",
    "q": "humidity",
    "wind_speed": "wind ws",
    "gh": "geopotential",
    "altimeter_setting": "altimeter alti qnh",
}
_LEVEL = re.compile(r"(pressure_)?level|p?lev")
_SURFACE = re.compile(r"[uv]10m?|10[uv]|(t|d|td|rh)2m|2t")
_SENSOR_HEIGHT = re.compile(r"(?P<name>.+?)_(?:at_)?(?P<metres>2|10)_?m")
_WIND = ("u", "v", "wind_speed", "wind_direction")


class Rank(IntEnum):
    """Of two columns that mean the same, the lower is read."""

    DECLARED = 0
    USUAL = 1
    SYNONYM = 2


@dataclass(frozen=True)
class Meaning:
    name: str | None = None  # None for a column that is skipped
    unit: str = ""
    rank: Rank = Rank.SYNONYM
    at_surface: bool = False  # the heading says so, as t2m does
    is_level: bool = False  # a pressure that is no barometer's
    unreduced: bool = False  # a pressure that is known not to be reduced to sea level


Declared = Mapping[str, Meaning]  # by a heading, and by its key


def _plain(heading: str) -> str:
    """Without full-width letters, superscripts and signs such as ℃."""
    plain = unicodedata.normalize("NFKC", heading.strip()[:200].replace("º", "°"))
    return plain.replace("\u2212", "-")


def key(heading: str) -> str:
    """A heading as it is compared: "Wind  Speed" is wind_speed."""
    return re.sub(r"[\s-]+", "_", _plain(heading).lstrip("#").strip().lower())


def split(heading: str) -> tuple[str, str]:
    """The key of the name in "Temperature (°C)", and the unit."""
    name, *unit = re.split(r"[(\[]", _plain(heading), maxsplit=1)
    return key(name), "".join(unit).rstrip(")]").strip()


def parse_heading(heading: str, declared: Declared | None = None) -> Meaning:
    name, unit = split(heading)
    spellings = (heading.strip(), key(heading), name)
    if declared and (meaning := next(filter(None, map(declared.get, spellings)), None)):
        return (
            meaning if meaning.unit else replace(meaning, unit=unit or parse_heading(heading).unit)
        )
    if (meaning := _look_up(name, unit)).name:
        return meaning
    in_words = split(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", heading))[0]  # AirTemperature
    if (meaning := _look_up(in_words, unit)).name or unit:
        return replace(meaning, rank=Rank.SYNONYM)
    # The unit may follow without brackets, as in pressure_hPa or "wind speed, m s-1".
    heading = _plain(heading)
    for gap in reversed(list(re.finditer(r"[\s_/,]+(?:in[ _](?!hg))?", heading, re.IGNORECASE))):
        unit = heading[gap.end() :]
        meaning = _look_up(key(heading[: gap.start()]), unit)
        is_unit = unit and not unit.isdigit() and conversion(meaning.name or "", unit)
        if meaning.name and is_unit:
            return replace(meaning, rank=Rank.SYNONYM)
    return Meaning()


def _look_up(name: str, unit: str) -> Meaning:
    at_surface, is_level = bool(_SURFACE.fullmatch(name)), bool(_LEVEL.fullmatch(name))
    if name in _NAMES:
        return Meaning(_NAMES[name], unit, Rank.USUAL, at_surface)
    if name in _SYNONYMS:
        return Meaning(_SYNONYMS[name], unit, Rank.SYNONYM, at_surface, is_level)
    for standard, words in _WITH_UNIT.items():
        if name in words.split() and unit.strip("°") and conversion(standard, unit):
            return Meaning(standard, unit, is_level=is_level)
    if parts := _SENSOR_HEIGHT.fullmatch(name):
        meaning = _look_up(parts["name"], unit)
        if meaning.name in (_WIND if parts["metres"] == "10" else ("t", "td", "q", "rh")):
            return Meaning(meaning.name, unit, at_surface=True)
    return Meaning(unit=unit)


def declare(columns: Mapping[str, str]) -> Declared:
    """Check what a user says of each heading, such as {"Lufttemperatur": "t (C)"}."""
    declared: dict[str, Meaning] = {}
    for heading, text in columns.items():
        meaning = Meaning(*split(text)) if split(text)[0] in optional() else parse_heading(text)
        if meaning.name is None and key(text) != SKIP:
            names = ", ".join(dict.fromkeys([*_NAMES.values(), *_SYNONYMS.values(), SKIP]))
            raise InputError(f"{heading!r} cannot mean {text[:40]!r}; use one of {names}")
        if meaning.name and not conversion(meaning.name, meaning.unit, scaled=True):
            raise InputError(f"{heading!r}: {unknown_unit(meaning.name, meaning.unit)}")
        # The exact spelling tells MM from mm, where a table has both.
        declared[heading.strip()] = replace(meaning, rank=Rank.DECLARED, is_level=True)
        declared.setdefault(key(heading), declared[heading.strip()])
    return declared


def parse_columns(arguments: Iterable[str]) -> dict[str, str]:
    """The headings and their checked meanings, from --columns such as "Temp=t (C),Std=hour"."""
    columns: dict[str, str] = {}
    pair = r"([^=]+)=([^=,]+)(?:,|$)"
    for argument in arguments:
        if not re.fullmatch(f"(?:{pair})+", argument):
            raise InputError(
                f"{argument[:60]!r} gives no column a meaning; write 'HEADING=NAME (UNIT)'"
            )
        columns |= {name.strip(): text.strip() for name, text in re.findall(pair, argument)}
    declare(columns)
    return columns
