"""What each part of the analysis adds, on a case that holds the fault which it is for.

    python benchmarks/parts.py DATA

The mountain stations are real. The other cases are simulated at 5 degrees, and their figure is the
root mean square error of the analyses over the last half of the cycles.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from unittest.mock import patch

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
import numpy as np
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.core.restart import Guess
from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.covariance.basis import Basis
from firstguess.covariance.localised import Ensemble
from firstguess.covariance.statistics import forecast_variance
from firstguess.covariance.synthesis import Synthesiser
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import assemble, build_system
from firstguess.forecast.climatology import climatology
from firstguess.forecast.persistence import Persistence
from firstguess.observing.instruments import operator_for
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import read_fields
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers import read_observations

START, STEP, GRID = datetime(2020, 1, 1, tzinfo=UTC), timedelta(hours=6), Grid.regular(5)
Random = np.random.Generator
Observe = Callable[[State, Random], Observations]


@dataclass(frozen=True)
class Drifting(Persistence):
    """Moves everything east by 10 degrees in a step."""

    def __call__(self, states: Any) -> State:
        state = super().__call__(states)
        return state.with_values(state.values.roll(2, -1))


@dataclass(frozen=True)
class Sheared(Persistence):
    """Jets in both directions, which draw errors out into streaks."""

    def __call__(self, states: Any) -> State:
        state = super().__call__(states)
        shift = 3 * torch.sin(4 * torch.deg2rad(torch.tensor(GRID.lat)))[:, None]  # columns
        waves = torch.fft.rfft(state.values)
        turn = torch.exp(-2j * torch.pi * shift * torch.fft.rfftfreq(GRID.lon.size))
        return state.with_values(0.97 * torch.fft.irfft(waves * turn).float() + 0.03 * 260)


def network(
    count: int, variable: Variable, levels: tuple[int, ...], **columns: Any
) -> Observations:
    random = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)
    places = {"lat": lat, "lon": lon, "station": np.arange(count).astype(str)}
    return Observations.of(
        value=np.zeros(count * len(levels)),
        time=0,
        variable=variable,
        pressure=100.0 * np.tile(levels, count),
        **{name: column.repeat(len(levels)) for name, column in places.items()} | columns,
    )


def seen(table: Observations, truth: State, error: Any) -> Observations:
    exact = operator_for(table, truth, load_terrain())(truth.values)[0].numpy()
    time = np.full(len(table), np.datetime64(int(truth.time.timestamp()), "s"))
    return replace(table, value=(exact + error).astype(np.float32), time=time)


def cycled(
    names: str,
    observe: Observe,
    size: float = 1,
    cycles: int = 12,
    flow: type[Persistence] = Drifting,
    bias: float = 0,
    **keys: Any,
) -> float:
    """The truth is the model's forecast plus an error of this size, and a standing `bias`."""
    model, random = flow(GRID, parse_channels(names.split())), np.random.default_rng(1)
    system, basis = assemble(CycleSettings(**keys), model, model), Basis(GRID, model.channels)
    truth = climatology(START, GRID, model.channels)
    draws = Synthesiser(basis, truth, load_terrain())
    previous: Any = Guess((truth,), cold=False)
    usual, squares = forecast_variance(basis.modes, {}), []
    waves = np.sin(np.radians(2 * GRID.lat))[:, None] ** 2 * np.cos(np.radians(4 * GRID.lon))
    standing = bias * torch.tensor(waves).float()
    for _ in range(cycles):
        error = draws.draw(size**2 * usual, 1, random) + standing
        truth = truth.with_values(truth.values + error)
        cycle = run_cycle(system, truth.time, previous, observe(truth, random))
        by_row = (cycle.analysis.values - truth.values).square().mean((0, 1, 3))
        squares.append(np.average(by_row, weights=GRID.row_weights))
        previous, truth = cycle.restart, model([truth])
    return float(np.sqrt(np.mean(squares[cycles // 2 :])))


def good_forecast(on: bool) -> float:
    table = network(800, Variable.T, (500,), error=1)

    def observe(truth: State, random: Random) -> Observations:
        return seen(table, truth, random.normal(0, 1, len(table)))

    return cycled("t500", observe, 0.2, ensemble={"model_error": None if on else 1})


def biased_barometers(on: bool) -> float:
    table = network(2000, Variable.MSL, (0,), surface=True, elevation=0, error=60)
    bias = 200 * (np.arange(len(table)) % 7 == 0)

    def observe(truth: State, random: Random) -> Observations:
        return seen(table, truth, random.normal(bias, 60))

    return cycled("msl", observe, 0.5, 24, analysis={"bias_correction": on})


def warm_aircraft(on: bool) -> float:
    sonde = np.arange(2000) < 400
    tails = np.where(sonde, np.arange(2000), 1000 + np.arange(2000) % 100).astype(str)
    kind = np.where(sonde, 120, 131)
    table = network(2000, Variable.T, (250,), station=tails, report_type=kind, error=0.7)

    def observe(truth: State, random: Random) -> Observations:
        return seen(table, truth, random.normal(1.0 * ~sonde * (np.arange(2000) % 2), 0.7))

    return cycled("t250", observe, 0.5, analysis={"bias_correction": on})


def drifting_sondes(on: bool) -> float:
    levels = (300, 400, 500, 700, 850)
    table = network(500, Variable.GH, levels, report_type=120 if on else 0, error=10)

    def observe(truth: State, random: Random) -> Observations:
        rise = np.cumsum(random.normal(0, 7, (500, 5)), 1)[:, ::-1]
        return seen(table, truth, rise.ravel())

    return cycled(" ".join(f"z{level}" for level in levels), observe) / 9.80665


def early_reports(on: bool) -> float:
    table = network(300, Variable.T, (500,), error=0.3)

    def observe(truth: State, random: Random) -> Observations:
        earlier = replace(truth, values=truth.values.roll(-1, -1), time=truth.time - STEP / 2)
        return seen(table, earlier, random.normal(0, 0.3, len(table)))

    def at_one_time(path: Any, *rest: Any, of: Any = Ensemble.of) -> Ensemble:
        return of(path[-1:], *rest)

    with nullcontext() if on else patch.object(Ensemble, "of", at_one_time):
        return cycled("t500", observe)


def thermometers(count: int, error: float, wrong: float = 0) -> Observe:
    """A share of the reports is `wrong` by 3 to 8 times their error."""
    table = network(count, Variable.T, (500,), error=error)

    def observe(truth: State, random: Random) -> Observations:
        gross = random.uniform(3, 8, count) * random.choice([-1, 1], count)
        noise = random.normal(0, 1, count) + gross * (random.random(count) < wrong)
        return seen(table, truth, error * noise)

    return observe


def streaks(on: bool) -> float:
    keys = {} if on else {"static_share": 1}
    return cycled("t500", thermometers(400, 0.3), cycles=24, flow=Sheared, analysis=keys)


def biased_model(on: bool) -> float:
    return cycled("t500", thermometers(300, 1), 0.2, 32, bias=2, analysis={"model_bias": on})


def gross_errors(on: bool) -> float:
    return cycled("t500", thermometers(3000, 1, 0.1), method="ensf" if on else "letkf")


def mountain_stations(data: Path, on: bool) -> float:
    """At the withheld fifth of Europe's stations."""
    system = build_system(CycleSettings(model="persistence", channels=("t2m",), grid=1))
    fields = read_fields(data / "grib/t2m_2018111812.grib", system.channels, system.grid)
    state = State(torch.from_numpy(fields.values)[None], fields.grid, fields.channels, fields.time)
    table, terrain = read_observations(data / "wmo/obs_3day.bufr").observations, load_terrain()
    if not on:
        table = replace(table, elevation=np.nan * table.elevation)
        terrain = replace(terrain, land=1 + 0 * terrain.land, height=0 * terrain.height)
    withheld = frozenset(sorted(set(table.station.to_pylist()))[::5])
    system = replace(system, withheld=withheld, terrain=terrain)
    cycle = run_cycle(system, state.time, Guess((state,), cold=False), table)
    return float(cycle.summary["withheld"]["t"]["oma"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data

    def cases() -> Iterator[tuple[str, Callable[[bool], float]]]:
        yield "terrain, K", lambda on: mountain_stations(data, on)
        yield "learned background errors, K", good_forecast
        yield "barometers' biases, Pa", biased_barometers
        yield "aircraft's biases, K", warm_aircraft
        yield "errors shared along a sounding, m", drifting_sondes
        yield "members at each report's time, K", early_reports
        yield "the ensemble term, K", streaks
        yield "the model's bias, K", biased_model
        yield "heavy tails, K", gross_errors

    for name, case in cases():
        print(f"{name:36} without {case(False):.3g}, with {case(True):.3g}", flush=True)


if __name__ == "__main__":
    main()
