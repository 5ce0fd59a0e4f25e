from datetime import UTC, datetime
from pathlib import Path

import pytest

from firstguess.config.loading import load_settings, parse_assignments
from firstguess.config.run import Config
from firstguess_obsproc.errors import InputError

CLEAN = """\
obs: [Zürich/a.csv]
start: 1989010106
on_missing: forecast-only
seed: 10
ensemble:
  members: 8
  relaxation: 0.001
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **overrides):
        (tmp_path / "run.yaml").write_bytes(text.encode(encoding))
        return load_settings(Config, tmp_path / "run.yaml", overrides)

    return load


def test_a_clean_file(load, tmp_path):
    config = load(CLEAN)
    assert config.obs == (tmp_path / "Zürich" / "a.csv",)
    assert config.start == datetime(1989, 1, 1, 6, tzinfo=UTC)
    assert (config.seed, config.ensemble.members, config.ensemble.relaxation) == (10, 8, 0.001)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_other_encodings(load, encoding):
    assert load(CLEAN.replace("\n", "\r\n"), encoding) == load(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("  ", "\t"),
        (": ", ":\t"),
        (" ", "\xa0"),
        ("on_missing: forecast-only", "On-Missing: “Forecast-Only”"),
        ("[Zürich/a.csv]", "Zürich/a.csv  # one file"),
        ("1989010106", "1989-01-01 06:00"),
        ("1989010106", "1989-01-01T08:00:00+02:00"),
        ("seed: 10", "seed: 010"),
        ("0.001", "1e-3"),
        ("members: 8", "members: '8'"),
        ("ensemble:\n  members: 8\n", "ensemble.members: 8\nqc:\nensemble:\n"),
        ("obs:", "---\n\nobs:"),
        ("obs:", "```yaml\nobs:"),
    ],
)
def test_other_spellings(load, clean, typed):
    assert load(CLEAN.replace(clean, typed)) == load(CLEAN)


def test_words_that_yaml_would_change_stay_as_typed(load):
    config = load("out: 2020.10\nhook: [echo, no, 010, 1:30, 5, 2020-11-01]")
    assert config.out.name == "2020.10"
    assert config.hook == ("echo", "no", "010", "1:30", "5", "2020-11-01")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("methd: letkf", "run.yaml: unknown key methd; did you mean method?"),
        ("ensemble:\nmembers: 8", "did you mean ensemble.members?"),
        ("qc:\n  budy: 3", "unknown key qc.budy; did you mean qc.buddy?"),
        ("seed: 1\ngrid: 5\nseed: 2", "line 3: found duplicate key .seed.*give each key once"),
        ("seed: 1\ngrid: 5\nSeed: 2", "seed is set twice"),
        ("qc: {buddy: 3}\nQC: {buddy: 2}", "qc.buddy is set twice"),
        ("[a]: 1", "unknown key"),
        ("qc.buddy: 3\nqc:\n  buddy: 2", "qc.buddy is set twice"),
        ("qc: 3", "qc is a section"),
        ("grid: 2,5", "run.yaml: grid: should be a valid number.*'2,5'"),
        ("obs: *.bufr", "line 1: .*quote"),
        ("qc:\n\tbuddy: 3\n  background: 4", "line 3: .*spaces only"),
        ("seed:1", "one `key: value` a line"),
        ("seed: 1\n---\nseed: 2", "several documents"),
        ("start: 01/02/1989", "day or the month"),
        ("start: 1989-01-01 06:30", "whole hours"),
        ("start: 1989010106\nend: 1989010100", "end is before start"),
        ("first_guess: a\ncold_start: b", "choose one"),
        ("schedule: {delay_hours: 12}", "schedule: cutoff_hours is less than delay_hours"),
        ("keep: {restarts: 1}", "keep.restarts: should be greater than or equal to 2"),
        ("obs: !!python/object/apply:os.getcwd {a: b}", "obs: "),
        pytest.param("obs: " + "[" * 600, "run.yaml", id="deep"),
        pytest.param("# " * 60_000, "not a configuration", id="large"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_overrides_replace_single_keys_and_their_paths_start_at_the_working_folder(load):
    assignments = ["ensemble.members=4", "channels=[z500, T850]", "obs=*.bufr", "start="]
    config = load(CLEAN, **parse_assignments(assignments))
    assert (config.ensemble.members, config.ensemble.relaxation) == (4, 0.001)
    assert config.channels == ("z500", "t850")
    assert config.obs == (Path.cwd() / "*.bufr",)
    assert config.start is None


def test_a_bad_override_is_not_blamed_on_the_file(load):
    with pytest.raises(InputError, match=r"^seed: should be"):
        load(CLEAN, seed="many")
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_assignments(["seed"])


def test_presets_are_found_by_name_even_beside_a_folder_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quick").mkdir()
    assert load_settings(Config, "quick").grid == 5
    with pytest.raises(InputError, match=r"no such file or preset.*quick"):
        load_settings(Config, "quik")
