from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from firstguess.config.cycle import CycleSettings
from firstguess.core.health import UnhealthyError, check_poles
from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.covariance.statistics import climate_variance, forecast_variance
from firstguess.covariance.synthesis import Synthesiser
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.methods import Method
from firstguess.cycling.system import build_system
from firstguess.forecast.persistence import Persistence
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import read_fields
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers import read_observations
from firstguess_obsproc.thermo import GRAVITY, saturation_humidity
from support.atmosphere import NOON, reports, resting
from support.errors import STEP, cycles, first_cycle, system_for

NOTHING = Observations.concatenate([])


def restart_of(state, members):
    values = state.values.repeat(members, 1, 1, 1)
    return Restart((replace(state, values=values, time=NOON - STEP),))


def network(value, time=NOON, south=-80):
    lat, lon = (axis.ravel() for axis in np.mgrid[south:81:10, 0:360:10])
    return reports(Variable.T, value, time, lat=lat, lon=lon)


@pytest.mark.parametrize("method", ["ensf", "letkf"])
def test_one_observation_follows_the_scalar_formula(method):
    keys = {"method": method, "ensemble": {"members": 64}}
    cycle = first_cycle("t500", reports(Variable.T, 261), **keys)
    [row] = cycle.feedback.to_pylist()
    assert (row["fate"], row["omb"]) == ("used", pytest.approx(1, abs=1e-3))
    gain = 1 / (1 + (row["expected"] ** 2 / row["spread"] ** 2 - 1) / row["weight"])
    assert row["oma"] == pytest.approx(1 - gain, rel=0.02)


@pytest.mark.parametrize("lat", [50, -50])
def test_a_high_report_turns_the_wind_anticyclonically(lat):
    names = "z500 u500 v500"
    height = resting(names).values[0, 0, 0, 0].item() / GRAVITY + 40
    table = reports(Variable.GH, height, lat=lat, lon=180, error=5)
    cycle = first_cycle(names, table, grid=5)
    z, u, v = (cycle.analysis.values - cycle.background.values)[0]
    row, sign = (90 - lat) // 5, np.sign(lat)
    assert z[row, 36] > 25 * GRAVITY
    assert sign * u[row - 1, 36] > 1 and sign * u[row + 1, 36] < -1
    assert sign * v[row, 34] > 1 and sign * v[row, 38] < -1
    assert z[10:-10, :8].abs().max() < 0.02 * z.max()


def test_withheld_stations_change_nothing_but_are_scored():
    system, guess = system_for("t500"), Guess((resting("t500"),), cold=False)
    system = replace(system, withheld=frozenset({"HIDDEN"}))
    hidden = reports(Variable.T, 275, lat=np.arange(30, 50, 0.1), station="HIDDEN")

    def two_cycles(*extra):
        first = run_cycle(system, NOON, guess, Observations.concatenate([*extra, network(261)]))
        later = [replace(t, time=t.time + np.timedelta64(6, "h")) for t in (*extra, network(262))]
        return run_cycle(system, NOON + STEP, first.restart, Observations.concatenate(later))

    scored, plain = two_cycles(hidden), two_cycles()
    assert torch.equal(scored.analysis.values, plain.analysis.values)
    assert scored.summary["withheld"]["t"]["count"] == len(hidden)
    assert scored.summary["withheld"]["t"]["oma"] == pytest.approx(13, abs=1)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([5, 10, 15]), st.booleans())
