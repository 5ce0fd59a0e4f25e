"""Stops, damage, changed settings and retention."""

import errno
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import firstguess
from firstguess import InputError, RunError
from firstguess.config.run import KeepSettings
from firstguess.store.layout import RESTART, name_of, sha256
from firstguess.store.reading import list_cycles
from firstguess.store.writer import lock
from support.backends import threads
from support.runs import (
    HOUR,
    START,
    cli,
    contents,
    cycle_time,
    deliver,
    made,
    names,
    replay,
    save,
    write_csv,
    write_guess,
)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    keys = replay(tmp_path_factory.mktemp("recovery"), 4)
    firstguess.run(**keys)
    return keys, contents(keys["out"])


@pytest.fixture
def reference(uninterrupted):
    return uninterrupted[1]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def fresh(uninterrupted, out):
    """The settings, for an empty directory."""
    return uninterrupted[0] | {"out": out}


@pytest.fixture
def keys(uninterrupted, fresh, out):
    """The settings, for a copy of the finished run."""
    shutil.copytree(uninterrupted[0]["out"], out)
    return fresh


def run(keys, **changes):
    return [path.name for path in firstguess.run(**keys | changes)]


def damage(path):
    data = bytearray(path.read_bytes())
    data[-5] ^= 1
    path.write_bytes(data)


def test_a_few_kills():
    script = Path(__file__).parents[2] / "endure_kills.py"
    result = subprocess.run([sys.executable, script, "5"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("5 kills") == 2


def test_a_run_in_pieces_after_a_bad_start_equals_one_in_a_piece(fresh, out, reference):
    with pytest.raises(InputError, match="guesswork"):
        run(fresh, method="guesswork")
    assert not out.exists()
    assert run(fresh, end=START) == names(0)
    assert run(fresh, end=START) == []
    assert run(fresh, start=cycle_time(1), end=cycle_time(2), first_guess=()) == names(1, 2)
    assert run(fresh, start=None) == names(3)
    assert contents(out) == reference


@pytest.mark.parametrize("count", [1, 2])
def test_one_number_of_threads_gives_one_result(fresh, out, count):
    with threads(count):
        for name in ("a", "b"):
            run(fresh, out=out / name, end=cycle_time(1))
    assert contents(out / "a") == contents(out / "b")


@pytest.mark.parametrize("room", [0, 300, 600, 2000, 6000, 8500, "sync"])
def test_a_full_disk(fresh, out, reference, tmp_path, monkeypatch, room):
    run(fresh, end=cycle_time(2))
    before, left = contents(out), [room]

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    class Filling(io.FileIO):
        def write(self, data):
            if left[0] <= 0:
                full()
            written = super().write(data[: left[0]])
            left[0] -= written
            return written

    def open_filling(path, mode="r", *rest, real=Path.open, **options):
        if mode == "wb" and out in path.parents:
            return io.BufferedWriter(Filling(path, "w"))
        return real(path, mode, *rest, **options)

    config = save(tmp_path / "run.yaml", fresh)
    with monkeypatch.context() as patch:
        patch.setattr(*((os, "fsync", full) if room == "sync" else (Path, "open", open_filling)))
        result = cli("run", config)
    assert result.exit_code == 1
    assert str(out) in result.stderr and "No space left on device. Free" in result.stderr
    assert contents(out) == before and not (out / ".work" / "scratch").exists()
    assert cli("run", config).exit_code == 0
    assert contents(out) == reference


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        (RESTART, damage),
        (RESTART, Path.unlink),
        (RESTART, lambda path: os.truncate(path, 100)),
        ("cycle.json", lambda path: os.truncate(path, 100)),
    ],
)
def test_a_damaged_cycle_is_made_again(keys, out, reference, name, harm):
    harm(out / names(3)[0] / name)
    assert run(keys) == names(3)
    assert contents(out) == reference


def test_recovery_goes_back_as_far_as_it_must(keys, out, reference):
    for cycle in list_cycles(out):
        damage(cycle.path / RESTART)
    with pytest.raises(InputError, match="first_guess was"):
        run(keys, first_guess=())
    with pytest.raises(RunError, match="no restart is intact"):
        run(keys, keep={"restarts": 2})
    assert run(keys) == names(0, 1, 2, 3)
    assert contents(out) == reference


@pytest.mark.parametrize("name", [RESTART, "cycle.json"])
def test_recovery_never_trades_an_analysis_for_a_forecast(keys, out, tmp_path, reference, name):
    os.truncate(out / names(3)[0] / name, 100)
    with pytest.raises(RunError, match="its observations are gone"):
        run(keys, obs=tmp_path / "none" / "*", on_missing="forecast-only")
    analysis = f"{names(3)[0]}/analysis.grib2"
    assert sha256(out / analysis) == reference[analysis]


