"""The verdict on runs whose departures come from a filter with known errors."""

import numpy as np
import pytest

from firstguess.store.reading import open_cycles
from firstguess.verify.findings import Severity
from firstguess.verify.verdict import judge
from support.runs import cli
from support.verified import feedback, rejecting, time_of, write_cycle, write_run


def verdict_on(run, make):
    for n in range(6):
        write_cycle(run, n, make(n))
    return judge(open_cycles(run), time_of(6))


def harmed(n, by=1.5):
    columns = feedback(n)
    return columns | {"oma": np.where(columns["fate"] == "withheld", by, 0.2) * columns["omb"]}


@pytest.mark.parametrize(
    ("make", "level", "words"),
    [
        (feedback, Severity.GOOD, "no worse than the background"),
        (harmed, Severity.BAD, "worse than the background"),
        (lambda n: harmed(n, 1.05), Severity.CAUTION, "worse than the background"),
        (lambda n: feedback(n, spread=0.1, true_spread=3), Severity.BAD, "overconfident"),
        (lambda n: feedback(n, spread=14, true_spread=14), Severity.BAD, "far more than their own"),
        (lambda n: rejecting(feedback(n), ["A"] * 100), Severity.BAD, "sea-level pressure 44%"),
        (lambda n: feedback(n, 0), Severity.BAD, "forecast-only"),
        (lambda n: feedback(n, spread=8), Severity.NOTE, "expects a far larger"),
        (lambda n: feedback(n, withheld=0), Severity.NOTE, "no independent observation"),
        (lambda n: feedback(n, lat=np.full(600, 50.0)), Severity.NOTE, "in 8% of"),
    ],
)
def test_status_and_the_report_name_what_is_wrong(tmp_path, make, level, words):
    verdict = verdict_on(tmp_path, make)
    assert verdict.level == (level if level >= Severity.CAUTION else Severity.GOOD)
    assert any(words in one.text for one in verdict.findings if one.level == level)
    status = cli("status", tmp_path)
    assert status.exit_code == (level >= Severity.CAUTION) and verdict.headline in status.stdout
    assert verdict.headline in cli("report", tmp_path).stdout


@pytest.mark.parametrize("levels", [1, 15])
def test_a_difference_within_sampling_noise_is_no_finding(tmp_path, levels):
    """The analysis is 5% worse, by chance. A sounding's levels all share its errors."""

    def unlucky(n):
        columns, random = feedback(n), np.random.default_rng([n, levels, 3])
        for name in ("lat", "lon", "omb", "oma"):
            values = columns[name] if name.startswith("l") else 2 * random.normal(size=600)
            columns[name][:150:2] = values[: 75 // levels].repeat(levels)
        omb, oma = (columns[name][:150:2] for name in ("omb", "oma"))
        oma *= 1.05 * np.linalg.norm(omb) / np.linalg.norm(oma)
        return columns

    verdict = verdict_on(tmp_path, unlucky)
    assert verdict.level == Severity.GOOD
    assert any("2%, as far as the sample can tell" in one.text for one in verdict.findings)


def test_older_files_are_tested_for_damage_on_request(tmp_path):
    write_run(tmp_path, 7, size=100)
    (tmp_path / "2020010100" / "spread.grib2").write_bytes(b"GRIB")
    assert cli("status", tmp_path).exit_code == 0
    result = cli("status", tmp_path, "--all-files")
    assert result.exit_code == 1 and "2020010100/spread.grib2 is damaged" in result.stdout