def test_poles_stay_single_through_perturbation_increment_and_forecast(seed, degrees, cold):
    random, names = np.random.default_rng(seed), "z500 u500 v500 t500"
    keys = {"grid": degrees, "channels": names.split(), "ensemble": {"members": 3, "grid": 15}}
    system = build_system(CycleSettings(seed=seed, **keys))
    lat, lon = random.choice([-90, -87, 82, 90], 12), random.uniform(0, 360, 12)
    table = reports(
        np.resize([Variable.U, Variable.V], 12), random.normal(0, 3, 12), lat=lat, lon=lon
    )
    rough = resting(names, degrees)
    rough.values.add_(torch.tensor(random.normal(size=rough.values.shape)))
    last = cycles(system, [table] * 2, Guess((rough,), cold))[-1]
    for state in (last.background, last.analysis, last.restart.ensemble[-1]):
        z, u, v, t = state.select(parse_channels(names.split())).values[:, :, [0, -1]].unbind(1)
        λ, sign = torch.tensor(state.grid.lon).deg2rad(), torch.tensor([[1], [-1]])
        x, y = -u * λ.sin() - sign * v * λ.cos(), u * λ.cos() - sign * v * λ.sin()
        assert max(np.ptp(own.numpy(), -1).max() for own in (z / 1000, t, x, y)) < 1e-3


def test_a_pole_with_many_values_fails_the_health_check():
    state = resting("t500")
    state.values[..., 0, 3] += 1
    with pytest.raises(UnhealthyError, match="no single value at latitude 90"):
        check_poles(state)


def test_no_observations_leave_the_forecast():
    cycle = first_cycle("t500 q850", NOTHING)
    torch.testing.assert_close(cycle.analysis.values, cycle.background.values, rtol=1e-5, atol=1e-5)
    assert cycle.feedback.num_rows == 0


@dataclass(frozen=True)
class Warming(Persistence):
    def __call__(self, states):
        state = super().__call__(states)
        return state.with_values(state.values + 6)


def test_each_report_meets_the_background_of_its_own_time():
    system, hours = system_for("t500"), np.array([-3, -1, 0, 2])
    model = Warming(system.grid, system.channels)
    times = np.datetime64("2020-01-01T12") + hours.astype("timedelta64[h]")
    cycle = run_cycle(
        replace(system, model=model, ensemble_model=model),
        NOON,
        restart_of(resting("t500"), 8),
        reports(Variable.T, 266 + hours, times),
    )
    np.testing.assert_allclose(cycle.feedback["omb"], 0, atol=1e-3)


def test_a_fine_state_keeps_its_detail_under_a_coarse_increment():
    system = system_for("t500", grid=2.5, ensemble={"members": 8, "grid": 10})
    state = resting("t500", 2.5)
    state.values[..., 1::2] += 0.5
    first = run_cycle(system, NOON, Guess((state,), cold=False), network(263))
    cycle = run_cycle(system, NOON + STEP, first.restart, network(263, NOON + STEP))
    field = cycle.analysis.values[0, 0, 8:-8]
    assert (field[:, 1::2] - field[:, ::2]).mean() == pytest.approx(0.5, abs=0.01)
    assert field[:, ::4].mean() == pytest.approx(263, abs=0.7)
    assert cycle.restart.ensemble[-1].grid.spacing == 10
    assert cycle.spread.grid == state.grid


def test_humidity_stays_between_dry_and_saturated():
    table = reports(Variable.Q, [0, 4e-3], pressure=85_000, lon=[0, 180], error=1e-5)
    cycle = first_cycle("t850 q850", table, cold=True, qc={"background": 50, "buddy": 50})
    t, q = cycle.restart.ensemble[-1].values.numpy().transpose(1, 0, 2, 3)
    assert q.min() == 0
    assert (q / saturation_humidity(t, 85_000)).max() == pytest.approx(1)


def test_a_member_that_blows_up_is_named_and_never_published():
    restart = restart_of(resting("t500 u500"), 8)
    restart.ensemble[0].values[3, 1, 5, 0] = 1e5
    cycle = run_cycle(system_for("t500 u500"), NOON, restart, reports(Variable.U, 3))
    assert "member 3: u500 reaches 100000" in cycle.warnings[0]
    assert cycle.restart.ensemble[-1].values[:, 1].abs().max() < 30


