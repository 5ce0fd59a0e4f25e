"""`firstguess run gdas` against a loopback server with the real files under the real paths."""

import gzip
import io
import tarfile
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from firstguess.config.gdas import GdasSettings
from firstguess.config.loading import load_settings
from firstguess.config.run import Config
from firstguess.core.errors import RunError
from firstguess.inputs.download.archives import grib_places
from firstguess.inputs.download.gdas import Gdas
from firstguess.operate import products
from firstguess.operate.runner import open_runner
from firstguess.store.reading import list_cycles
from firstguess_obsproc.channels import DEFAULT_CHANNELS, parse_channels
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.fields import read_fields
from firstguess_obsproc.fields.surface import read_surface
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers import read_observations
from firstguess_obsproc.writers.prepbufr import write_prepbufr
from support import satellites
from support.archive import ARCHIVES, as_gdas, serving
from support.runs import cli, deliver, made, write_guess

HOUR = timedelta(hours=1)
TIME = datetime(2020, 11, 1, 12, tzinfo=UTC)
OLD = datetime(1989, 1, 1, 6, tzinfo=UTC)

NOMADS = "/nomads/pub/data/nccf/com/obsproc/prod/gdas.20201101/gdas.t12z.prepbufr.nr"
TAR = "/gdex/d337000/tarfiles/2020/prepbufr.20201101.nr.tar.gz"
NNJA = "/nnja/observations/reanalysis/conv/prepbufr/2020/11/prepbufr/gdas.20201101.t12z.prepbufr.nr"
GDEX = "/gdex/d337000/prep48h/2020/prepbufr.gdas.20201101.t12z.nr.48h"
OLD_NNJA = (
    "/nnja/observations/reanalysis/conv/prepbufr/1989/01/prepbufr/gdas.19890101.t{}z.prepbufr.nr"
)
OLD_TAR = "/gdex/d337000/tarfiles/1989/prepbufr.19890101.wo40.tar.gz"
GRIB = "gdas.20201101/06/gdas.t06z.pgrb2.0p25.f006"
AWS, NOMADS_GRIB = f"/aws/{GRIB}", f"/nomads/pub/data/nccf/com/gfs/prod/{GRIB}"

SMALL = {"model": "persistence", "grid": 30, "channels": "msl", "report": False}
SMALL |= {"ensemble.members": 4}


@pytest.fixture
def archive(monkeypatch):
    monkeypatch.setattr("firstguess.inputs.download.gdas.NOMADS_SPACING", 0.01)
    with serving(monkeypatch) as archive:
        yield archive


@pytest.fixture
def source(archive, tmp_path):
    def build(age=48, **keys):
        settings = GdasSettings(**archive.bases | {"attempts": 2, "satellites": ()} | keys)
        return Gdas(settings, tmp_path, lambda: TIME + age * HOUR)

    return build


@pytest.fixture(scope="module")
def ships(data):
    return (data / "prepbufr/gdas.t12z.sfcshp.prepbufr").read_bytes()


@pytest.fixture(scope="module")
def old(data):
    packed = {hour: data / f"prepbufr/prepqm890101{hour}.gz" for hour in ("06", "12", "18")}
    return {hour: gzip.decompress(path.read_bytes()) for hour, path in packed.items()}


@pytest.fixture(scope="module")
def gfs(data):
    return data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2"


def publish(archive, path, gfs, lead=6):
    archive.files[path], archive.files[f"{path}.idx"] = as_gdas(gfs, TIME - 6 * HOUR, lead)


