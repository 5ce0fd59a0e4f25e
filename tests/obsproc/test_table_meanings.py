"""What a table's columns mean is known, declared or refused, and never guessed."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers import read_observations
from firstguess_obsproc.readers.tabular.headings import parse_columns
from support.reports import assert_reports, rows


def at(hour, minute=0):
    return datetime(2018, 11, 20, hour, minute, tzinfo=UTC)


def wind(u, v, **others):
    return {"u": u, "v": v, **others}


@pytest.fixture
def read(tmp_path):
    def read(text, *columns):
        (tmp_path / "obs").write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
        return read_observations(tmp_path / "obs", None, parse_columns(columns))

    return read


ASCENT = [
    (100800, True, wind(-5, 0, t=275.15, q=3.514e-3, ps=100800)),
    (85000, False, wind(-12, 0, t=267.15, q=2.458e-3, gh=1470)),
    (50000, False, wind(0, 15, t=245.15, q=2.90e-4, gh=5450)),
    (30000, False, wind(20, 0, t=221.15, q=3.03e-5, gh=8950)),
]
ISD = [
    (at(11), wind(-5, 0, t=275.25, q=3.389e-3, msl=102240)),
    (at(11, 20), wind(0, 0, t=275.15)),
    (at(12), wind(0, 3, t=272.75, q=3.266e-3, msl=102190)),
]
SAMPLES = {
    "date_and_hour_columns.csv": (
        "time",
        [(at(6 * n), {"t": t}) for n, t in enumerate((272.65, 271.95, 275.55, 273.95))],
    ),
    "wind_deg_column.csv": (
        "station",
        [
            ("NORTH", wind(5, 0, t=275.15)),
            ("CALM", wind(0, 0, t=274.15)),
            ("WEST", wind(0, 8, t=276.15)),
        ],
    ),
    "rh_as_fraction.csv": (
        "station",
        [
            ("A", {"t": 293.15, "q": 7.300e-3, "ps": 100000}),
            ("B", {"t": 283.15, "q": 6.858e-3, "ps": 95000}),
            ("C", {"t": 278.15, "q": 5.389e-3, "ps": 101000}),
        ],
    ),
    "pressure_is_barometer.csv": (
        "time station surface",
        [
            (at(11), "ROOF", True, {"t": 275.95, "ps": 96650}),
            (at(12), "ROOF", True, {"t": 276.25, "ps": 96620}),
            (at(12), "QUAY", True, {"t": 277.15, "ps": 102130}),
        ],
    ),
    "pressure_is_level_beside_t2m.csv": (
        "pressure surface",
        [
            (100800, True, wind(-5, 0, t=275.15)),
            (50000, False, wind(0, 15, gh=5450)),
            (30000, False, wind(20, 0, gh=8950)),
        ],
    ),
    "wyoming_sounding.csv": ("pressure surface", ASCENT),
    "wyoming_sounding_partly_renamed.csv": ("pressure surface", ASCENT),
    "igra2_sounding.txt": (
        "pressure surface",
        [*ASCENT[:3], (30000, False, wind(20, 0, t=221.15, gh=8950))],
    ),
    "little_r_sounding.txt": ("pressure surface", ASCENT[1:3]),
    "noaa_isd_global_hourly.csv": ("time", ISD),
    "noaa_isd_selected_columns.csv": ("time", ISD),
    "iowa_mesonet_asos.csv": (
        "station time",
        [
            ("DSM", at(11, 54), wind(5.144, 0, t=268.15, q=1.825e-3, msl=102560)),
            ("DSM", at(12, 15), wind(0, 0)),
            ("AMW", at(11, 53), wind(0, 2.572, t=273.15, q=2.686e-3, msl=102510)),
        ],
    ),
    "erddap_units_in_second_row.csv": (
        "time",
        [
            (at(11, 50), wind(8, 0, t=294.65, q=11.23e-3, msl=101240)),
            (at(12, 50), wind(0, 6, t=294.15, msl=101290)),
        ],
    ),
    "units_in_second_row_known_names.csv": ("time", [(at(11, 50), {"t": 294.65, "msl": 101240})]),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples(data, name):
    decoded = read_observations(data.parent / "inputs" / name)
    table = decoded.observations
    if name.startswith(
        "iowa"
    ):  # Its ps, from the altimeter's setting, is tested with the archives.
        table = table[table.variable != 5]
    assert_reports(table, *SAMPLES[name])
    assert not decoded.warnings


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Year,Month,Day,Hour,Minute", "2018,11,20,6,30"),
        ("date,hour_utc", "2018-11-20,0630"),
        ("date,time", "20.11.2018,630"),
        ("time,hour", "2018-11-20,06:30"),
        ("date,hour (UTC+1)", "2018-11-20 00:00:00,7:30"),
        ("time", "43424.2708333333"),
        ("date,time", "43424,0.2708333333"),
        ("time (seconds since 1970-01-01)", "1542695400"),
        ("time (milliseconds since 1970-01-01)", "1542695400000"),
        ("time", "\uff12\uff10\uff11\uff18年\uff11\uff11月20日 \uff16時\uff130分"),
        ("time,hour,Stunde", "2018-11-20 06:30,6,7"),
    ],
)
def test_times(read, headings, cells):
    table = read(f"{headings},lat,lon,t / {cells},1,2,280").observations
    assert rows(table, "time") == [(at(6, 30),)]


def test_full_width_digits(read):
    row = "2018112012,47662,35.7,139.7,-1.5"
    wide = row.translate({code: code + 0xFEE0 for code in b"0123456789.-"})
    table = read(f"time,station,lat,lon,t (℃) / {wide}").observations
    assert rows(table, "time", "station", "lat", "value") == [(at(12), "47662", 35.7, 271.65)]


# Layouts of other providers, with invented values, and what the user has to add.
PROVIDERS = {
    "Open-Meteo": (
        "time,latitude,longitude,temperature_2m (°C),pressure_msl (hPa),wind_speed_10m (km/h),"
        "wind_direction_10m (°),wind_speed_100m (km/h) / 2018-11-20T12:00,52,13,2,1020,18,90,40",
        None,
    ),
    "Marine Institute": (
        "longitude,latitude,time,SeaLevelPressure,WindDirection,WindSpeed,AirTemperature"
        " / degrees_east,degrees_north,UTC,millibars,degrees_true,knots,degrees_C"
        " / -5,53,2018-11-20T12:00:00Z,1020,90,9.72,2",
        None,
    ),
    "a logger": (
        "time;lat;lon;Temp;SLP;WindSpeed;WindDir / [UTC];[deg];[deg];[degF];[kPa];[mph];[-]"
        " / 20.11.2018 12:00;52;13;35,6;102;11,18;E",
        None,
    ),
    "GHCN hourly": (
        "DATE|LATITUDE|LONGITUDE|temperature|sea_level_pressure|wind_direction|wind_speed"
        " / 2018-11-20T12:00:00|41|-87|2.0|1020.0|90|5.0",
        "temperature=t (C),sea_level_pressure=msl (hPa)",
    ),
    "OpenWeather": (
        "dt,lat,lon,temp,pressure,wind_speed,wind_deg / 1542715200,52,13,275.15,1020,5,90",
        "dt=time (seconds since 1970-01-01),pressure=msl (hPa)",
    ),
    "Environment Canada": (
        "Longitude (x),Latitude (y),Date/Time (LST),Temp (°C),Wind Dir (10s deg),Wind Spd (km/h),"
        "MSLP (kPa) / -79,43,2018-11-20 07:00,2,9,18,102",
        "Date/Time=time (UTC-5),Wind Dir=wind_direction (10 degrees)",
    ),
    "KNMI": (
        "# STN,YYYYMMDD,HH,lat,lon,DD,FF,T,U,P / 260,20181120,12,52,5,90,50,20,80,10200",
        "DD=wind_direction,FF=wind_speed (0.1 m/s),T=t (0.1 C),U=skip,P=msl (0.1 hPa)",
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;Breite;Laenge;TT_TU;P;F;D / 433;2018112012;52;13;2;1020;5;90",
        "MESS_DATUM=time,Breite=lat,Laenge=lon,TT_TU=t (C),P=msl (hPa),"
        "F=wind_speed,D=wind_direction",
    ),
    "NDBC": (
        "#STN LAT LON YYYY MM DD hh mm WDIR WSPD PRES ATMP DEWP"
        " / #text deg deg yr mo day hr mn degT m/s hPa degC degC"
        " / 41001 34.6 -72.6 2018 11 20 12 00 90 5.0 1020.0 2.0 MM",
        "MM=month,DD=day,mm=minute,PRES=msl,ATMP=t",
    ),
    "Synoptic": (
        "Date_Time,latitude,longitude,air_temp_set_1,slp_set_1,speed_set_1,direction_set_1"
        " / ,degrees,degrees,Celsius,Pascals,m/s,Degrees"
        " / 2018-11-20T12:00:00Z,40,-111,2,102000,5,90",
        "air_temp_set_1=t,slp_set_1=msl,speed_set_1=wind_speed,direction_set_1=wind_direction",
    ),
}


@pytest.mark.parametrize("provider", PROVIDERS)
def test_other_providers_are_read_or_refused_until_the_user_explains(read, provider):
    text, columns = PROVIDERS[provider]
    if columns:
        with pytest.raises(InputError):
            read(text)
    table = read(text, *[columns] * bool(columns)).observations
    assert_reports(table, "time surface", [(at(12), True, wind(-5, 0, t=275.15, msl=102000))])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("provider", PROVIDERS)
def test_mutated_cells_give_a_table_or_a_message(read, provider):
    (text, columns), random, refused = PROVIDERS[provider], np.random.default_rng(0), 0
    cells = list(re.finditer(r"[^,;|/ ]+", text))
    others = ["", "NaN", "0", "-1", "1e308", "-99.9", "S", "pressure", "gh", "value", "hour", '"']
    for _ in range(30):
        start, end = cells[random.integers(len(cells))].span()
        try:
            mutant = text[:start] + random.choice(others) + text[end:]
            table = read(mutant, *[columns] * bool(columns)).observations
        except InputError:
            refused += 1
        else:
            assert np.isfinite(table.value).all() and np.isfinite(table.error).all()
            assert (np.abs(table.lat) <= 90).all() and not np.isnat(table.time).any()
    assert 0 < refused < 30


def sheet(headings, *lines):
    """At one time, unless a line begins with another station."""
    named = (line if line[0] in "AB" else f"A,{line}" for line in lines)
    return " / ".join([f"time,lat,lon,station,{headings}", *(f"2018112012,1,2,{n}" for n in named)])


def winds(*directions):
    return sheet("wind_speed,wind_direction", *(f"A{d},5,{d}" for d in directions))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,Stunde,lat,lon,t / 2018-11-20,6,1,2,280", "time of day.*'Stunde'"),
        ("date,x,lat,lon,t / 2018-11-20,6,1,2,280", "time of day.*'x'"),
        (sheet("tz,t", "CET,280"), "'tz' could change what the times mean"),
        (sheet("wind_speed,Richtung", "5,20"), "no direction.*'Richtung'"),
        (sheet("wind_speed,vent", "5,270"), "no direction.*'vent'"),
        (sheet("wind_speed,wind_direction,speed_unit", "5,90,kt"), "'speed_unit' could give"),
        (sheet("Druck,t", "850,270", "500,250"), "no level.*'Druck'"),
        (sheet("height,u,v", "1500,1,3"), "'height' could put the rows aloft"),
        (sheet("level,variable,value", "500,t,250"), "no level.*'level'"),
        (sheet("altitude (ft),t (C)", "35000,-55"), "seem to be aloft"),
        (sheet("t,rh", "280,80", "B,280,0.9"), "line 3: .*fraction or per cent"),
        (sheet("t,rh (1)", "280,80"), "cannot be in '1'"),
        (sheet("t (C)", "75"), "cannot be in 'C'"),
        (sheet("elevation,ps (hPa)", "1500,1012"), "does not fit an elevation of 1500"),
        (sheet("elevation,msl (hPa)", "1500,845"), "not at sea level"),
        (sheet("pressure (hPa),gh", "500,53400"), "give its unit as m2/s2"),
        (sheet("pressure (hPa),t", "966.2,280", "B,1021.3,280"), "barometer's reading or"),
        (sheet("elevation,pressure (hPa),t", "1500,1012,280"), "barometer's reading or"),
        (sheet("altitude,pressure (hPa),t", "3000,701.3,270"), "barometer's reading or"),
        (sheet("pressure (hPa),t2m,u,v", "1008,280,1,1", "500,280,9,9"), "line 3: 't2m' is at"),
        ("time,lat,NS,lon,t / 2018112012,40,S,105,280", "'NS' could give the sign of 'lat'"),
        ("time,lat,lon,x,t / 2018112012,40,105,W,280", "'x' could give the sign of 'lon'"),
        ("time,lat,lon,t / 1704110400,1,2,280", "seconds since 1970"),
        (sheet("x,u,v", "300,39,2", "B,250,45,2"), "no level.*'x'"),
        (sheet("altitude,t", "3000,265", "B,10000,225", "B2,4000,255"), "seem to be aloft"),
        (sheet("U,wind_speed,wind_direction", "87,5,90"), "'U=rh' if it is the humidity"),
        (sheet("pressure,t,q", "30000,230,0.08"), "q=q .g/kg."),
        (sheet("msl", '"10224,1"', 'B,"99999,9"'), "msl is 10224.1"),
        (winds(9, 27, 36, 18, 22), "10 degrees"),
        (winds(1.57, 4.71, 6.2, 3.14, 0.5), "rad"),
        ("<!DOCTYPE HTML> / <title>404 Not Found</title>", "a web page"),
        ("time,lat,lon,t (C),ps / UTC,deg,deg,K,hPa / 2018112012,1,2,3,990", "disagree"),
    ],
)
def test_an_open_meaning_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "surface"),
    [
        (sheet("t,sunshine_hours,cloud_height,pressure_tendency,gust_dir", "280,6,900,1,90"), True),
        (sheet("t,u,v,wind_speed,bearing", "280,1,1,1.4,225"), True),
        (sheet("pressure,t,level,height", "85000,270,1,1500"), False),
        (sheet("pressure,t", "91234,270"), False),
        (sheet("t,interval,flag", "280,300,S", "B,281,300,S"), True),
        (winds(10, 20, 30, 40, 25), True),
        (sheet("elevation,pressure (hPa),t", "400,962.1,280", "400,921.7,277"), False),
    ],
)
def test_where_the_meaning_is_settled_other_columns_are_skipped(read, text, surface):
    assert set(read(text).observations.surface) == {surface}


def test_too_many_headings(read):
    with pytest.raises(InputError, match="over the limit of 100,000 characters"):
        read(sheet("t" + ",unknown" * 13_000, "280" + ",1" * 13_000))


def test_a_sensor_may_read_a_little_over_one(read):
    fraction, per_cent = (read(sheet("t,rh", f"280,{rh}")).observations for rh in (1.03, 103))
    assert fraction.value == pytest.approx(per_cent.value) and len(fraction) == 2


@pytest.mark.parametrize(
    ("headings", "lines", "kept"),
    [
        ("t (F)", ["-99.9", "50"], [283.15]),
        ("t (F)", ["-99.9", "-94"], [199.872, 203.15]),  # Vostok
        ("u10,v10", ["-99,99", "3,4"], [3, 4]),
        ("pressure,u,v", ["25000,99.9,99.9", "30000,30,4"], [30, 4]),
        ("pressure,u,v", ["25000,99.9,1", "30000,91,4"], [99.9, 1, 91, 4]),
    ],
)
def test_a_code_that_could_be_a_value_is_told_by_its_neighbours(read, headings, lines, kept):
    assert read(sheet(headings, *lines)).observations.value == pytest.approx(kept, abs=1e-3)


def test_what_is_not_kept_is_counted(read):
    decoded = read(
        sheet(
            "t (C),rh,ps (hPa),wind_speed,wind_direction",
            *("99.9,50,9999.9,5,VRB", "B,5,140,999.9,,90"),
        )
    )
    assert rows(decoded.observations, "variable", "value") == [("t", 278.15), ("ps", 99990)]
    assert decoded.messages.dropped == {
        "codes for a missing value": 2,
        "humidities without a temperature": 1,
        "humidities out of range": 1,
        "winds without a direction": 1,
        "winds without a speed": 1,
    }
    long = read(sheet("variable,value", "t,280", "B,t,9999"))
    assert len(long.observations) == 1 and long.messages.dropped == {"codes for a missing value": 1}


@pytest.mark.parametrize(
    ("text", "columns", "warning"),
    [
        (sheet("t,pressure", "280,91234"), "pressure=pressure", "taken for the level"),
        (sheet("t2m,pressure", "280,96620"), "pressure=ps", "is not assimilated"),
        (sheet("t,air_pressure (hPa)", "280,1012"), "air_pressure=msl", "is skipped"),
        (sheet("t,wind_speed", "280,5"), "wind_speed=skip", "no direction"),
        (sheet("t,U,V", "280,87,10", "B,281,64,20"), "U=rh,V=skip", "'U' is taken for the east"),
        (sheet("t,U,V", "280,87,10"), "U=u", "looks like a relative humidity"),
        (sheet("elapsed,t", "600,280"), "elapsed=skip", "'elapsed' is not added"),
        (
            sheet("ElapsedTime (s),pressure,variable,value", "0,85000,t,270", "900,50000,t,250"),
            "ElapsedTime=skip",
            "'ElapsedTime (s)' is not added",
        ),
        (
            "time,elapsed,lat,lon,pressure,t / 2018112000,00:00,1,2,85000,270"
            " / 2018112000,15:00,1,2,50000,250 / 2018112012,00:00,1,2,85000,271",
            "elapsed=skip",
            "'elapsed' is not added",
        ),
    ],
)
def test_a_doubt_is_a_warning_until_the_user_settles_it(read, text, columns, warning):
    assert [warning in text for text in read(text).warnings] == [True]
    assert not read(text, columns).warnings


@pytest.mark.parametrize(
    "text",
    [
        sheet("u,v", "3,4", "B,12,1"),
        sheet("u,v", "30,4", "B,-2,1", "B2,25,1"),
        sheet("u (m/s),v (m/s)", "30,4"),
        sheet("u10,v10", "30,4"),
        sheet("pressure,u,v", "25000,64,10"),
        sheet("elapsed,t", "0,280"),
        "time,elapsed,lat,lon,pressure,t / 2018-11-20 12:00,0,1,2,85000,270"
        " / 2018-11-20 12:15,900,1,2,50000,250",
    ],
)
def test_plain_winds_and_times_raise_no_doubt(read, text):
    assert not read(text).warnings


@pytest.mark.parametrize(
    ("columns", "message"),
    [("t", "gives no column a meaning"), ("t=heat", "cannot mean"), ("t=t (hPa)", "cannot be in")],
)
def test_a_bad_declaration(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(sheet("t", "280"), columns)


def test_a_wrong_meaning_is_refused_before_any_file_is_read():
    with pytest.raises(InputError, match="'Temp' cannot mean 'warmth'"):
        parse_columns(["Temp=warmth"])
