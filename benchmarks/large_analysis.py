"""Time and memory of a whole analysis: 1 degree, 69 channels, 32 members, 1,000,000 observations.

    python benchmarks/large_analysis.py [--observations N...]

The case is simulated: a balanced error about the bundled climatology, seen by reports that are
spread over the globe and the levels, so that superobs save little. Each analysis is a process
of its own.
"""

import argparse
import tempfile
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from firstguess.config.cycle import CycleSettings
from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.covariance.statistics import forecast_variance
from firstguess.covariance.synthesis import Synthesiser
from firstguess.cycling.system import build_system
from firstguess.forecast.climatology import climatology
from firstguess.observing.instruments import operator_for
from firstguess.observing.placement import nearest_level
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.writers.table import write_table
from measuring import COST, heading, row, run

TIME = datetime(2020, 1, 1, tzinfo=UTC)


def observe(truth: State, count: int, random: np.random.Generator) -> Observations:
    kind = random.integers(4, size=count)
    pressure = random.uniform(15_000, 100_000, count)
    standard = nearest_level(truth.channels, "z", pressure)  # where heights are reported
    table = Observations.of(
        value=np.zeros(count),
        time=int(TIME.timestamp()),
        station=random.integers(50_000, size=count).astype(str),
        variable=np.array([Variable.T, Variable.U, Variable.V, Variable.GH])[kind],
        error=np.array([1.0, 2.5, 2.5, 12.0])[kind],
        lat=np.degrees(np.arcsin(random.uniform(-1, 1, count))),
        lon=random.uniform(0, 360, count),
        pressure=np.where(kind == 3, standard, pressure),
    )
    exact = operator_for(table, truth, load_terrain())(truth.values)[0].numpy()
    return replace(table, value=exact + table.error * random.standard_normal(count, np.float32))


def save_case(folder: Path, degrees: float, count: int) -> tuple[State, State]:
    """The guess and the truth."""
    system, random = (
        build_system(CycleSettings(model="persistence", grid=degrees)),
        np.random.default_rng(0),
    )
    guess = climatology(TIME, system.grid, system.channels)
    variance = forecast_variance(system.basis.modes, {})
    error = Synthesiser(system.basis, guess, load_terrain()).draw(variance, 1, random)
    truth = guess.with_values(guess.values + error)
    write_table(folder / "observations.parquet", observe(truth, count, random))
    np.savez(
        folder / "guess.npz",
        values=guess.values,
        variables=[channel.variable for channel in guess.channels],
        levels=[channel.level or 0 for channel in guess.channels],
        time=TIME.timestamp(),
        **vars(guess.grid),
    )
    return guess, truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=int, nargs="+", default=[1_000_000])
    parser.add_argument("--grid", type=float, default=1, help="degrees")
    args, rows = parser.parse_args(), []
    script = Path(__file__).resolve().with_name("analyse_saved.py")
    with tempfile.TemporaryDirectory() as scratch:
        save_case(folder := Path(scratch), 10, 2000)
        run(script, folder)  # compiles the kernels
        for count in args.observations:
            guess, truth = save_case(folder, args.grid, count)
            index = [channel.name for channel in guess.channels].index("u500")
            wind = truth.values[0, index].numpy()
            before = (guess.values[0, index].numpy() - wind).std()
            cost = run(script, folder)
            with np.load(folder / "analysis.npz") as result:
                error = f"{before:.2f} to {(result['values'][index] - wind).std():.2f}"
                rows.append((f"{count:,}", *cost.cells(), f"{result['seconds']:.1f}", error))
    heading("Observations", *COST, "Seconds in `analyse`", "Error of u500, m/s")
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    main()