def test_changed_settings_are_refused_by_name(keys, out, reference, tmp_path):
    (tmp_path / "withheld").write_text("S01\n")
    with pytest.raises(InputError) as refusal:
        run(keys, seed=1, qc={"buddy": 3}, withhold=tmp_path / "withheld")
    for part in ("seed was 0, is 1", "qc.buddy was 4.0, is 3.0", "withhold was unset"):
        assert part in str(refusal.value)
    assert f"--redo-from {names(3)[0]}" in str(refusal.value)
    with pytest.raises(InputError, match="start was 2017102800, is 2017102718"):
        run(keys, start=cycle_time(-1))
    with pytest.raises(InputError, match="first_guess was"):
        run(keys, first_guess=write_guess(tmp_path / "other", START, warmer=1))
    assert contents(out) == reference


def test_files_count_by_their_contents(fresh, tmp_path):
    withheld, rejected = tmp_path / "withheld", tmp_path / "rejected"
    withheld.write_text("S01\n")
    rejected.write_text("")
    keys = fresh | {"withhold": withheld, "qc.reject": rejected}
    run(keys, end=START)
    rejected.write_text("S02\n")  # Operators edit this list as they go.
    keys["withhold"] = withheld.rename(tmp_path / "moved")
    keys["first_guess"] = shutil.copy(keys["first_guess"], tmp_path)
    run(keys, end=cycle_time(1))
    assert list_cycles(keys["out"])[-1].record()["counts"]["listed"] == 1
    keys["withhold"].write_text("S03\nS04\n")
    with pytest.raises(InputError, match="withhold has other contents"):
        run(keys)


def test_a_redo_replaces_the_cycles_from_the_one_chosen(keys, out, reference):
    assert run(keys, seed=1, redo_from=cycle_time(2), end=cycle_time(2)) == names(2)
    assert made(out) == names(0, 1, 2)
    differing = {name[:10] for name, held in contents(out).items() if held != reference[name]}
    assert differing == set(names(2))
    assert run(keys, seed=1) == names(3)
    assert run(keys, redo_from=cycle_time(2)) == names(2, 3)
    assert contents(out) == reference and not (out / "superseded").exists()


def test_a_redo_that_cannot_begin_removes_nothing(keys, out, reference, tmp_path):
    with pytest.raises(InputError, match=r"grid was 30.0, is 45.0[\s\S]*--redo-from 2017102800"):
        run(keys, grid=45, redo_from=cycle_time(2))
    with pytest.raises(InputError, match="no such file"):
        run(keys, obs=tmp_path / "absent", redo_from=START)
    assert contents(out) == reference
    assert run(keys, grid=45, redo_from=START, end=START) == names(0) == made(out)


def test_a_redo_from_outside_the_run_is_refused(keys, out, reference):
    for start in (START, None):
        with pytest.raises(InputError, match=r"2007102812 is before the start.*2017102800"):
            run(keys, redo_from="2007102812", start=start, on_missing="forecast-only")
    with pytest.raises(InputError, match="no restart that leads to 2027102812"):
        run(keys, redo_from="2027102812")
    assert contents(out) == reference


@pytest.mark.parametrize("on_missing", ["fail", "forecast-only"])
@pytest.mark.parametrize("purged", [1, 3])
def test_a_redo_that_lacks_observations_touches_nothing(keys, out, reference, purged, on_missing):
    obs = shutil.copytree(keys["obs"], out.with_name("obs"))
    (obs / f"{names(purged)[0]}.bufr").unlink()
    with pytest.raises(InputError, match=f"lose the analysis in .*{names(purged)[0]}"):
        run(keys, obs=obs, on_missing=on_missing, redo_from=cycle_time(1))
    assert contents(out) == reference


def test_a_redo_keeps_each_analysis_until_it_has_another(keys, out, reference, tmp_path):
    assert run(keys, redo_from=cycle_time(2), end=cycle_time(2)) == names(2)
    purged = keys | {"obs": tmp_path / "none" / "*", "on_missing": "forecast-only"}
    with pytest.raises(RunError, match="its observations are gone"):
        run(purged)
    assert contents(out) | contents(out / "superseded") == reference
    (out / "superseded" / names(3)[0]).rename(tmp_path / "given up")
    assert run(purged) == names(3)


