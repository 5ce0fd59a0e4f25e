"""`firstguess check` foresees what `firstguess run` does, and changes nothing."""

import shutil

import pytest

from firstguess.operate.preflight import machine
from support.archive import serving
from support.runs import (
    START,
    STATIONS,
    cli,
    cut_short,
    cycle_time,
    deliver,
    names,
    replay,
    save,
    write_guess,
)


def check(root, keys, *flags):
    path = save(root / "run.yaml", keys)
    before = {path: path.stat().st_mtime_ns for path in root.rglob("*")}
    result = cli("check", path, *flags)
    assert before == {path: path.stat().st_mtime_ns for path in root.rglob("*")}
    return result


def lines(result, level):
    return "\n".join(line for line in result.stdout.splitlines() if line.startswith(level))


def test_a_sound_run_before_and_after_it_has_begun(tmp_path):
    keys = replay(tmp_path, 6)
    result = check(tmp_path, keys)
    assert result.exit_code == 0 and not lines(result, "warning"), result.output
    for said in (
        "cycles due: 6, from {} to {}".format(*names(0, 5)),
        f"{names(1)[0]}: {STATIONS} values (t {STATIONS})",
        f"{names(0)[0]}.bufr, which spans 2017-10-27T21",
        "6 of the next 6 cycles have whole files",
    ):
        assert said in result.stdout

    assert cli("run", tmp_path / "run.yaml", "--end", names(0)[0]).exit_code == 0
    assert f"goes on from {names(0)[0]}; cycles due: 5" in check(tmp_path, keys).stdout
    assert "reached its end" in check(tmp_path, keys, "--end", names(0)[0]).stdout
    assert "seed was 0, is 1" in lines(check(tmp_path, keys, "--seed", 1), "error")


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"channels": ["t2m", "z500"]}, "lacks z500"),
        ({"start": cycle_time(1), "end": cycle_time(1)}, "but the run needs"),
        ({"obs": ["absent.bufr"]}, "no such file"),
        ({"obs": []}, "none are named"),
        ({"device": "cuda:99"}, "sees no device cuda:99"),
        ({"model": "fourcastnet", "grid": None, "channels": None}, "weights"),
        ({"hook": ["no-such-program"]}, "hook"),
        ({"out": "guess.grib2/out"}, "not a folder"),
    ],
)
def test_what_would_stop_the_run_is_an_error(tmp_path, change, said):
    result = check(tmp_path, replay(tmp_path, 2) | change)
    assert result.exit_code == 2 and said in lines(result, "error"), result.output
    assert cli("run", tmp_path / "run.yaml").exit_code == 2


def test_every_fault_is_named_at_once(tmp_path):
    keys = replay(tmp_path, 8, device="cuda:99", obs=f"{tmp_path}/obs/%Y%m%d%H.bufr")
    write_guess(tmp_path / "guess.grib2", START, warmer=-273)
    cut_short(tmp_path / f"obs/{names(5)[0]}.bufr")
    (tmp_path / f"obs/{names(7)[0]}.bufr").unlink()
    errors = lines(check(tmp_path, keys), "error")
    for said in "device cuda", "check its units", "truncated", f"no observations for {names(7)[0]}":
        assert said in errors


def test_what_the_run_would_get_over_is_a_warning(tmp_path):
    (tmp_path / "list").write_text("NOBODY\n")
    keys = replay(tmp_path, 1, end=cycle_time(1), withhold=tmp_path / "list")
    result = check(tmp_path, keys | {"on_missing": "forecast-only"})
    assert result.exit_code == 0
    assert "no observations for" in (warnings := lines(result, "warning"))
    assert "none of the 1 stations" in warnings


def test_too_little_disk_or_memory(tmp_path, monkeypatch):
    keys, usage = replay(tmp_path, 1), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    monkeypatch.setattr(machine, "_total_memory", lambda: 1000)
    errors = lines(check(tmp_path, keys), "error")
    assert "free some space" in errors and "fewer members" in errors


def test_the_archives(tmp_path, monkeypatch):
    folder = "/nnja/observations/reanalysis/conv/prepbufr/2017/10/prepbufr"
    prepbufr = f"{folder}/gdas.20171028.t00z.prepbufr.nr"
    index = "/aws/gdas.20171027/18/gdas.t18z.pgrb2.0p25.f006.idx"
    with serving(monkeypatch) as archive:
        keys = replay(tmp_path, 1, obs=[], first_guess=[], gdas=archive.bases)
        errors = lines(check(tmp_path, keys), "error")
        assert "no prepbufr for" in errors and "first guess for 2017102800: not found" in errors

        archive.files = {prepbufr: deliver(tmp_path, START).read_bytes(), index: b"1:0:"}
        archive.faults["/gdex/d337000/tarfiles/2017/prepbufr.20171028.nr.tar.gz"] = [503]
        result = check(tmp_path, keys)
        assert result.exit_code == 0 and prepbufr in lines(result, "ok")
        assert "gdas.gdex failed" in (warnings := lines(result, "warning"))
        assert "occultations for 2017102800: not found" in warnings
