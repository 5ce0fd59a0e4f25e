"""`latent-4dvar` in a run, on the simulated weather of the demo."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling import trailing
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.demo.satellites import radiances
from firstguess.demo.stations import Stations
from firstguess.store.restart_file import read_restart, write_restart
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations


@cache
def system(method):
    keys = {"grid": 10, "ensemble": {"members": 4}, "window": {"hours": 12, "loops": 1}}
    return build_system(CycleSettings(method=method, **keys))


def truth(n):
    return regrid(load_truth()[n], Grid.regular(10))


def cycle(method, n, previous):
    stations = Stations(load_terrain(), np.random.default_rng(0))
    table = stations.observe(truth(n), np.random.default_rng(n))
    spots = radiances(truth(n), load_terrain(), 150, np.random.default_rng(n))
    table = Observations.concatenate([table[np.arange(0, len(table), 11)], spots])
    return run_cycle(system(method), truth(n).time, previous, table)


@cache
def cycles(count):
    guess = replace(truth(2), time=truth(0).time)
    last = cycles(count - 1).restart if count > 1 else Guess((guess,), cold=False)
    return cycle("latent-4dvar", count - 1, last)


def test_the_window_fits_the_reports_and_comes_nearer_the_truth():
    four, three = cycles(3), cycle("latent-3dvar", 2, cycles(2).restart)
    assert four.summary["departures"]["brightness_temperature"]["count"] > 300
    assert all(fit["oma"] < fit["omb"] for fit in four.summary["departures"].values())
    with_it, without = (
        (x.analysis.values - truth(2).values).norm(dim=(2, 3)) for x in (four, three)
    )
    assert (with_it / without).log().mean() < 0


def test_the_restart_holds_the_window_and_no_more(tmp_path):
    assert sum(name.startswith("window/") for name in cycles(3).restart.memory) == 2 * 2
    write_restart(tmp_path / "restart", cycles(2).restart)
    again = cycle("latent-4dvar", 2, read_restart(tmp_path / "restart"))
    assert torch.equal(again.analysis.values, cycles(3).analysis.values)


def test_a_restart_without_a_window_or_one_that_blows_up_gives_3d_var(monkeypatch):
    restart = cycles(1).restart
    expected = cycle("latent-3dvar", 1, restart).analysis.values
    memory = {name: x for name, x in restart.memory.items() if not name.startswith("window/")}
    older = cycle("latent-4dvar", 1, replace(restart, memory=memory))
    assert torch.equal(older.analysis.values, expected)

    absurd = truth(1).with_values(torch.nan * truth(1).values)
    monkeypatch.setattr(trailing, "corrections", lambda *_: [absurd])
    failed = cycle("latent-4dvar", 1, restart)
    assert torch.equal(failed.analysis.values, expected) and "4D-Var blew up" in failed.warnings[0]


def test_no_window_begins_at_a_cold_start():
    restart = cycle("latent-4dvar", 0, Guess((), cold=True)).restart
    assert not any(name.startswith("window/") for name in restart.memory)
