import errno
import gzip
import os

import pandas as pd
import pytest
from click.testing import CliRunner

from firstguess.cli import main
from support.reports import prepbufr


@pytest.fixture
def obs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cycle").write_bytes(gzip.compress(prepbufr()))
    (tmp_path / "own.csv").write_text("time,lat,lon,t (C)\n2020110112,10,20,25\n")
    return lambda line: CliRunner().invoke(main, ["obs", *line.split()])


@pytest.mark.parametrize(("name", "load"), [("t.csv", pd.read_csv), ("t.parquet", pd.read_parquet)])
def test_files_become_one_table(obs, name, load):
    result = obs(f"cycle own.csv --out {name}")
    assert result.exit_code == 0
    assert [line.split() for line in result.stdout.splitlines()] == [
        ["used", "1", "ADPUPA"],
        ["used", "1", "AIRCFT"],
        ["used", "1", "CSV", "rows"],
        ["wrote", "4", "values", "to", name],
    ]
    table = load(name)
    promised = "time station report_type lat lon pressure variable value error mark"
    assert " ".join(table.columns[:10]) == promised
    assert table.variable.tolist() == ["t", "u", "v", "t"]
    assert table.value.tolist() == pytest.approx([250.15, 30, -5, 298.15])
    assert set(pd.to_datetime(table.time)) == {pd.Timestamp("2020-11-01T12Z")}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cycle empty --out t.csv", "empty: empty"),
        ("cycle cut --out t.csv", "cut: truncated"),
        ("absent --out t.csv", "absent: no such file"),
        ("cycle --out t.xlsx", ".csv or .parquet"),
        ("cycle --out nowhere/t.csv", "no folder nowhere"),
        ("own.csv --out own.csv", "also an input"),
    ],
)
def test_bad_input_gets_one_line_and_nothing_is_written(obs, tmp_path, line, cause):
    (tmp_path / "empty").touch()
    (tmp_path / "cut").write_bytes(prepbufr()[:-20])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = obs(line)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert result.stderr.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_full_disk_leaves_the_earlier_table(obs, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "t.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert obs("cycle --out t.csv").exit_code == 1
    assert (tmp_path / "t.csv").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cycle", "own.csv", "t.csv"]
