import numpy as np
import pytest

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import REJECTED
from firstguess_obsproc.readers import bufr, read_observations, satellites
from firstguess_obsproc.readers.containers import members
from support.reports import rows
from support.satellites import MISSING, atms, decoded, dump

DUMP = "radiance/gdas.20201012.t18z.1bmhs.tm00.bufr_d"
HEAD = "time,lat,lon,variable,value,instrument,satellite,channel,zenith_angle,scan_position\n"
ROW = "2020-01-01T00:00Z,10,20,brightness_temperature,{},{},3,{},12.5,{}\n"


def test_a_real_dump_has_the_known_means_and_is_of_antenna_temperatures(data):
    table = read_observations(data / DUMP).observations
    assert np.bincount(table["channel"]).tolist() == [0, *[26_522] * 5]
    means = np.bincount(table["channel"], table.value)[1:] / 26_522
    np.testing.assert_allclose(means, [257.579, 272.829, 249.673, 261.477, 269.874], atol=1e-3)
    assert set(rows(table, "instrument", "satellite", "antenna")) == {("mhs", 3, 1)}


@pytest.mark.parametrize(
    ("name", "instrument", "spots", "channels"),
    [
        ("amsa_55", "amsua", 660, 14),
        ("amse_55", "amsua", 630, 14),
        ("mhse_55", "mhs", 1170, 5),
        ("atms_201", "atms", 189, 22),
    ],
)
def test_real_wmo_files_read_as_eccodes_decodes_them(data, name, instrument, spots, channels):
    path = data / f"radiance/{name}.bufr"
    table = read_observations(path).observations
    assert len(table) == spots * channels
    assert set(table["channel"][table.mark == REJECTED]) == ({3, 8} if name == "amsa_55" else set())
    assert set(rows(table, "instrument", "antenna")) == {(instrument, 0)}
    get, fifth = (
        decoded(bufr.split(next(iter(members(path))))[0].data),
        table[table["channel"] == 5],
    )
    pairs = {"#5#brightnessTemperature": "value", "#1#satelliteZenithAngle": "zenith_angle"}
    for key, column in (pairs | {"#1#fieldOfViewNumber": "scan_position"}).items():
        np.testing.assert_allclose(fifth[column][: len(get(key))], get(key), rtol=1e-6)


def test_an_antenna_temperature_stands_in_only_for_a_missing_brightness_temperature(read):
    values = rows(read(atms()).observations, "channel", "value", "antenna", "lon", "scan_position")
    assert values == [(6, 250, 0, 350, 20), (7, 235, 1, 350, 20)]


@pytest.mark.parametrize("wmo", [False, True])
@pytest.mark.parametrize(
    ("key", "sound", "faulty"),
    [  # WMO numbers a flag's bits from the highest: bit n of w is worth 2^(w - n).
        ("geolocationQuality", [0, 1], [2, 3]),
        ("granuleLevelQualityFlags", [2 ** (16 - 15)], [2 ** (16 - n) for n in (6, 14)]),
        ("scanLevelQualityFlags", [2 ** (20 - 15)], [2 ** (20 - n) for n in (7, 14, 16, 19)]),
        ("#2#channelDataQualityFlags", [2 ** (12 - 5)], [2 ** (12 - n) for n in (3, 4, 6, 11)]),
    ],
)
def test_atms_s_flags_reject_a_spot_or_one_channel(read, wmo, key, sound, faulty):
    flags = [MISSING, *sound, *faulty]
    messages = (atms(wmo, fieldOfViewNumber=n, **{key: x}) for n, x in enumerate(flags, 1))
    table = read(b"".join(messages)).observations
    channels = (7,) if "channel" in key else (6, 7)
    expected = [(channel, flags.index(x) + 1) for x in faulty for channel in channels]
    assert len(table) == 2 * len(flags)
    assert rows(table[table.mark == REJECTED], "channel", "scan_position") == expected


def test_ncep_s_amsua_is_of_antenna_temperatures_but_on_noaa_15_and_16(read):
    values = {"satelliteIdentifier": [206, 207, 5], "fieldOfViewNumber": [4, 15, 27]}
    values |= {"latitude": 12.5, "longitude": -30.25, "satelliteZenithAngle": [44.5, 1.9, 44.5]}
    for n in range(1, 16):
        values[f"#{n}#channelNumber"] = n
        values[f"#{n}#brightnessTemperature"] = [200.0 + n, 220.0 + n, 240.0 + n]
    values["#7#brightnessTemperature"] = [207.0, MISSING, 247.0]
    table = read(b"".join(dump("NC021023", values, 3))).observations
    assert rows(table, "instrument", "satellite", "antenna", "channel", "value") == [
        ("amsua", satellite, antenna, n, base + n)
        for satellite, antenna, base in ((206, 0, 200), (207, 0, 220), (5, 1, 240))
        for n in range(1, 16)
        if (satellite, n) != (207, 7)
    ]
    assert rows(table, "lat", "lon", "zenith_angle", "scan_position")[-1] == (
        12.5,
        329.75,
        44.5,
        27,
    )


def test_a_very_large_file_is_thinned_by_whole_spots_and_counted(data, monkeypatch):
    def here(name, chunks, receive, decoder, *arguments):
        list(map(receive, decoder(data / DUMP, *arguments)))

    monkeypatch.setattr(satellites, "MOST_RADIANCES", 50_000)
    monkeypatch.setattr("firstguess_obsproc.readers.gathering.decode_in_parts", here)
    result = read_observations(data / DUMP)
    table, dropped = result.observations, result.messages.dropped
    assert len(table) + dropped["radiances thinned from a very large file"] == 5 * 26_522
    assert 40_000 < len(table) < 50_000 and len(set(np.bincount(table["channel"])[1:])) == 1
    assert len(set(table["scan_position"])) == 90


def test_a_table_s_instrument_may_be_spelt_freely_and_a_row_without_a_view_is_counted(read):
    result = read(
        (HEAD + ROW.format(250, "AMSU-A", 5.0, 9) + ROW.format(251, "mhs", 3, "")).encode()
    )
    assert rows(result.observations, "instrument", "channel", "surface") == [("amsua", 5, False)]
    assert result.messages.dropped == {"radiances without scan_position": 1}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (HEAD.replace("channel", "x") + ROW.format(250, "mhs", 3, 9), "no column channel"),
        (HEAD + ROW.format(250, "mhs", 3.5, 9), "line 2: channel is 3.5"),
        (HEAD + ROW.format(-23, "mhs", 3, 9), "not in SI units"),
    ],
)
def test_a_faulty_table_is_refused(read, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(text.encode())


def test_a_station_s_table_may_use_the_same_headings_for_other_things(read):
    text = (
        "time,lat,lon,t2m,instrument,channel\n2020-01-01T00:00Z,10,20,280,Vaisala HMP155 (new),A\n"
    )
    assert not read(text.encode()).observations.extra
