"""What a run and `firstguess obs` say of a user's table and station list."""

import pyarrow.parquet as pq
import pytest

from firstguess.store.reading import list_cycles
from support.runs import START, cli, save, settings

TABLE = """\
Datum,Std.,station,lat,lon,Temp.,Akku
2017-10-28,1,ROOF,47,8,8.5,12.1
2017-10-28,1,YARD,48,9,999,12.2
"""
COLUMNS = {"Datum": "date", "Std.": "hour", "Temp.": "t (C)"}
FLAGS = [f"--columns={heading}={meaning}" for heading, meaning in COLUMNS.items()]


def test_obs_says_how_it_understood_each_column(tmp_path):
    (tmp_path / "own.csv").write_text(TABLE)
    result = cli("obs", tmp_path / "own.csv", *FLAGS, "--columns=X=q", "--out", tmp_path / "t.csv")
    said = [line.split(" ", 1)[1] for line in result.stderr.splitlines()]
    assert said == [
        "column 'Datum' = date (UTC)",
        "column 'Std.' = hour (UTC)",
        "column 'station' = station",
        "column 'lat' = lat (degrees)",
        "column 'lon' = lon (degrees)",
        "column 'Temp.' = t (C)",
        "column 'Akku' = skip",
        "warning: no table has a column 'X'",
    ]


@pytest.mark.parametrize("by_flag", [True, False])
def test_a_run_takes_meanings_and_says_what_it_did_not_keep_or_withhold(tmp_path, by_flag):
    keys = settings(tmp_path, end=START, withhold=tmp_path / "list")
    (tmp_path / "obs" / "own.csv").write_text(TABLE)
    (tmp_path / "list").write_text("ZURICH\n1001\n")
    config = save(tmp_path / "run.yaml", keys if by_flag else keys | {"columns": COLUMNS})
    result = cli("run", config, *FLAGS * by_flag)
    assert result.exit_code == 0, result.output
    (cycle,) = list_cycles(tmp_path / "out")
    assert pq.read_table(cycle.path / "feedback.parquet")["value"].to_numpy() == pytest.approx(
        281.65
    )
    assert cycle.record()["inputs"][0]["messages"]["dropped"] == {"codes for a missing value": 1}
    assert "read and not kept: 1 codes for a missing value" in result.stderr
    for said in (result.stderr, " ".join(cycle.record()["warnings"])):
        assert "0 of the withhold list's 2 stations reported" in said
