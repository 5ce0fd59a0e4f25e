"""Time and memory of a whole analysis: 1 degree, 69 channels, 32 members, 1,000,000 observations.

    python benchmarks/large_analysis.py [--observations N]

The case is simulated: a balanced error about the bundled climatology, seen by reports that are
spread over the globe and the levels, so that superobs save little.
"""

import argparse
import resource
from dataclasses import replace
from datetime import UTC, datetime
from time import perf_counter

import numpy as np

from firstguess.config.cycle import CycleSettings
from firstguess.core.restart import Guess
from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.covariance.statistics import forecast_variance
from firstguess.covariance.synthesis import Fields
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.forecast.climatology import climatology
from firstguess.observing.instruments import operator_for
from firstguess.observing.placement import nearest_level
from firstguess_obsproc.observations import Observations, Variable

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=int, default=1_000_000)
    count, random = parser.parse_args().observations, np.random.default_rng(0)
    system = build_system(CycleSettings(model="persistence", grid=1))
    guess = climatology(TIME, system.grid, system.channels)
    variance = forecast_variance(system.basis.modes, {})
    error = Fields(system.basis, guess, load_terrain()).draw(variance, 1, random)
    truth = guess.with_values(guess.values + error)
    table = observe(truth, count, random)

    start = perf_counter()
    cycle = run_cycle(system, TIME, Guess((guess,), cold=False), table)
    seconds = perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{count:,} observations, {cycle.summary['superobs']:,} superobs")
    print(f"{seconds:.0f} s (target 180), {peak:.1f} GB (target 8)")
    print(", ".join(f"{stage} {taken:.1f} s" for stage, taken in cycle.timings.items()))
    index = [channel.name for channel in system.channels].index("u500")
    before, after = ((s.values - truth.values)[0, index].std() for s in (guess, cycle.analysis))
    print(f"error of u500: {before:.2f} to {after:.2f} m/s")


if __name__ == "__main__":
    main()
