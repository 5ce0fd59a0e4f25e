"""GHCNh, NNJA-AI, earth2studio and MetPy. The tables are invented, in their published layouts."""

import io
from datetime import UTC, datetime

import netCDF4
import numpy as np
import pandas as pd
import pytest

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.readers import read_observations
from support.reports import assert_reports, assert_same, rows

NOON = datetime(2018, 11, 20, 12, tzinfo=UTC)


def parquet(frame):
    return frame.to_parquet()


def csv(frame):
    return frame.to_csv().encode()


either_form = pytest.mark.parametrize("saved", [parquet, csv])


@pytest.fixture
def samples(data):
    return data.parent / "inputs" / "open"


@pytest.mark.parametrize("columns", [{}, {"temperature": "t (C)", "wind_speed": "wind_speed"}])
def test_a_ghcnh_station(samples, columns):
    table = read_observations(samples / "ghcnh_station.psv", None, columns).observations
    first = {"t": 271.15, "q": 2.65e-3, "u": -5, "v": 0, "ps": 92100, "msl": 102410}
    last = {"t": 272.15, "q": 2.65e-3, "u": 0, "v": 0, "ps": 92160}
    times = [NOON.replace(hour=hour, minute=53) for hour in (11, 12, 13)]
    expected = zip(times, (first, {"ps": 92140, "msl": 102460}, last), strict=True)
    assert_reports(table, "time", list(expected))
    assert set(rows(table, "station", "report_type")) == {("XXW00099999", n) for n in (187, 287)}


def ghcnh_year(**columns):
    place = {"STATION": "XXM00099999", "Station_name": "EXAMPLE", "DATE": "2018-11-20T12:00:00"}
    return pd.DataFrame(place | {"LATITUDE": 47.0, "LONGITUDE": 8.0, "Elevation": 400.0} | columns)


@either_form
def test_ghcnhs_quality_codes_depend_on_the_source(read, saved):
    sound = [(code, "343") for code in (None, *"01459AP")] + [("1", "220")]
    unsound = [(code, "343") for code in (*"2367SKoWs", "Ko")] + [("5", "220"), ("1", "345")]
    codes, sources = zip(*sound, *unsound, strict=True)
    frame = ghcnh_year(
        temperature=np.arange(len(codes)),
        temperature_Quality_Code=codes,
        temperature_Source_Code=sources,
    )
    decoded = read(saved(frame))
    np.testing.assert_allclose(decoded.observations.value, 273.15 + np.arange(len(sound)))
    assert decoded.messages.dropped == {"values that NOAA GHCNh marks as suspect": len(unsound)}


@either_form
def test_ghcnhs_calms_and_altimeter(read, saved):
    winds = {"wind_direction": [999, 999], "wind_speed": [0, 2.0], "wind_speed_Quality_Code": 1}
    table = read(saved(ghcnh_year(altimeter=[1013.25, None], **winds))).observations
    assert_reports(table[table.variable != Variable.PS], "time", [(NOON, {"u": 0, "v": 0})])
    assert table.value[-1] == pytest.approx(96611, abs=1)  # the standard atmosphere at 400 m


@pytest.mark.parametrize(
    "columns", [{}, {"air_temperature": "t (C)", "air_pressure_at_sea_level": "msl (hPa)"}]
)
def test_metpys_metars(samples, columns):
    table = read_observations(samples / "metpy_metars.csv", None, columns).observations
    expected = [
        ("XAAA", {"t": 271.15, "q": 2.66e-3, "u": 10.29, "v": 0, "msl": 102410}),
        ("XBBB", {"t": 268.15, "q": 2.34e-3, "u": 0, "v": -5.144, "msl": 102490}),
    ]
    assert_reports(table[table.variable != Variable.PS], "station", expected)
    # The formula of the US Weather Service gives these.
    np.testing.assert_allclose(table.value[table.variable == Variable.PS], [92138, 97168], atol=8)


def test_metpys_index_repeats_a_column(read, samples):
    frame = pd.read_csv(samples / "metpy_metars.csv").set_index("station_id", drop=False)
    assert_same(
        read(csv(frame)).observations, read_observations(samples / "metpy_metars.csv").observations
    )


@pytest.mark.parametrize(
    "headings", ["eastward_wind,northward_wind", "u_wind,v_wind", "wspd,wdir", "wind_speed_10m,wd"]
)
def test_anothers_wind_needs_a_unit(read, headings):
    with pytest.raises(InputError, match=f"'{headings.split(',')[0]}' has no unit"):
        read(f"time,lat,lon,{headings}\n2018112012,1,2,20,90\n".encode())


def test_so_does_one_in_a_row_of_its_own_but_ours_do_not(read):
    text = "time,lat,lon,variable,value\n2018112012,1,2,{},20\n2018112012,1,2,v,0\n"
    with pytest.raises(InputError, match="a column named units"):
        read(text.format("eastward_wind").encode())
    assert read(text.format("u").encode()).observations.value.tolist() == [20, 0]


def nnja(**columns):
    place = {"OBS_TIMESTAMP": NOON, "OBS_DATE": "2018-11-20", "LAT": 47.0, "LON": -8.0, "SELV": 400}
    return pd.DataFrame(place | columns)


