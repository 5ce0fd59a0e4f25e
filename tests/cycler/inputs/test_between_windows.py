"""With a day between analyses, the reports between the windows are welcome but never awaited."""

import pytest

from firstguess.config.loading import load_settings
from firstguess.config.run import Config
from firstguess.config.timetable import between
from firstguess.inputs.catalogue import Catalogue
from firstguess.inputs.inbox import Inbox
from support.runs import HOUR, STATIONS, cut_short, cycle_time, stamp, write_csv

TIME = cycle_time(4)
SETTLED = TIME + 5 * HOUR


@pytest.fixture
def receive(tmp_path):
    def receive(obs="%d%H.csv", settled=SETTLED, **keys):
        config = load_settings(Config, None, {"obs": tmp_path / obs, "interval": 24} | keys)
        inbox = Inbox(config, Catalogue({}, map), map)
        return inbox.receive(TIME, None, settled, between(TIME, config.step))

    return receive


def deliver(folder, *numbers):
    times = map(cycle_time, numbers)
    return [stamp(write_csv(folder / f"{time:%d%H}.csv", [time]), time) for time in times]


def hours(delivery):
    assert all(len(table) == STATIONS for table in delivery.tables)
    return [entry["path"][-8:-4] for entry in delivery.inputs]


@pytest.mark.parametrize("obs", ["%d%H.csv", "*.csv"])
def test_those_that_are_there_are_taken(receive, tmp_path, obs):
    deliver(tmp_path, 0, 1, 3, 4, 5)
    delivery = receive(obs)
    assert hours(delivery) == ["2806", "2818", "2900"]
    assert delivery.faults == delivery.doubts == delivery.lacks == []


def test_one_that_is_cut_or_new_delays_nothing(receive, tmp_path):
    cut, new, _ = deliver(tmp_path, 1, 2, 4)
    cut_short(cut)
    stamp(new, SETTLED + HOUR)
    delivery = receive()
    assert hours(delivery) == ["2812", "2900"]
    assert delivery.faults == delivery.doubts == []
    assert [text.split(";")[0] for text in delivery.lacks] == [f"{cut}: truncated"]


def test_they_do_not_stand_in_for_the_cycles_own(receive, tmp_path):
    stamp(write_csv(tmp_path / "all.csv", map(cycle_time, (3, 5))), TIME)
    assert receive("all.csv").absence is not None
    late = receive("all.csv", settled=None, on_missing="forecast-only")
    assert late.faults == [late.absence]
    assert sum(map(len, late.tables)) == STATIONS
