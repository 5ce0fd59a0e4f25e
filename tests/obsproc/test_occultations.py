from datetime import UTC, datetime

import netCDF4
import numpy as np
import pytest

from firstguess_obsproc import qc
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import bufr, containers, read_observations, time_span
from firstguess_obsproc.types.occultation import BENDING_ANGLE, REFRACTIVITY
from firstguess_obsproc.writers.table import write_table
from support.reports import assert_same, rows
from support.satellites import MISSING, atmprf, decoded, dump, occultation, profile

NOON = datetime(2018, 11, 20, 12, tzinfo=UTC)


def parts(table):
    return (table[table.variable == v] for v in (BENDING_ANGLE, REFRACTIVITY))


@pytest.mark.parametrize(("name", "count", "flagged"), [("gnssro*", 23, 6), ("bfrPrf*", 1, 0)])
def test_real_profiles_are_as_eccodes_decodes_them(data, name, count, flagged):
    (path,) = (data / "satellite").glob(name)
    table = read_observations(path).observations
    messages = [m for m in bufr.split(next(containers.members(path))) if m.descriptor == 0xCA1A]
    assert len(messages) == count
    seen = marked = 0
    for message in messages:
        get = decoded(message.data)
        clock = (int(get(key)[0]) for key in ("year", "month", "day", "hour", "minute", "second"))
        time = np.datetime64(round(datetime(*clock, tzinfo=UTC).timestamp()), "s")
        transmitter = int(get("platformTransmitterIdNumber")[0])
        station = f"{int(get('satelliteIdentifier')[0])}-G{transmitter:02}"
        own = table[(table.time == time) & qc.from_stations(table, [station])]
        rays, air = parts(own)
        corrected = get("meanFrequency") == 0
        angle, refractivity = (
            get("bendingAngle")[::2][corrected],
            get("atmosphericRefractivity")[::2],
        )
        given = ~np.isnan(angle)
        np.testing.assert_allclose(rays.value, angle[given], rtol=1e-7)
        np.testing.assert_allclose(
            rays["impact_parameter"], get("impactParameter")[corrected][given], atol=0.25
        )
        np.testing.assert_allclose(rays.lat, get("latitude")[1:][given], atol=1e-5)
        np.testing.assert_allclose(rays.lon, get("longitude")[1:][given] % 360, atol=2e-5)
        np.testing.assert_array_equal(
            rays["percent_confidence"], get("percentConfidence")[1:][: len(given)][given]
        )
        np.testing.assert_allclose(
            rays["curvature_radius"], get("earthLocalRadiusOfCurvature")[0], atol=0.25
        )
        np.testing.assert_allclose(rays["undulation"], get("geoidUndulation")[0], rtol=1e-7)
        given = ~np.isnan(refractivity)
        np.testing.assert_allclose(air.value, refractivity[given], rtol=1e-7)
        np.testing.assert_array_equal(air["occultation_height"], get("height")[given])
        bad = get("radioOccultationDataQualityFlags")[0] >= 1 << 15
        assert set(own.mark) == {13 if bad else 2}
        seen, marked = seen + len(own), marked + bad
    assert (seen, marked) == (len(table), flagged)


def test_a_real_atmprf(data):
    (path,) = (data / "satellite").glob("atmPrf*")
    rays, air = parts(read_observations(path).observations)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        np.testing.assert_allclose(rays.value, file["Bend_ang"][:], rtol=1e-7)
        np.testing.assert_allclose(
            rays["impact_parameter"], 1000 * file["Impact_parm"][:], atol=0.25
        )
        np.testing.assert_array_equal(air.value, file["Ref"][:])
        np.testing.assert_allclose(air["occultation_height"], 1000 * file["MSL_alt"][:], rtol=2e-7)
        np.testing.assert_array_equal([rays.lat, air.lon], [file["Lat"][:], file["Lon"][:]])
    time = datetime(2007, 10, 1, 3, 2, 40, tzinfo=UTC)
    geometry = ("time", "station", "curvature_radius", "undulation", "mark")
    assert set(rows(rays, *geometry)) == {(time, "C002-G13", 6344970, 15.61, 2)}
    assert time_span(path) == (time, time)


