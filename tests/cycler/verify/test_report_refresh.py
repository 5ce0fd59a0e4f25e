"""The page that `run` keeps up to date."""

import pytest

import firstguess
from firstguess.store.reading import list_cycles
from firstguess.verify import refresh, report
from support.runs import made, replay
from support.verified import page_data


def test_the_page_follows_the_run_and_agrees_with_its_records(tmp_path):
    page = tmp_path / "out" / "report.html"
    firstguess.run(**replay(tmp_path, 1, report=True))
    keys = replay(tmp_path, 3, report=True)
    firstguess.run(**keys)
    chart = page_data(page)["charts"][0]
    assert chart["title"] == "Root mean square, 2 m temperature"
    recorded = [cycle.record()["departures"]["t"] for cycle in list_cycles(tmp_path / "out")]
    for line, name in zip(chart["lines"], ("omb", "oma"), strict=True):
        assert line["values"] == pytest.approx([row[name] for row in recorded], rel=1e-3)

    written = page.stat().st_mtime_ns
    firstguess.run(**keys)
    assert page.stat().st_mtime_ns == written

    firstguess.run(**keys | {"end": keys["start"]}, redo_from=keys["start"])
    assert len(page_data(page)["runs"][0]["maps"]) == 1
    assert len(list((tmp_path / "out" / ".work" / "report").iterdir())) == 3  # one of each


def test_a_failing_page_fails_no_cycle_and_is_mentioned_once(tmp_path, monkeypatch, caplog):
    attempts = []

    def fail(directory, page):
        attempts.append(len(made(directory)))
        raise MemoryError("no room")

    monkeypatch.setattr(report, "rewrite_report", fail)
    monkeypatch.setattr(refresh, "_PAUSE", 0)
    assert len(firstguess.run(**replay(tmp_path, 2, report=True))) == 2
    assert attempts == [1, 2, 2]
    assert caplog.text.count("report.html was not refreshed") == 1
