"""Radiances in simulated weather: the biases that a run learns, and what two million values cost.

    python benchmarks/radiances.py biases [--drift 0.2] [--days 10] [--seed 0]
    python benchmarks/radiances.py cost

`biases` is a twin at 5 degrees with 8 members. Its truth is the bundled model's own run on a finer
grid, seen by the demo's stations with whole soundings, by occultations and by ATMS in clear air.
`--drift` warms every forecast by so many kelvins.

`cost` times the fourth cycle of a default run, with and without radiances.
"""

import argparse
import resource
from dataclasses import replace
from time import process_time

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
import numpy as np
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.core.moisture import from_relative
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.stepping import physical
from firstguess.cycling.system import build_system
from firstguess.demo import satellites
from firstguess.demo.stations import SOUNDING_HPA, Stations
from firstguess.forecast.registry import load_model
from firstguess.observing.instruments import operator_for
from firstguess.observing.microwave import Sounder
from firstguess.observing.varbc import Coefficients, correct
from firstguess_obsproc.channels import levels_of
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers.default_errors import HUMIDITY
from firstguess_obsproc.thermo import R_DRY, standard_pressure
from measuring import heading, row

SHOWN, VALUES = (6, 7, 8, 9, 18, 20, 22), 2_000_000


def warmed(state, kelvins):
    """At every level, with the heights that follow."""
    change = [
        {"t": 1, "t2m": 1, "z": R_DRY * np.log(1000 / (c.level or 1000))}.get(c.variable, 0)
        for c in state.channels
    ]
    return state.with_values(state.values + kelvins * torch.tensor(change).float()[:, None, None])


def with_whole_soundings(reports, truth, terrain, random):
    """Real ones have temperature at every level, and humidity up to 300 hPa."""
    sites = reports[(reports.report_type == 120) & (reports.variable == Variable.T)]
    sites, tables = sites[sites.pressure == sites.pressure.min()], [reports]

    def at(level, variable):
        rows = sites[standard_pressure(sites.elevation) > 100 * level]
        pressure, code = (
            np.full_like(rows.pressure, 100 * level),
            np.full_like(rows.variable, variable),
        )
        rows = replace(rows, pressure=pressure, variable=code)
        return rows, operator_for(rows, truth, terrain)(truth.values)[0]

    for level in levels_of(truth.channels):
        rows, t = at(level, Variable.T)
        if level not in SOUNDING_HPA:
            noise = rows.error * random.standard_normal(len(rows), np.float32)
            tables.append(replace(rows, value=t.numpy() + noise))
        if level >= 300:
            rows, q = at(level, Variable.Q)
            # The noise is a fifth of the value, so that none is negative.
            value = q.numpy() * random.gamma(25, 1 / 25, len(rows)).astype(np.float32)
            error = HUMIDITY * from_relative(100, t, 100.0 * level).numpy()
            tables.append(replace(rows, value=value, error=error))
    return Observations.concatenate(tables)


def biases(drift, days, seed):
    system = build_system(CycleSettings(grid=5, ensemble={"members": 8}))
    nature, random = load_model(grid=Grid.regular(3.75)), np.random.default_rng(seed)
    terrain, fine = load_terrain().on(system.grid), regrid(load_truth()[0], nature.grid)
    stations = Stations(load_terrain(), random)
    previous = Guess((regrid(replace(load_truth()[2], time=fine.time), system.grid),), cold=False)
    heading("Day", *(f"ATMS {n}, K" for n in SHOWN), "t500, K")
    for cycle_number in range(4 * days + 1):
        truth = physical(regrid(fine, system.grid))
        spots = satellites.radiances(truth, terrain, 1500, random, icy=0)
        tables = [
            with_whole_soundings(stations.observe(truth, random), truth, terrain, random),
            satellites.occultations(truth, terrain, 100, random),
        ]
        cycle = run_cycle(system, truth.time, previous, Observations.concatenate([*tables, spots]))
        ensemble = tuple(warmed(state, drift) for state in cycle.restart.ensemble)
        previous, fine = replace(cycle.restart, ensemble=ensemble), nature([fine])
        if cycle_number % 8 == 0:
            first, last = Sounder.named("atms").usable_positions
            spots = spots[(spots["scan_position"] >= first) & (spots["scan_position"] <= last)]
            true, learned = (
                satellites.radiance_bias(spots),
                Coefficients.from_memory(previous.memory),
            )
            fresh = correct(spots, np.zeros(len(true), bool), truth, Coefficients())[0]
            stored = dict(zip(learned.key, learned.mean, strict=True))
            means = [stored.get(key, np.nan * fresh.prior.mean[0]) for key in fresh.prior.key]
            miss = fresh.predictors @ np.ravel(means) - true
            misses = (miss[spots["channel"] == n] for n in SHOWN)
            error = (cycle.analysis.values - truth.values)[
                0, list(map(str, truth.channels)).index("t500")
            ]
            cells = [
                f"{x.mean():+.2f}, rms {np.sqrt(np.mean(x**2)):.2f}"
                for x in (*misses, error.numpy())
            ]
            row(f"{cycle_number // 4}", *cells)


def dense(truth, terrain, random):
    """All 22 channels of three satellites. Those above the state only cost their thinning."""
    tables = [
        satellites.radiances(truth, terrain, VALUES // 66, random, "atms", n)
        for n in (224, 225, 226)
    ]
    lowest = [table[table["channel"] == 9] for table in tables]
    for channel in range(10, 16):
        tables += [
            replace(t, extra={**t.extra, "channel": t["channel"] - 9 + channel}) for t in lowest
        ]
    return Observations.concatenate(tables)


def cost():
    system, random, terrain = (
        build_system(CycleSettings()),
        np.random.default_rng(0),
        load_terrain(),
    )
    stations, (*earlier, truth) = Stations(terrain, random), load_truth()[:4]
    restart = Guess((regrid(earlier[0], system.grid),), cold=False)
    for state in earlier:  # These also compile the kernels.
        tables = [
            stations.observe(state, random),
            satellites.radiances(state, terrain, 1000, random),
        ]
        restart = run_cycle(system, state.time, restart, Observations.concatenate(tables)).restart
    # The demo's stations are too few for a real cycle, so satellite winds make up its size.
    others = [stations.observe(truth, random), satellites.winds(truth, terrain, 60_000, random)]
    heading("Values", "Kept", "Superobs", "Processor, s", "Peak, GB", "Seconds in each stage")
    for more in [], [dense(truth, terrain, random)]:
        table, start = Observations.concatenate(others + more), process_time()
        cycle = run_cycle(system, truth.time, restart, table)
        seconds, peak = (
            process_time() - start,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        )
        stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in cycle.timings.items())
        counts = (len(table), len(cycle.feedback), cycle.summary["superobs"])
        row(*(f"{n:,}" for n in counts), f"{seconds:.1f}", f"{peak:.1f}", stages)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=("biases", "cost"))
    parser.add_argument("--drift", type=float, default=0, help="kelvins in each forecast")
    parser.add_argument("--days", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with torch.no_grad():
        biases(args.drift, args.days, args.seed) if args.case == "biases" else cost()


if __name__ == "__main__":
    main()