def test_a_profile_and_where_its_values_lie(read):
    table = read(occultation()).observations
    assert rows(table, "variable", "value", "lat", "lon", "occultation_height") == [
        ("bending_angle", 0.009, -40.5, 349.5, 7980),
        ("bending_angle", 0.0016, -40, 350, 19980),  # with no place but the profile's
        ("refractivity", 130, -40.5, 349.5, 7000),
        ("refractivity", 20, -40, 350, 19900),
    ]
    assert set(rows(table, "time", "station", "surface")) == {(NOON, "750-G07", False)}
    np.testing.assert_allclose(table.pressure[2:], [41061, 5562], rtol=1e-3)
    window = NOON, NOON.replace(hour=13)
    assert not qc.screen(table, window, 3, ()).any()


def test_metops_low_values_are_marked_and_a_list_can_name_a_receiver(read):
    table = read(occultation(satelliteIdentifier=3) + occultation()).observations
    assert {
        (name, height)
        for name, height, mark in rows(table, "station", "occultation_height", "mark")
        if mark > 3
    } == {("003-G07", 7980), ("003-G07", 7000)}
    assert set(rows(table[qc.from_stations(table, ["750"])], "station")) == {("750-G07",)}


def test_nceps_mnemonics_give_the_same(read):
    data = b"".join(dump("NC003010", profile() | {"second": 0}, 1, Delayed=[2, 1, 1, 2]))
    assert_same(read(data).observations, read(occultation()).observations)


def test_a_local_template_gives_the_same(read):
    """ECMWF's, which only ecCodes has the tables for."""
    local = occultation(
        [310226],
        header={
            "bufrHeaderCentre": 98,
            "localTablesVersionNumber": 1,
            "masterTablesVersionNumber": 13,
        },
    )
    assert_same(read(local).observations, next(parts(read(occultation()).observations)))


@pytest.mark.parametrize(
    ("bit", "marks"), [(1, (13, 13)), (2, (2, 2)), (5, (13, 13)), (6, (2, 13)), (15, (13, 13))]
)
def test_the_producers_flags_are_marks(read, bit, marks):
    assert tuple(read(occultation(flags=1 << 16 - bit)).observations.mark[1:3]) == marks


def test_what_cannot_be_placed_is_counted(read):
    result = read(occultation(earthLocalRadiusOfCurvature=MISSING, meanFrequency=[0.0, 1.5e9]))
    assert rows(result.observations, "variable") == [("refractivity",)] * 2
    assert result.messages.dropped == {
        "occultation values without a height": 1,
        "bending angles of a single frequency": 1,
    }


def test_a_damaged_message_costs_only_itself(read):
    whole = occultation()
    at = bufr.split(containers.Member("obs", "bufr", whole))[0].payload
    sections = whole[8 : at - 4] + (104).to_bytes(3) + whole[at - 1 : at + 100]  # data cut short
    damaged = b"BUFR" + (len(sections) + 12).to_bytes(3) + b"\4" + sections + b"7777"
    counts = read(whole * 2 + damaged + whole).messages
    assert (counts.used, counts.skipped) == ({"WMO occultation": 3}, {"WMO undecodable": 1})


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_of_occultations_reads_back(read, tmp_path, suffix):
    table = read(occultation()).observations
    write_table(tmp_path / f"table.{suffix}", table)
    assert_same(read_observations(tmp_path / f"table.{suffix}").observations, table)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_atmprf_with_impact_heights_a_gap_and_a_negative_angle(read, tmp_path, form):
    table = read(atmprf(tmp_path, form, bad="1")).observations
    assert rows(table, "variable", "value", "occultation_height", "mark") == [
        ("bending_angle", 0.009, 7980, 13),
        ("bending_angle", -1e-6, 59980, 13),
        ("refractivity", 130, 7000, 13),
        ("refractivity", 20, 19900, 13),
    ]


def test_netcdf_that_is_cut_or_foreign(read, tmp_path):
    with pytest.raises(IncompleteError, match="truncated"):
        read(atmprf(tmp_path)[:-8])
    with pytest.raises(InputError, match="not an occultation in UCAR's atmPrf"):
        read(atmprf(tmp_path).replace(b"Bend_ang", b"Vap_pres"))
    with pytest.raises(InputError, match="without rfict"):
        read(atmprf(tmp_path).replace(b"rfict", b"other"))
    with pytest.raises(InputError, match="cannot be in 'ft'"):
        read(atmprf(tmp_path).replace(b"km", b"ft"))
