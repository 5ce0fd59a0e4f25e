"""What a run learns from simulated departures, and what must not wreck it."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from firstguess.core.restart import Guess
from firstguess.cycling import quality_control
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.methods import Method
from firstguess.cycling.model_bias import ModelBias
from firstguess.forecast.persistence import Persistence
from firstguess_obsproc.observations import Observations, Variable
from support.atmosphere import NOON, reports, resting
from support.errors import STEP, cycles, first_cycle, scattered, seen, system_for, with_error

NETWORK = reports(Variable.T, 0, **scattered(2000))
BAROMETERS = reports(Variable.MSL, 0, surface=True, error=60, elevation=0, **scattered(1200))


def departures(size, noise, seed=0):
    random = np.random.default_rng(seed)
    truth = with_error(resting("t500"), size, random)
    return truth, seen(NETWORK, truth, random.normal(0, noise, len(NETWORK)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


@pytest.mark.parametrize(("size", "noise"), [(0.5, 0.5), (3, 0.7), (2.5, 2)])
def test_both_errors_are_learned_in_the_first_cycle_and_the_spread_fits(size, noise):
    truth, table = departures(size, noise)
    cycle = first_cycle("t500", table, ensemble={"members": 32})
    [learned] = cycle.summary["errors"]["reports"]
    assert learned["error"] == pytest.approx(noise, rel=0.15)
    assert cycle.summary["model_error"] == pytest.approx(size, rel=0.25)
    # One cycle shows the errors' lengths only roughly, and what is left depends on them.
    error = (cycle.analysis.values - truth.values)[..., 2:-2, :]
    assert 0.6 < rms(cycle.spread.values[..., 2:-2, :]) / rms(error) < 1.4


def test_a_set_model_error_holds_from_the_first_cycle():
    table = departures(3, 1)[1]
    small, large = (
        first_cycle("t500", table, ensemble={"members": 4, "model_error": size}) for size in (1, 2)
    )
    assert (small.summary["model_error"], large.summary["model_error"]) == (1, 2)
    np.testing.assert_allclose(
        large.feedback["spread"], 2 * small.feedback["spread"].to_numpy(), 1e-4
    )


@pytest.mark.parametrize("fault", ["handful", "one station", "all gross"])
def test_a_poor_cycle_leaves_the_statistics_as_they_were(fault):
    random, sound = np.random.default_rng(0), departures(1, 1)[1]
    wild = 260 + random.choice([-1, 1], len(sound)) * random.uniform(8, 25, len(sound))
    poor = {
        "handful": reports(Variable.T, [264, 256, 264, 256, 264], lon=[0, 70, 140, 210, 280]),
        "one station": reports(Variable.T, 264, station="A", lat=np.linspace(40, 41, 500)),
        "all gross": replace(sound, value=wild.astype(np.float32)),
    }[fault]
    before, after = (c.restart.memory for c in cycles(system_for("t500"), [sound, poor]))
    for name in (name for name in before if name.startswith("statistics/")):
        assert (after[name] - before[name]).abs().max() < 0.03, name


def test_what_was_learned_is_dropped_when_the_model_changes(caplog):
    system, table = system_for("t500"), departures(3, 1)[1]
    [first] = cycles(system, [table])
    nothing = Observations.concatenate([])
    assert run_cycle(system, NOON + STEP, first.restart, nothing).summary["model_error"] > 2
    with caplog.at_level(logging.WARNING):
        other = run_cycle(replace(system, identity="new"), NOON + STEP, first.restart, nothing)
    assert other.summary["model_error"] == 1 and "learned afresh" in caplog.text


def test_withheld_stations_teach_nothing():
    system = replace(system_for("msl"), withheld=frozenset({"HIDDEN"}))
    sound = seen(BAROMETERS[np.arange(300)], resting("msl"), 100)
    hidden = reports(Variable.MSL, 100_400, surface=True, station="HIDDEN", lat=np.arange(40))
    plain, scored = (
        cycles(system, [table] * 3)[-1].restart
        for table in (sound, Observations.concatenate([hidden, sound]))
    )
    assert torch.equal(plain.ensemble[-1].values, scored.ensemble[-1].values)
    assert plain.memory.keys() == scored.memory.keys()
    assert all(torch.equal(plain.memory[name], scored.memory[name]) for name in plain.memory)


def test_a_biased_barometer_is_corrected_and_sound_ones_are_left():
    random, fault = np.random.default_rng(0), 300 * (np.arange(len(BAROMETERS)) < 20)
    noises = (fault + random.normal(0, 60, len(fault)) for _ in range(8))
    tables = [seen(BAROMETERS, resting("msl"), noise) for noise in noises]
    bias = cycles(system_for("msl"), tables)[-1].feedback["bias"].to_numpy()
    assert np.median(bias[:20]) == pytest.approx(300, rel=0.15)
    assert rms(bias[20:]) < 10


def test_an_aircraft_is_corrected_by_its_tail_and_a_sonde_never():
    random, truth = np.random.default_rng(0), resting("t500")
    stations = ["TAIL"] * 30 + ["SONDE"] * 30 + [f"S{n}" for n in range(540)]
    kinds, fault = np.r_[[131] * 30, [120] * 570], 2.0 * (np.arange(600) < 60)
    table = reports(Variable.T, 0, station=stations, report_type=kinds, **scattered(600))
    tables = [seen(table, truth, fault + random.normal(0, 0.7, 600)) for _ in range(8)]
    bias = cycles(system_for("t500"), tables)[-1].feedback["bias"].to_numpy()
    assert bias[0] == pytest.approx(2, rel=0.25) and not bias[30:].any()


@dataclass(frozen=True)
class Warming(Persistence):
    def __call__(self, states):
        state = super().__call__(states)
        return state.with_values(state.values + 1)


def test_a_model_s_bias_is_learned_and_biased_reports_cannot_make_it_drift():
    table = reports(Variable.T, 0, report_type=120, **scattered(300))
    random, last = np.random.default_rng(0), {}
    tables = [seen(table, resting("t500"), random.normal(0.5, 0.7, 300)) for _ in range(16)]
    for learns in (True, False):
        system = system_for("t500", grid=15, analysis={"model_bias": learns})
        model = Warming(system.grid, system.channels)
        made = cycles(replace(system, model=model, ensemble_model=model), tables)
        last[learns] = [float(c.background.values.mean()) - 260.5 for c in made[-4:]]
    assert min(last[False]) > 0.9
    assert 0 < last[True][-1] < last[True][0] < 0.6


@pytest.mark.parametrize("memory", [0, 0.2])
def test_the_share_of_a_model_s_error_that_recurs_is_learned(memory):
    state, random = resting("t500", 2.5), np.random.default_rng(0)
    bias, error = ModelBias.none(state), 0
    for _ in range(40):
        error = memory * error + torch.tensor(random.normal(size=state.values.shape)).float()
        forecast = bias.removed(state.with_values(-error), STEP, STEP, state)
        bias = bias.after(state.with_values(-forecast.values), 1)
    assert float(bias.recurs) == pytest.approx(memory, abs=0.06)


def test_a_latent_method_s_mean_is_mended_by_the_hybrid_solve():
    def useless(background, observed, seed):
        return background.with_values(background.values + 2)

    truth, table = departures(1, 0.5)
    [cycle] = cycles(replace(system_for("t500"), method=Method(useless, gain=0.5)), [table])
    assert rms(cycle.analysis.values - truth.values) < 0.7 * rms(truth.values - 260)


def test_a_sounding_s_levels_count_for_less_than_as_many_stations():
    levels = np.array([300, 400, 500, 600, 700])
    names, moved = " ".join(f"z{level}" for level in levels), []
    for station in ("ONE", list("ABCDE")):
        table = reports(
            Variable.GH, 0, pressure=100 * levels, station=station, report_type=120, error=10
        )
        cycle = first_cycle(names, seen(table, resting(names), 15))
        moved.append(15 - np.mean(cycle.feedback["oma"]))
    assert moved[0] < 0.9 * moved[1]


def test_the_score_filter_weighs_an_outlier_where_the_gaussian_filter_follows_it(monkeypatch):
    monkeypatch.setattr(quality_control, "_HUBER", np.inf)  # With it, the two are about as good.
    truth, table = departures(1, 1)
    table.value[::20] += np.resize([7, -7], 100)
    loose = {"background": 100, "buddy": 100}
    robust, gaussian = (first_cycle("t500", table, method=m, qc=loose) for m in ("ensf", "letkf"))
    weight = robust.feedback["weight"].to_numpy()
    assert np.median(weight[::20]) < 0.1 and np.median(weight) > 0.9
    errors = [rms(cycle.analysis.values - truth.values) for cycle in (robust, gaussian)]
    assert errors[0] < errors[1]


def test_a_cold_start_s_errors_are_not_taken_for_the_model_s():
    guess, table = Guess((resting("t500"),), cold=True), departures(6, 1)[1]
    first, second = cycles(system_for("t500"), [table, Observations.concatenate([])], guess)
    assert first.summary["model_error"] > 3 and second.summary["model_error"] == 1