@either_form
def test_nnjas_synops_and_metars(read, saved):
    synops = {"RPID": ["06660", "06610"], "TMPSQ1.TMDB": 280.0, "TMPSQ1.QMAT": [None, 14]}
    synops |= {"WNDSQ1.WDIR": 270.0, "WNDSQ1.WSPD": [5.0, None], "WNDSQ1.WNDSQ2.MXGS": 12.0}
    synops |= {"PRSSQ1.PRES": 96600.0, "PRSSQ1.PMSL": [101400.0, None]}
    first = {"t": 280, "u": 5, "v": 0, "ps": 96600, "msl": 101400}
    expected = [(NOON, "06660", 352, True, first), (NOON, "06610", 352, True, {"ps": 96600})]
    assert_reports(read(saved(nnja(**synops))).observations, "time station lon surface", expected)
    metars = {"MTRID.RPID": ["LSZH"], "MTRPRS.ALSE": 101325.0}
    assert rows(read(saved(nnja(**metars))).observations, "station", "report_type", "value") == [
        ("LSZH", 187, pytest.approx(96611, abs=1))
    ]


@either_form
def test_nnjas_soundings(read, saved):
    levels = {"UASID.RPID": ["06610", "10868"], "TMDB_PRLC50000": [250.0, 251.0]}
    levels |= {"GP10_PRLC50000": [9.8 * 5500, None], "TMDB_PRLC100000": [285.0, 320.0]}
    levels |= {"QMAT_PRLC100000": [2, 13], "WDIR_PRLC5000": [180, None], "WSPD_PRLC5000": [9, None]}
    assert_reports(
        read(saved(nnja(**levels))).observations,
        "station pressure surface",
        [
            ("06610", 100000, False, {"t": 285}),
            ("06610", 50000, False, {"t": 250, "gh": 5500}),
            ("06610", 5000, False, {"u": 0, "v": 9}),
            ("10868", 50000, False, {"t": 251}),
        ],
    )


def test_nnjas_other_sets_are_refused(read):
    with pytest.raises(InputError, match="NNJA-AI, but not surface reports or soundings"):
        read(parquet(nnja(**{"BRITCSTC.TMBR_00001": [250.0]})))


def earth2studio(text):
    return pd.read_csv(io.StringIO(text), dtype={"station": str}).assign(time=NOON, lat=47, lon=352)


@either_form
def test_earth2studios_prepbufr(read, saved):
    decoded = read(
        saved(
            earth2studio("""station,type,pres,elev,station_elev,quality,variable,observation
06610,220,85000,1500,400,2,u,5
06610,120,85000,1500,400,2,t,291.763
06610,120,96600,400,400,2,pres,96600
06610,120,85000,1500,400,2,pres,85000
06610,120,50000,5500,400,13,t,300
06610,120,85000,1500,400,2,q,0.01
06610,220,85000,1500,400,2,v,-1
06660,181,96000,450,450,9,t,280
EU0001,133,70000,3000,3000,1,t,270
EU0001,133,70000,3000,3000,1,q,0.004
07500003,750,,9000,,32768,gps,0.008
""")
        )
    )
    assert_reports(
        decoded.observations,
        "station pressure surface",
        [
            ("06610", 85000, False, {"u": 5, "v": -1, "t": 290, "q": 0.01}),
            ("06610", 96600, True, {"ps": 96600}),
            ("06660", 96000, True, {"t": 280}),
            ("EU0001", 70000, False, {"t": 270, "q": 0.004}),
        ],
    )
    assert sum(decoded.messages.dropped.values()) == 3 and not decoded.warnings


def test_earth2studios_temperatures_alone_may_be_virtual(read):
    frame = earth2studio("type,pres,variable,observation\n120,85000,t,290")
    assert "may be virtual" in read(parquet(frame)).warnings[0]


@either_form
def test_earth2studios_stations(read, saved):
    lines = [
        f"KDEN,FM-15,0,{cells}" for cells in ("t2m,280", "d2m,275", "u10m,3", "v10m,4", "tp,0")
    ]
    frame = earth2studio("\n".join(["station,type,elev,variable,observation", *lines]))
    values = {"t": 280, "q": 4.3e-3, "u": 3, "v": 4}
    assert_reports(read(saved(frame)).observations, "station surface", [("KDEN", True, values)])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b" obs_sequence\nobs_type_definitions\n  1\n  5 RADIOSONDE_TEMPERATURE\n", "DART"),
        (b"\x0c\0\0\0obs_sequence\x0c\0\0\0", "DART"),
        (b"2018/11/20 11:53\nKDEN 201153Z 27020G28KT 10SM FEW055 M02/M06 A3012\n", "raw METAR"),
        (b"AAXX 20121\n06660 11460 82504 10031 21004 39662 40148=\n", "raw SYNOP"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, name):
    with pytest.raises(InputError, match=name):
        read(content)


def test_so_is_ioda(tmp_path):
    with netCDF4.Dataset(tmp_path / "sondes.nc", "w") as file:
        file.createGroup("ObsValue")
    with pytest.raises(InputError, match="IODA"):
        read_observations(tmp_path / "sondes.nc")
