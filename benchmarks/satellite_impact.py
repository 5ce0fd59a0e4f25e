"""What occultations and satellite winds add to the demo's stations, on simulated weather.

    python benchmarks/satellite_impact.py [--method M] [--seed N]

The truth is the demo's two days, which the model did not learn from. Each network starts cold from
the climatology with the demo's settings. All get the same reports, with the same noise.
"""

import argparse

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
import numpy as np

from firstguess.config.cycle import CycleSettings
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.demo import satellites
from firstguess.demo.stations import Stations
from firstguess_obsproc import qc
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.thermo import GRAVITY

OCCULTATIONS, WINDS = 2000, 50_000
NETWORKS = {"stations": [0], "+ occultations": [0, 1], "+ winds": [0, 2], "+ both": [0, 1, 2]}
# A channel, its limits of latitude, and its unit in SI units.
SCORES = {
    "z500 south": ("z500", -90, -20, GRAVITY),
    "z500 tropics": ("z500", -20, 20, GRAVITY),
    "z500 north": ("z500", 20, 90, GRAVITY),
    "z100": ("z100", -90, 90, GRAVITY),
    "t850": ("t850", -90, 90, 1),
    "t200": ("t200", -90, 90, 1),
    "u300": ("u300", -90, 90, 1),
    "q700": ("q700", -90, 90, 1e-3),
}


def reports(truth, random):
    """For each time: the stations', the occultations and the winds."""
    terrain = load_terrain()
    stations = Stations(terrain, random)
    for state in truth:
        table = stations.observe(state, random)
        yield (
            table[~qc.from_stations(table, stations.withheld)],
            satellites.occultations(state, terrain, OCCULTATIONS, random),
            satellites.winds(state, terrain, WINDS, random),
        )


def squared_errors(analysis, truth):
    grid = truth.grid
    errors = truth.with_values(regrid(analysis, grid).select(truth.channels).values - truth.values)
    for name, south, north, unit in SCORES.values():
        rows = (errors.select(parse_channels([name])).values[0, 0] / unit).square().mean(-1).numpy()
        yield np.average(rows, weights=grid.row_weights * (grid.lat >= south) * (grid.lat <= north))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="ensf")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    demo = {"grid": 3.75, "ensemble": {"members": 16}, "analysis": {"iterations": 30}}
    system = build_system(CycleSettings(method=args.method, seed=args.seed, **demo))
    truth = load_truth()
    seen = list(reports(truth, np.random.default_rng(args.seed)))
    print(f"RMS errors of all {len(truth)} analyses, in m, K, m/s and g/kg")
    print(f"{'':15}" + "".join(f"{name:>13}" for name in [*SCORES, "gain, south", "on day 2"]))
    alone = None
    for name, kinds in NETWORKS.items():
        previous, squares = Guess((), cold=True), []
        for state, tables in zip(truth, seen, strict=True):
            table = Observations.concatenate([tables[kind] for kind in kinds])
            cycle = run_cycle(system, state.time, previous, table)
            previous = cycle.restart
            squares.append(list(squared_errors(cycle.analysis, state)))
        errors = np.sqrt([np.mean(squares, 0), np.mean(squares[4:], 0)])
        alone = errors[:, 0] if alone is None else alone
        gains = "".join(f"{gain:13.0%}" for gain in 1 - errors[:, 0] / alone)
        print(f"{name:15}" + "".join(f"{error:13.2f}" for error in errors[0]) + gains, flush=True)


if __name__ == "__main__":
    main()