@pytest.mark.parametrize(
    ("n", "name", "harm"),
    [
        (3, "analysis.grib2", lambda path: os.truncate(path, 100)),
        (2, "feedback.parquet", damage),
        (1, "cycle.json", lambda path: os.truncate(path, 100)),
        (0, "spread.grib2", Path.unlink),
    ],
)
def test_a_damaged_product_is_noticed_and_put_back(keys, out, reference, n, name, harm):
    harm(out / names(n)[0] / name)
    status = cli("status", out)
    assert status.exit_code == 1 and f"{names(n)[0]}/{name} is damaged" in status.stdout
    assert run(keys) == []
    assert contents(out) == reference and cli("status", out).exit_code == 0


def test_a_product_is_put_back_only_as_it_was_and_the_run_goes_on(keys, out, reference, caplog):
    obs, product = out.with_name("obs"), out / names(2)[0] / "analysis.grib2"
    damage(product)
    for n in (4, 5):
        assert run(keys, obs=deliver(obs, cycle_time(n)), end=cycle_time(n)) == names(n)
    assert caplog.text.count("cannot make analysis.grib2 again") == 1
    assert cli("status", out).exit_code == 1

    deliver(obs, cycle_time(2))
    write_csv(obs / "late.csv", [cycle_time(2) + HOUR])
    run(keys, obs=obs)
    assert sha256(product) == reference[f"{names(2)[0]}/analysis.grib2"]

    damage(product)
    (obs.parent / "rejected").write_text("S01\n")
    before = contents(out)
    run(keys, obs=obs, qc={"reject": obs.parent / "rejected"})
    assert "does not come out as it did" in caplog.text and contents(out) == before


def test_a_later_release_may_add_keys_drop_them_and_change_defaults(keys, out, caplog):
    path = out / names(3)[0] / "cycle.json"
    record = json.loads(path.read_text())
    del record["settings"]["qc.buddy"]
    record["settings"] |= {"qc.background": 6.5, "qc.retired": 1}
    record["chosen"].remove("ensemble.members")  # as if four had been the default
    path.write_text(json.dumps(record))
    del keys["ensemble.members"]
    with pytest.raises(InputError, match=r"qc\.background was 6\.5, is 4"):
        run(keys, qc={"background": 4})
    with pytest.raises(InputError, match=r"analysis\.iterations was 3"):
        run({key: value for key, value in keys.items() if key != "analysis.iterations"})
    for n in (4, 5):
        assert run(keys, obs=deliver(out.parent, cycle_time(n)), end=cycle_time(n)) == names(n)
        settings = list_cycles(out)[-1].record()["settings"]
        assert (settings["qc.background"], settings["ensemble.members"]) == (5, 4)
    assert caplog.text.count("this release's defaults: qc.background was 6.5, is 5.0\n") == 1


def test_a_later_format_is_refused_and_not_remade(keys, out):
    (out / names(3)[0] / "cycle.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="later release"):
        run(keys)


def test_retention(tmp_path, out):
    keys = replay(tmp_path, 8, keep={"restarts": 2, "checkpoint_days": 1})
    run(keys)
    kept = [cycle.path.name for cycle in list_cycles(out) if (cycle.path / RESTART).exists()]
    assert kept == names(0, 4, 6, 7)
    with pytest.raises(InputError, match=f"nearest earlier choice is --redo-from {names(1)[0]}"):
        run(keys, redo_from=cycle_time(3))
    whole = contents(out)
    damage(out / names(6)[0] / RESTART)
    damage(out / names(7)[0] / RESTART)
    assert run(keys) == names(5, 6, 7)
    assert contents(out) == whole
    run(keys | {"keep.days": 1})
    assert made(out) == names(3, 4, 5, 6, 7)


def test_retention_visits_only_the_cycles_that_have_just_come_of_age(out, monkeypatch):
    keep, listings = KeepSettings(restarts=3, checkpoint_days=2, days=5), []
    monkeypatch.setattr(
        "firstguess.store.writer.list_cycles", lambda d: listings.append(d) or list_cycles(d)
    )
    with lock(out) as writer:
        for n in range(40):
            (folder := out / name_of(cycle_time(n))).mkdir()
            (folder / RESTART).touch()
            (folder / "cycle.json").touch()
            writer.prune(cycle_time(n), 6 * HOUR, keep)
        assert len(listings) == 1
    assert made(out) == names(*range(19, 40))
    kept = [n for n in range(40) if (out / names(n)[0] / RESTART).exists()]
    assert kept == [20, 28, 36, 37, 38, 39]
