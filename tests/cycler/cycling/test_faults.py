"""Runs on simulated barometers whose feed goes wrong, beside one whose feed is sound."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from firstguess.core.restart import Guess
from firstguess.covariance import tuning
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.model_bias import ModelBias
from firstguess.observing.biases import Biases
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.observations import Observations, Variable
from support.atmosphere import NOON, reports, resting
from support.errors import STEP, cycles, scattered, seen, system_for, with_error

NETWORK = reports(
    Variable.MSL, 0, surface=True, error=60, elevation=0, report_type=181, **scattered(2500)
)
NATION = (NETWORK.lat > 25) & (NETWORK.lat < 50) & (NETWORK.lon > 235) & (NETWORK.lon < 290)
ONSET, LENGTH, RECOVERY = 4, 2, 4  # cycles


@cache
def system():
    return system_for("msl", analysis={"iterations": 20})


@cache
def weather():
    """A random walk, which persistence forecasts with errors of the built-in size."""
    state, random = resting("msl"), np.random.default_rng(0)
    lat, lon = np.radians(state.grid.lat)[:, None], np.radians(state.grid.lon)
    state.values.add_(torch.tensor(2000 * np.sin(2 * lat) * np.cos(lat) * np.cos(2 * lon)))
    truths = [state := with_error(state, 1, random) for _ in range(ONSET + LENGTH + RECOVERY)]
    return truths, [seen(NETWORK, truth, random.normal(0, 60, len(NETWORK))) for truth in truths]


def onward(restart, tables, first=ONSET, sizes=()):
    made = []
    for n, table in enumerate(tables, first):
        time = NOON + n * STEP
        table = replace(table, time=table.time + np.timedelta64(6 * n, "h"))
        made.append(run_cycle(system(), time, made[-1].restart if made else restart, table, sizes))
    return made


@cache
def sound():
    truths, tables = weather()
    return onward(Guess((with_error(truths[0], 1.2, np.random.default_rng(1)),), False), tables, 0)


def spoiled(spoil, length=LENGTH, recovery=0, sizes=()):
    tables = weather()[1][ONSET : ONSET + length + recovery]
    tables = [*map(spoil, tables[:length]), *tables[length:]]
    return onward(sound()[ONSET - 1].restart, tables, sizes=sizes)


def error(cycle):
    truth = weather()[0][(cycle.analysis.time - NOON) // STEP]
    return float((cycle.analysis.values - truth.values)[..., 2:-2, :].square().mean().sqrt())


def at(cycle, table):
    return seen(table, cycle.analysis, 0).value


def too_high(table):
    return replace(table, value=table.value + np.float32(800) * NATION)


def negated(table):
    return replace(table, lat=-table.lat)


def stale(table):
    return weather()[1][ONSET - 1]


def every_second(table):
    loud = table[np.zeros(10_000, int)]
    return Observations.concatenate([table, replace(loud, time=loud.time + np.arange(1, 10_001))])


def test_a_sound_run_holds_nothing_out():
    assert not any(cycle.warnings or cycle.summary["groups"] for cycle in sound())


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(too_high, "United States"), (negated, "positions"), (stale, "new times"), (every_second, "")],
)
def test_a_run_names_a_fault_while_it_lasts_and_then_is_as_if_it_had_not_been(spoil, words):
    made, clean = spoiled(spoil, recovery=RECOVERY), sound()[-1]
    for cycle in made[:LENGTH]:
        assert [words in warning for warning in cycle.warnings] == [True] * bool(words)
    assert not any(cycle.warnings for cycle in made[LENGTH:])
    assert error(made[-1]) == pytest.approx(error(clean), rel=0.1)
    for cycle in (made[LENGTH], made[-1]):
        twin = sound()[(cycle.analysis.time - NOON) // STEP]
        [ours], [theirs] = (c.summary["errors"]["reports"] for c in (cycle, twin))
        assert ours["error"] == pytest.approx(theirs["error"], rel=0.1)
        assert np.abs(cycle.feedback["bias"].to_numpy()).max() < 100
    assert made[-1].summary["model_error"] == pytest.approx(clean.summary["model_error"], rel=0.1)


def test_a_held_group_is_compared_and_does_not_move_the_analysis():
    [cycle] = spoiled(too_high, 1)
    rows = cycle.feedback.filter(NATION).to_pydict()
    assert np.mean(np.array(rows["fate"]) == "group") > 0.95
    assert np.mean(rows["omb"]) == pytest.approx(800, abs=150)
    moved = at(cycle, NETWORK[NATION]) - at(sound()[ONSET], NETWORK[NATION])
    assert np.sqrt(np.mean(moved**2)) < 0.25 * 800


def test_a_private_network_is_named_by_its_file():
    lat, lon = np.random.default_rng(0).uniform(-5, 5, (2, 200))
    columns = {"surface": True, "error": 60, "elevation": 0, "report_type": 181}
    names = [f"P{n}" for n in range(200)]
    private = reports(Variable.MSL, 0, lat=48 + lat, lon=12 + lon, station=names, **columns)
    private = seen(private, weather()[0][ONSET], np.random.default_rng(1).normal(600, 60, 200))
    sizes = [("gts.bufr", len(NETWORK)), ("ours.csv", len(private))]
    [cycle] = spoiled(lambda table: Observations.concatenate([table, private]), 1, sizes=sizes)
    [group] = cycle.summary["groups"]
    assert (group["file"], group["values"]) == ("ours.csv", 200)
    assert np.abs(at(cycle, private) - at(sound()[ONSET], private)).max() < 30


def test_a_deep_low_that_only_ships_saw_is_analysed():
    def km(table):
        return np.linalg.norm(cartesian(table.lat, table.lon) - cartesian(50, 330), axis=-1)

    random = np.random.default_rng(0)
    lat, lon = random.uniform(38, 62, 60), random.uniform(312, 348, 60)
    names = [f"SHIP{n}" for n in range(60)]
    columns = {"surface": True, "error": 60, "elevation": 0, "report_type": 180, "station": names}
    ships = reports(Variable.MSL, 0, lat=lat, lon=lon, **columns)
    low = -2500 * np.exp(-0.5 * (km(ships) / 600) ** 2)
    ships = seen(ships, weather()[0][ONSET], low + random.normal(0, 60, 60))
    [cycle] = spoiled(lambda table: Observations.concatenate([table[km(table) > 1800], ships]), 1)
    centre = ships[km(ships) < 500]
    assert not cycle.summary["groups"]
    assert np.mean(at(cycle, centre) - at(sound()[ONSET], centre)) < -1500


def test_a_restart_that_never_knew_of_groups_goes_on():
    restart = sound()[ONSET - 1].restart
    known = ("statistics/", "biases/", "model")
    memory = {name: value for name, value in restart.memory.items() if name.startswith(known)}
    [cycle] = onward(replace(restart, memory=memory), [too_high(weather()[1][ONSET])])
    assert len(cycle.summary["groups"]) == 1


def noisier(factor):
    random = np.random.default_rng(2)
    return lambda table: replace(
        table, value=(table.value + random.normal(0, factor * 60, len(table))).astype(np.float32)
    )


def test_a_cycle_in_doubt_teaches_nothing():
    [cycle], before = spoiled(noisier(8), 1), sound()[ONSET - 1].restart.memory
    assert cycle.summary["in_doubt"]
    for name in (name for name in before if name.startswith(("statistics/", "biases/"))):
        assert torch.equal(cycle.restart.memory[name], before[name]), name


def test_one_cycle_moves_a_settled_variance_only_so_far(monkeypatch):
    def growth():
        made = spoiled(noisier(3), 2)
        before, after = (cycle.summary["errors"]["reports"][0]["error"] for cycle in made)
        return (after / before) ** 2

    assert growth() > 1.1
    monkeypatch.setattr(tuning, "_FASTEST", 1.04)
    assert 1 < growth() < 1.05


def test_one_cycle_moves_a_known_bias_only_so_far_however_often_its_station_reports():
    biases, one = Biases(), NETWORK[np.zeros(1, int)]
    for _ in range(30):
        biases = biases.after(one, np.zeros(1), np.full(1, 60.0), np.zeros(1))
    residual, error = np.full((2, 5000), [[700.0], [60.0]])
    biases = biases.after(NETWORK[np.zeros(5000, int)], residual, error, 0 * error)
    assert 0 < biases.mean[0] < 60


def test_a_huge_increment_is_no_sample_of_the_model_s_bias():
    state = resting("msl")
    spread, fair, huge = (state.with_values(state.values * 0 + x) for x in (100, 300, 3000))
    ours, theirs = (ModelBias.none(state).after(one, 1, spread) for one in (huge, fair))
    assert torch.equal(ours.fields, theirs.fields)


def test_an_analysis_as_first_guess_does_not_teach_that_forecasts_are_perfect():
    first, second = cycles(system(), weather()[1][:2], Guess((sound()[0].analysis,), cold=False))
    assert first.summary["model_error"] < 0.5
    usual = sound()[1].summary
    assert second.summary["model_error"] == pytest.approx(usual["model_error"], rel=0.2)
    assert second.summary["counts"]["used"] > 0.995 * usual["counts"]["used"]
