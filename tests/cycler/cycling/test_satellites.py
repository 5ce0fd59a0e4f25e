"""Whole cycles with simulated occultations and winds."""

from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess, Restart
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.demo import satellites
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from support.atmosphere import reports

LEVELS = (850, 500, 300, 200, 100, 50)
NAMES = [f"{name}{level}" for name in "tqz" for level in LEVELS] + ["u300", "v300"]


@cache
def weather():
    return [regrid(s.select(parse_channels(NAMES)), Grid.regular(15)) for s in load_truth()[::7]]


def profiles(count, spacing=1000):
    random = np.random.default_rng(0)
    return satellites.occultations(weather()[1], load_terrain(), count, random, spacing)


def analyse(table, **keys):
    """From a guess that is two days old."""
    old, truth = weather()
    keys = {"grid": 15, "channels": NAMES, "ensemble": {"members": 6}} | keys
    system = build_system(CycleSettings(model="persistence", **keys))
    return run_cycle(system, truth.time, Guess((replace(old, time=truth.time),), False), table)


@pytest.mark.parametrize("method", ["ensf", "letkf"])
def test_occultations_alone_mend_heights_and_temperatures(method):
    cycle, truth = analyse(profiles(400), method=method), weather()[1]
    before, after = (
        (state.values - truth.values)[0].square().mean((1, 2)).sqrt()
        for state in (cycle.background, cycle.analysis)
    )
    assert all(after[k] < 0.9 * before[k] for k in map(NAMES.index, ("z500", "t200", "t100")))


def test_what_is_thinned_away_is_counted_and_not_stored():
    time, rays = weather()[1].time, profiles(3, spacing=200)
    winds = reports(
        np.tile([Variable.U, Variable.V], 4),
        5,
        time,
        report_type=245,
        pressure=3e4,
        percent_confidence=np.repeat([100, 99, 90, 85], 2),
        mark=np.repeat([13, 2, 2, 2], 2),
    )
    winds.time[2:4] -= np.timedelta64(4, "h")
    cycle = analyse(Observations.concatenate([winds, rays]))
    rows = cycle.feedback.to_pandas()
    assert rows.percent_confidence[rows.report_type == 245].tolist() == [90, 90]
    kept = rows[rows.variable == "bending_angle"]
    assert (kept.occultation_height % 1000 == 500).sum() >= len(kept) - 3 > 40
    assert cycle.summary["thinned"] == {"satellite winds": 6, "occultations": len(rays) - len(kept)}


def test_a_ray_beneath_the_lowest_level_is_unmodelled():
    table = profiles(1)
    table["impact_parameter"][0] -= table["occultation_height"][0] - 500
    table["occultation_height"][0] = 500
    fates = analyse(table).feedback["fate"].to_pylist()
    assert fates[0] == "unmodelled" and set(fates[1:]) == {"used"}


def test_withheld_profiles_change_nothing(tmp_path):
    (path := tmp_path / "withheld.txt").write_text("O0001\n")
    table = profiles(3, spacing=500)
    others = table[np.asarray(table.station) != "O0001"]
    with_them, without = (analyse(own, withhold=path) for own in (table, others))
    assert torch.equal(with_them.analysis.values, without.analysis.values)
    assert with_them.summary["counts"]["withheld"] > 10


def latent_cycle(method, table, restart=False):
    """With the bundled weights, from a guess that is two days old."""
    keys = {"ensemble": {"members": 3}, "latent": {"iterations": 16}, "analysis": {"iterations": 3}}
    system = build_system(CycleSettings(model="persistence", method=method, **keys))
    time = weather()[1].time
    guess = regrid(load_truth()[0], system.grid)
    previous = Guess((replace(guess, time=time),), False)
    if restart:  # 4D-Var needs a last analysis
        noise = torch.tensor([0, 0.1, -0.1])[:, None, None, None]
        values = guess.values + noise * (guess.values.roll(1, -1) - guess.values)
        previous = Restart((replace(guess, values=values, time=time - timedelta(hours=6)),))
    return run_cycle(system, time, previous, table)


@pytest.mark.parametrize("method", ["latent-3dvar", "latent-4dvar"])
def test_the_latent_variational_methods_draw_toward_occultations(method):
    table = satellites.occultations(load_truth()[7], load_terrain(), 60, np.random.default_rng(0))
    rows = latent_cycle(method, table, restart=method == "latent-4dvar").feedback.to_pandas()
    rows = rows[rows.fate == "used"]
    before, after = (np.mean((rows[name] / rows.expected) ** 2) for name in ("omb", "oma"))
    assert len(rows) > 800 and after < 0.8 * before


def test_an_encoder_only_monitors_occultations():
    station = reports(Variable.T, 250, weather()[1].time)
    cycle = latent_cycle("latent-ensf", Observations.concatenate([station, profiles(2)]))
    assert set(cycle.feedback["fate"].to_pylist()[1:]) <= {"monitored", "unmodelled"}
    assert cycle.summary["counts"]["monitored"] > 20
