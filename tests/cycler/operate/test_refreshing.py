"""A run whose carried fields come from the user's files, or from GDAS on a loopback server."""

import numpy as np
import pytest

import firstguess
from firstguess.forecast.persistence import Persistence
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import Archive, read_fields, write_grib
from firstguess_obsproc.fields.gfs import gfs_series
from firstguess_obsproc.grid import Grid
from support import heating
from support.archive import as_gdas, serving
from support.runs import (
    START,
    cli,
    contents,
    cycle_time,
    deliver,
    save,
    write_csv,
    write_uniform,
)


def mean(cycle, name):
    return read_fields(cycle / "analysis.grib2", parse_channels([name])).values.mean()


@pytest.fixture
def keys(tmp_path):
    guess = heating.write_guess(tmp_path / "guess")
    write_grib(guess, read_fields(guess, heating.CHANNELS[1:3] + heating.CHANNELS[4:]))  # no skt
    for n, skin in (0, 250), (2, 260), (3, 300):
        write_uniform(tmp_path / f"land/{cycle_time(n):%Y%m%d%H}", cycle_time(n), skt=skin)
    return {
        "model": heating.NAME,
        "obs": write_csv(tmp_path / "obs.csv", [cycle_time(n) for n in range(4)]),
        "cold_start": guess,
        "carried": tmp_path / "land/%Y%m%d%H",
        "out": tmp_path / "out",
        "ensemble.members": 4,
        "analysis.iterations": 3,
        "start": START,
        "end": cycle_time(3),
        "report": False,
    }


def test_each_forecast_starts_from_the_files_field_and_a_redo_is_the_same(keys):
    cycles = firstguess.run(**keys)
    # The skin warms by a kelvin a step. No file is valid at the second cycle's time.
    assert [mean(cycle, "skt") for cycle in cycles] == pytest.approx([250, 251, 252, 261])
    before = contents(keys["out"])
    firstguess.run(**keys, redo_from=cycle_time(2))
    assert contents(keys["out"]) == before


def test_check_says_where_each_field_comes_from(keys, tmp_path):
    def check(**changes):
        return cli("check", save(tmp_path / "run.yaml", keys | changes))

    result = check()
    assert result.exit_code == 0 and "skt of 2017-10-28T00" in result.stdout, result.output
    result = check(carried=tmp_path / "absent")
    assert result.exit_code == 2 and "the first guess lacks skt" in result.stdout
    firstguess.run(**keys | {"end": START})
    result = check(carried=[])
    assert result.exit_code == 0 and "nothing refreshes skt" in result.stdout


SURFACE = parse_channels(["skt", "sst", "sic", "sd", "stl1", "stl2", "swvl1", "swvl2", "tp06"])


class Melting(Persistence):
    def __call__(self, states):
        state = super().__call__(states)
        state.values[:, self.channels.index(SURFACE[1])] += 1
        return state


def build(**_):
    return Melting(Grid.regular(15), parse_channels(["t2m"]) + SURFACE)


def test_the_gdas_preset_starts_such_a_model_and_outlasts_an_outage(
    data, tmp_path, monkeypatch, caplog
):
    gfs = data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2"
    with serving(monkeypatch) as archive:
        fields = []
        for n in range(4):
            time, run = cycle_time(n), cycle_time(n - 1)
            name = f"{time:%Y/%m}/prepbufr/gdas.{time:%Y%m%d.t%Hz}.prepbufr.nr"
            reports = deliver(tmp_path / "obs", time).read_bytes()
            archive.files[f"/nnja/observations/reanalysis/conv/prepbufr/{name}"] = reports
            fields.append(f"/aws/gdas.{run:%Y%m%d/%H}/gdas.t{run:%H}z.pgrb2.0p25.f006")
            archive.files[fields[n]], archive.files[f"{fields[n]}.idx"] = as_gdas(gfs, run, 6)
        archive.faults[f"{fields[2]}.idx"] = [503]
        keys = {f"gdas.{name}": url for name, url in archive.bases.items()}
        keys |= {"gdas.satellites": [], "gdas.attempts": 1, "model": f"{__name__}:build"}
        keys |= {"ensemble.members": 4, "analysis.iterations": 3, "report": False}
        keys |= {"start": START, "end": cycle_time(3), "out": tmp_path / "out"}
        result = cli("check", save(tmp_path / "run.yaml", keys))
        assert result.exit_code == 0, result.output
        assert "GDAS is asked for skt, sst" in result.stdout
        assert f"carried fields for 2017102800: {archive.url}{fields[0]}" in result.stdout

        cycles = firstguess.run("gdas", **keys)
    grid = build().grid
    ours = read_fields(cycles[0] / "analysis.grib2", SURFACE)
    derived = Archive("gfs", gfs_series(gfs))
    for channel, values in zip(SURFACE, ours.values, strict=True):
        if channel in derived.channels:
            expected = derived.read(None, (channel,), grid).values[0]
        else:
            expected = read_fields(gfs, (channel,), grid).values[0]
        np.testing.assert_allclose(values, expected, atol=1e-4 * np.ptp(expected))
    warming = [mean(cycle, "sst") - mean(cycles[0], "sst") for cycle in cycles]
    assert warming == pytest.approx([0, 1, 1, 2], abs=0.01)
    assert "not refreshed" in caplog.text and "HTTP 503" in caplog.text
    assert archive.sent < gfs.stat().st_size / 4