def test_an_ensemble_that_blows_up_stops_the_cycle():
    restart = restart_of(resting("t500"), 8)
    restart.ensemble[0].values[2:] = torch.nan
    with pytest.raises(UnhealthyError, match=r"forecast for 2020010112 .*member 2: t500"):
        run_cycle(system_for("t500"), NOON, restart, NOTHING)


@pytest.mark.parametrize(("kick", "words"), [(1e5, "member 0: u500"), (200, "increment .*u500")])
def test_an_absurd_analysis_is_never_published(kick, words):
    def faulty(background, observed, seed):
        return background.with_values(background.values + kick)

    system = replace(system_for("u500"), method=Method(faulty, gain=1))
    with pytest.raises(UnhealthyError, match=words):
        run_cycle(system, NOON, restart_of(resting("u500"), 8), reports(Variable.U, 3))


def test_spread_stays_bounded_in_a_hemisphere_that_is_never_observed():
    system = system_for(
        "t500", ensemble={"members": 8, "model_error": 3}, analysis={"iterations": 3}
    )
    previous, history = Guess((resting("t500"),), cold=False), []
    random = np.random.default_rng(0)  # Exact reports would be learned to have no error.
    for time in (NOON + n * STEP for n in range(20)):
        cycle = run_cycle(
            system, time, previous, network(random.normal(260, 1, 252), time, south=20)
        )
        previous = cycle.restart
        history.append(
            [cycle.spread.values[0, 0, rows].mean() for rows in (slice(5), slice(14, 19))]
        )
    north, south = np.array(history).T
    modes = system.basis.modes
    variance, usual = climate_variance(modes), forecast_variance(modes, {})
    std = Synthesiser(system.basis, cycle.analysis, load_terrain()).std
    climate = std(variance)[0, 14:].mean()
    added = 3 * std(usual).mean()
    # The added error is much the same as the last cycle's, so it adds to the inherited one in full.
    assert south[-8:].mean() < 1.25 * float(climate) + float(added)
    assert south[-5:].mean() == pytest.approx(south[10:15].mean(), rel=0.1)
    assert 0.3 < north[-1] < 0.7 * south[-1]


def test_an_ensemble_without_spread_is_reported_and_so_are_its_departures():
    system = system_for("t500", ensemble={"members": 4, "model_error": 0})
    signs = np.random.default_rng(0).choice([-1, 1], 17 * 36)
    cycle = run_cycle(system, NOON, restart_of(resting("t500"), 4), network(260 + 7 * signs))
    assert cycle.warnings[2].endswith("% of t reports failed the departure checks")
    assert cycle.warnings[:2] == [
        "the forecast has zero spread in t500",
        "departures of t are 9.3 times their expected size",
    ]


def test_a_first_guess_in_the_wrong_units_is_refused():
    celsius = resting("t500").with_values(resting("t500").values - 273.15)
    with pytest.raises(InputError, match=r"not physical .*t500"):
        run_cycle(system_for("t500"), NOON, Guess((celsius,), cold=True), NOTHING)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": "letfk"}, "did you mean letkf"),
        ({"device": "tpu"}, "unknown device"),
        ({"grid": 7}, "divide 180"),
        ({"ensemble": {"grid": 5}}, "finer than the state"),
    ],
)
def test_settings_that_cannot_work_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        system_for("t500", **keys)


def test_real_synops_improve_a_real_forecast_at_withheld_stations(data):
    system = system_for("t2m", grid=2)
    fields = read_fields(data / "grib/t2m_2018111812.grib", system.channels, system.grid)
    state = State(torch.from_numpy(fields.values)[None], fields.grid, fields.channels, fields.time)
    table = read_observations(data / "wmo/obs_3day.bufr").observations
    withheld = frozenset(sorted(set(table.station.to_pylist()))[::5])
    cycle = run_cycle(replace(system, withheld=withheld), state.time, Guess((state,), False), table)
    score = cycle.summary["withheld"]["t"]
    assert score["count"] > 200
    assert score["oma"] < score["omb"]