def tar(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz", compresslevel=1) as packed:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            packed.addfile(member, io.BytesIO(content))
    return file.getvalue()


def cached(tmp_path):
    return sorted(path.stem for path in (tmp_path / ".cache").iterdir())


def test_archives_are_asked_in_turn_and_only_where_they_can_have_the_file(archive, source, ships):
    for age, expected in [(7, [NOMADS]), (48, [NOMADS, TAR, NNJA, GDEX]), (72, [TAR, NNJA, GDEX])]:
        archive.requests.clear()
        with pytest.raises(IncompleteError, match=f"2020110112 .*{expected[0]}: HTTP 404"):
            source(age).observations(TIME)
        assert archive.asked == expected
    archive.files[GDEX] = ships
    assert source().observations(TIME).required[0].read_bytes() == ships


@pytest.mark.parametrize(
    "fault", [302, 401, 429, 502, "cut", "stall", "page", "other cycle", "not obs"]
)
def test_a_failing_archive_is_passed_over_and_never_means_no_observations(
    archive, source, ships, old, data, tmp_path, fault
):
    wrong = {"page": b"<html><body>Over Rate Limit</body></html>\n", "other cycle": old["06"]}
    wrong["not obs"] = (data / "prepbufr/not_observations.bufr").read_bytes()
    archive.files[NOMADS] = wrong.get(fault, ships)
    archive.faults[NOMADS] = [fault] * 9
    keys = {"timeout_seconds": 0.4} if fault == "stall" else {}
    with pytest.raises(RunError, match=f"(?s){NOMADS}: .*gdas.nomads=null") as failure:
        source(**keys).observations(TIME)
    assert ".part" not in str(failure.value) and cached(tmp_path) == []
    archive.files[NNJA] = ships
    assert source(**keys).observations(TIME).required[0].read_bytes() == ships


@pytest.mark.parametrize("size", [0, 100_001])
def test_a_file_cut_short_on_the_server_is_awaited(archive, source, ships, tmp_path, size):
    archive.files[NOMADS] = ships[:size]
    with pytest.raises(IncompleteError, match="cut short on the server"):
        source(7).observations(TIME)
    assert cached(tmp_path) == []


def test_an_archive_that_is_down_does_not_delay_every_cycle(archive, source, old):
    first = OLD_TAR.replace("wo40", "nr")
    archive.faults[first] = [503] * 9
    archive.files |= {OLD_NNJA.format(hour): content for hour, content in old.items()}
    gdas = source()
    for n in range(2):
        gdas.observations(OLD + 6 * n * HOUR)
    assert archive.asked == [first, first, OLD_NNJA.format("06"), OLD_NNJA.format("12")]


def test_the_cache_is_used_checked_and_bounded(archive, source, old, tmp_path):
    archive.files |= {OLD_NNJA.format(hour): content for hour, content in old.items()}
    (path,) = source(gdex=None).observations(OLD).paths
    assert source(gdex=None).observations(OLD).paths == (path,) and len(archive.requests) == 1
    path.write_bytes(old["06"][:9000] + b"?" + old["06"][9001:])
    assert source().observations(OLD).required[0].read_bytes() == old["06"]

    gdas = source(cache_gb=0)
    gdas.observations(OLD)
    (current,) = gdas.observations(OLD + 6 * HOUR).paths
    gdas.prefetch(OLD + 12 * HOUR)
    gdas.observations(OLD + 6 * HOUR)  # waits for the download ahead
    assert cached(tmp_path) == ["gdas.1989010112.aircraft", "gdas.1989010118.aircraft"]
    assert current.read_bytes() == old["12"]


def test_a_days_tar_is_fetched_once_and_split_by_contents(archive, source, old, tmp_path):
    members = {"day/README": b"a note\n", "../b": old["12"], "day/a": old["06"]}
    archive.files[OLD_TAR] = tar(members)
    archive.files[OLD_NNJA.format("18")] = old["18"]
    gdas = source()
    for n, hour in enumerate(old):
        assert gdas.observations(OLD + 6 * n * HOUR).required[0].read_bytes() == old[hour]
        assert archive.asked.count(OLD_TAR) == (2 if hour == "18" else 1)
    assert [path.name for path in tmp_path.iterdir()] == [".cache"] and len(cached(tmp_path)) == 3


def test_bad_tars_leave_nothing(archive, source, ships, tmp_path, monkeypatch):
    monkeypatch.setattr("firstguess.inputs.download.fetching.MAX_BYTES", 1_000_000)
    whole = tar({"a": ships})
    for content, message in [
        (whole[:-5000], "damaged tar"),
        (whole[:-8] + bytes(8), "damaged tar: CRC"),
        (b"<html>", "damaged tar"),
        (tar({"a": ships, "b": bytes(900_000)}), "1,000,000 bytes"),
        (tar({str(n): b"" for n in range(40)}), "over 32 members"),
    ]:
        archive.files[TAR] = content
        with pytest.raises(RunError, match=message):
            source().observations(TIME)
        assert cached(tmp_path) == []


def test_closing_does_not_wait_for_a_stalled_download(archive, source, ships, tmp_path):
    archive.files[NOMADS], archive.faults[NOMADS] = ships, ["stall"]
    gdas = source()
    gdas.prefetch(TIME)
    until(lambda: archive.requests)
    gdas.close()
    assert archive.sent == 0
    archive.released.set()
    until(lambda: not cached(tmp_path))
    assert archive.asked == [NOMADS]


def until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("waited in vain")


def test_the_first_guess_is_the_files_fields_from_part_of_its_bytes(archive, source, gfs):
    publish(archive, AWS, gfs)
    publish(archive, AWS.replace("f006", "f000"), gfs, lead=0)
    channels = DEFAULT_CHANNELS + parse_channels(["sp", "tcwv", "r500", "w700"])
    files = source().first_guess([TIME - 6 * HOUR, TIME], channels)
    expected = read_fields(gfs, channels).values
    for valid in (TIME - 6 * HOUR, TIME):
        np.testing.assert_array_equal(read_fields(files, channels, time=valid).values, expected)
    assert archive.sent / 2 < gfs.stat().st_size / 3
    assert len(archive.requests) / 2 < len(channels) / 2  # Neighbours share a request.
    surface, whole = read_surface(files), read_surface(gfs)
    np.testing.assert_array_equal([surface.orography, surface.land], [whole.orography, whole.land])

    archive.requests.clear()
    assert source().first_guess([TIME], channels[::-1]) == files[1:] and not archive.requests


@pytest.mark.parametrize("fault", ["no ranges", 500, "cut", "shifted", "mislabelled", "short"])
def test_a_bad_first_guess_comes_whole_from_the_next_archive(archive, source, gfs, fault):
    for path in (AWS, NOMADS_GRIB):
        publish(archive, path, gfs)
    archive.faults[AWS] = [None, fault, fault]
    if fault == "shifted":
        archive.files[AWS] = bytes(5000) + archive.files[AWS]
    if fault == "mislabelled":
        archive.files[f"{AWS}.idx"] = archive.files[f"{AWS}.idx"].replace(b":850 mb", b":8 mb")
        archive.files[f"{AWS}.idx"] = archive.files[f"{AWS}.idx"].replace(b":700 mb", b":850 mb")
    if fault == "short":
        archive.files[AWS] = archive.files[AWS][:2_000_000]
    channels = parse_channels(["z500", "t850", "msl"])
    files = source().first_guess([TIME], channels)
    assert archive.asked[-6:] == [f"{NOMADS_GRIB}.idx", *[NOMADS_GRIB] * 5]
    assert np.array_equal(read_fields(files, channels).values, read_fields(gfs, channels).values)


def test_nomads_is_asked_no_faster_than_its_limit(archive, source, gfs, monkeypatch):
    monkeypatch.setattr("firstguess.inputs.download.gdas.NOMADS_SPACING", 0.1)
    publish(archive, NOMADS_GRIB, gfs)
    began = time.monotonic()
    source(aws=None).first_guess([TIME], parse_channels(["z500", "t850", "msl"]))
    assert len(archive.requests) == 6
    assert all(at - began >= 0.1 * n for n, (_, _, at) in enumerate(archive.requests))


def test_a_first_guess_that_cannot_be_had(archive, source, gfs):
    publish(archive, AWS, gfs)
    with pytest.raises(IncompleteError, match=r"lacks t55, u100m.*--first-guess"):
        source().first_guess([TIME], parse_channels(["t55", "t50", "u100m"]))
    archive.requests.clear()
    assert source().first_guess([OLD], DEFAULT_CHANNELS) == [] and not archive.requests
    with pytest.raises(InputError, match="no cycle 2020110115"):
        source().observations(TIME + 3 * HOUR)


@pytest.mark.parametrize(
    ("year", "key"),
    [(2016, "06/gdas1.t06z"), (2019, "06/gdas.t06z"), (2024, "06/atmos/gdas.t06z")],
)
def test_grib_names_through_the_years(year, key):
    run = datetime(year, 5, 1, 6, tzinfo=UTC)
    places = list(grib_places(run, 6, run + 999 * HOUR))
    assert places[0] == ("aws", f"gdas.{year}0501/{key}.pgrb2.0p25.f006")
    assert places[-1][1].endswith("1p00.f006")


@pytest.mark.parametrize(
    "url", ["", "mirror/gdas", "file:///data", "http://a:b@mirror", "http://m:x"]
)
def test_an_address_must_be_a_plain_web_address(url):
    with pytest.raises(InputError, match=r"gdas\.aws: "):
        load_settings(Config, "gdas", {"gdas.aws": url})


def local(archive):
    assert len(ARCHIVES) == 5
    return SMALL | {f"gdas.{name}": f"{url}/" for name, url in archive.bases.items()}


def test_a_replay_downloads_the_next_cycle_while_it_analyses_this_one(
    archive, old, gfs, tmp_path, monkeypatch
):
    archive.files |= {OLD_NNJA.format(hour): content for hour, content in old.items()}
    make_cycle = products.make_cycle

    def once_the_next_is_asked_for(*arguments):
        until(lambda: OLD_NNJA.format("12") in archive.asked)
        return make_cycle(*arguments)

    monkeypatch.setattr(products, "make_cycle", once_the_next_is_asked_for)
    command = ["run", "gdas", "--start", "1989010106", "--end", "1989010112", "--cold-start", gfs]
    command += ["--out", tmp_path, *(f"--set={k}={v}" for k, v in local(archive).items())]
    result = cli(*command)
    assert result.exit_code == 0, result.output
    assert [cycle.record()["status"] for cycle in list_cycles(tmp_path)] == ["analysed"] * 2
    assert [p for p in archive.asked if "conv" in p] == [OLD_NNJA.format(h) for h in ("06", "12")]
    archive.requests.clear()
    assert cli(*command).exit_code == 0 and not archive.requests


def test_in_real_time_it_waits_for_both_files_and_for_an_outage(
    archive, ships, gfs, tmp_path, caplog
):
    config = load_settings(Config, "gdas", local(archive) | {"out": tmp_path})
    config = config.model_copy(update={"on_missing": "forecast-only"})

    def wake(hours):
        with open_runner(config, lambda: TIME + hours * HOUR) as runner:
            runner.catch_up()
        return made(tmp_path)

    assert wake(6.5) == []
    (warning,) = (r.getMessage() for r in caplog.records if r.levelname == "WARNING")
    assert "waits until 2020-11-02T00" in warning and "under a known name" in warning
    archive.files[NOMADS] = ships
    assert wake(6.6) == []
    publish(archive, AWS, gfs)
    assert wake(6.7) == ["2020110112"] and archive.asked.count(NOMADS) == 2
    background = read_fields(tmp_path / "2020110112/background.grib2", parse_channels(["msl"]))
    guess = read_fields(gfs, background.channels, background.grid)
    np.testing.assert_allclose(background.values, guess.values, atol=5)

    archive.faults[NOMADS.replace("t12z", "t18z")] = [503] * 4
    with pytest.raises(RunError, match="HTTP 503"):
        wake(18.1)
    assert wake(18.2) == ["2020110112", "2020110118"]
    assert [c.record()["status"] for c in list_cycles(tmp_path)] == ["analysed", "forecast-only"]


def test_the_first_guess_under_gfs_version_17s_name_and_before_june_2015(archive, gfs, tmp_path):
    run = datetime(2027, 1, 5, 6, tzinfo=UTC)
    path = "/aws/gdas.20270105/06/products/atmos/grib2/0p25/gdas.t06z.pres_a.0p25.f006.grib2"
    archive.files[path], archive.files[f"{path}.idx"] = as_gdas(gfs, run, 6)
    gdas = Gdas(GdasSettings(**archive.bases), tmp_path, lambda: run + 12 * HOUR)
    msl = parse_channels(["msl"])
    files = gdas.first_guess([run + 6 * HOUR], msl)
    np.testing.assert_array_equal(read_fields(files, msl).values, read_fields(gfs, msl).values)
    archive.requests.clear()
    assert gdas.first_guess([run.replace(year=2015, month=5)], msl) == [] and not archive.requests


def test_nomads_403_is_an_absence_and_its_302_a_limit(archive, source, ships):
    archive.faults[NOMADS], archive.faults[TAR] = [403], [None, 403]
    with pytest.raises(IncompleteError, match="HTTP 403, as for a folder"):
        source().observations(TIME)
    with pytest.raises(RunError, match=f"{TAR}: HTTP 403"):
        source().observations(TIME)

    archive.requests.clear()
    archive.faults[NOMADS] = [302, (302, {"Location": "/blocked.html"})]
    with pytest.raises(RunError, match="limit of requests"):
        source(7).observations(TIME)
    assert archive.asked == [NOMADS] * 2
    archive.files[moved := NOMADS.replace("nomads", "mirror")] = ships
    archive.faults[NOMADS] = [302, (302, {"Location": moved})]
    assert source(7).observations(TIME).required[0].read_bytes() == ships


def copy_with(tmp_path, **counts):
    """A prepbufr file with the first so many sondes, aircraft and ships."""
    types = {"sonde": 120, "plane": 133, "ship": 180}
    rows = [(f"{kind}{n}", types[kind], n) for kind, count in counts.items() for n in range(count)]
    station, report_type, lat = (np.array(column) for column in zip(*rows, strict=True))
    table = Observations.of(
        time=np.datetime64("2020-11-01T12", "s"),
        station=station.tolist(),
        report_type=report_type,
        lat=lat,
        lon=0,
        surface=report_type == 180,
        pressure=np.where(report_type == 180, np.nan, 50000),
        variable=Variable.T,
        value=np.full(len(rows), 260),
        error=1,
    )
    write_prepbufr(tmp_path / "copy", table, TIME)
    return (tmp_path / "copy").read_bytes()


def stations(downloads):
    return sorted(read_observations(*downloads.required).observations.station.to_pylist())


def test_a_replay_takes_sondes_from_one_copy_and_aircraft_from_the_other(archive, source, tmp_path):
    archive.files[TAR] = tar({"a": copy_with(tmp_path, sonde=3, plane=1, ship=1)})
    alone = source(999).observations(TIME)
    assert len(stations(alone)) == 5 and "aircraft reports are missing" in alone.warnings[0]

    archive.files[NNJA] = copy_with(tmp_path, sonde=1, plane=2, ship=1)
    both = source(999).observations(TIME)
    assert stations(both) == ["plane0", "plane1", "ship0", "sonde0", "sonde1", "sonde2"]
    assert not both.warnings and archive.asked.count(TAR) == 1
    archive.requests.clear()
    assert source(999).observations(TIME) == both and not archive.requests

    del archive.files[TAR]
    alone = source(999, cache=tmp_path / "other").observations(TIME)
    assert len(stations(alone)) == 4 and "radiosondes may be missing" in alone.warnings[0]


def test_merging_real_files_keeps_every_value(archive, source, ships, data):
    planes = data / "prepbufr/gdas.t12z.acft_profiles.prepbufr"
    archive.files |= {NOMADS: ships, NNJA: planes.read_bytes()}
    merged = read_observations(*source().observations(TIME).required).observations
    parts = (data / "prepbufr/gdas.t12z.sfcshp.prepbufr", planes)
    expected = np.concatenate([read_observations(part).observations.value for part in parts])
    np.testing.assert_array_equal(np.sort(merged.value), np.sort(expected))


def test_a_live_run_says_that_it_lacks_aircraft(archive, source, ships, caplog):
    archive.files[NOMADS] = ships
    assert not source(7).observations(TIME).warnings
    assert "2020110112: the restricted aircraft reports are missing" in caplog.text


SATELLITE_TIME = datetime(2018, 11, 20, 12, tzinfo=UTC)
FOLDER = "/nnja/observations/reanalysis/{}/2018/11/bufr/gdas.20181120.t12z.{}.tm00.bufr_d"
GPSRO, SATWND = FOLDER.format("gps/gpsro", "gpsro"), FOLDER.format("amv/merged", "satwnd")


@pytest.fixture
def with_satellites(archive, tmp_path):
    """Publishes a cycle's files. Returns a function that runs the cycle."""
    prepbufr = deliver(tmp_path, SATELLITE_TIME).read_bytes()
    archive.files["/gdex/d337000/tarfiles/2018/prepbufr.20181120.nr.tar.gz"] = tar({"a": prepbufr})
    archive.files["/gdex/d337000/prep48h/2018/prepbufr.gdas.20181120.t12z.nr.48h"] = prepbufr
    archive.files[GPSRO] = satellites.occultation()
    archive.files[SATWND] = b"".join(satellites.dump("NC005030", satellites.winds(20), 20))
    archive.files[FOLDER.format("atms/atms", "atms")] = satellites.atms()

    def run():
        guess = write_guess(tmp_path / "guess", SATELLITE_TIME)
        keys = {"start": SATELLITE_TIME, "end": SATELLITE_TIME, "first_guess": guess}
        keys |= {"channels": "t2m", "out": tmp_path / "out", "gdas.timeout_seconds": 1}
        keys["gdas.satellites"] = ["occultations", "atms", "winds"]
        with open_runner(load_settings(Config, "gdas", local(archive) | keys)) as runner:
            runner.catch_up()
        return list_cycles(tmp_path / "out")[0].record()

    return run


def test_a_cycle_gets_its_satellites(with_satellites):
    record = with_satellites()
    values = {entry["path"].split(".")[-2]: entry["values"] for entry in record["inputs"]}
    assert (
        values.keys() == {"prepbufr", "occultations", "winds", "atms"} and min(values.values()) > 0
    )
    assert not [warning for warning in record["warnings"] if "without" in warning]


@pytest.mark.parametrize("fault", [404, 503, (429, {"Retry-After": "100"}), "page", "other day"])
def test_a_satellite_file_that_cannot_be_had_is_a_warning(archive, with_satellites, data, fault):
    if isinstance(fault, str):
        other = (data / "satellite/amv2_87.bufr").read_bytes()
        archive.files[SATWND] = b"<html>no</html>" if fault == "page" else other
    else:
        archive.faults[SATWND] = [fault] * 9
    record = with_satellites()
    assert record["status"] == "analysed" and len(record["inputs"]) == 3
    assert f"made without satellite winds ({archive.url}{SATWND}" in " ".join(record["warnings"])
    assert archive.asked.count(SATWND) <= 2


def test_a_satellite_file_that_cannot_be_decoded_is_a_warning(with_satellites, monkeypatch):
    def read(path, *rest):
        if "winds" in path.name:
            raise InputError(f"{path}: the decoder gave up")
        return read_observations(path, *rest)

    monkeypatch.setattr("firstguess.inputs.inbox.read_observations", read)
    record = with_satellites()
    assert record["status"] == "analysed" and "the decoder gave up" in " ".join(record["warnings"])


def test_a_live_cycle_does_not_wait_for_satellites(archive, ships, gfs, tmp_path):
    archive.files[NOMADS] = ships
    publish(archive, AWS, gfs)
    config = load_settings(Config, "gdas", local(archive) | {"out": tmp_path})
    with open_runner(config, lambda: TIME + 6.5 * HOUR) as runner:
        runner.catch_up()
    assert " ".join(list_cycles(tmp_path)[0].record()["warnings"]).count("made without") == 5
    names = (
        "gpsro.tm00.bufr_d.nr",
        *(f"{n}.tm00.bufr_d" for n in ("satwnd", "atms", "1bamua", "1bmhs")),
    )
    assert archive.asked[1:6] == [NOMADS.replace("prepbufr.nr", name) for name in names]


@pytest.mark.parametrize("fault", [404, 503])
def test_the_files_between_two_analyses_are_optional(archive, source, old, fault, caplog):
    archive.files |= {OLD_NNJA.format(hour): content for hour, content in old.items()}
    archive.faults[OLD_NNJA.format("12")] = [fault] * 9
    found = source(gdex=None).observations(OLD + 12 * HOUR, [OLD, OLD + 6 * HOUR])
    assert [path.read_bytes() for path in found.required] == [old["18"]]
    assert [path.read_bytes() for path in found.optional] == [old["06"]]
    assert "1989010112: 1989010118 does without" in caplog.text and str(fault) in caplog.text
