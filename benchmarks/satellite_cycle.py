"""What a cycle's satellite data add to its time and memory, reading apart.

    python benchmarks/satellite_cycle.py [--shares 0 0.5 1]

A share of 1 is 5,000 simulated occultations and 3 million winds, beside the demo's stations. The
cycle has the default settings and is the fourth of its run, since the first three repeat their
solve as they learn. Each share gets a process of its own.
"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from time import perf_counter, process_time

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
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.types.occultation import REFRACTIVITY
from measuring import COST, Cost, heading, row

OCCULTATIONS, WINDS, PARTS = 5000, 3_000_000, 10


def satellite_data(truth, share, random):
    """A real profile has some 250 rays up to 60 km, and as many refractivities."""
    terrain, tables = load_terrain(), []
    rays = satellites.occultations(truth, terrain, int(share * OCCULTATIONS), random, spacing=200)
    for rise in (0, 20_000, 40_000):  # All that these copies cost is their thinning.
        own = replace(
            rays, extra={**rays.extra, "occultation_height": rays["occultation_height"] + rise}
        )
        tables += [own, replace(own, variable=np.full_like(own.variable, REFRACTIVITY))]
    count = int(share * WINDS / PARTS)
    return tables + [satellites.winds(truth, terrain, count, random) for _ in range(PARTS)]


def measure(share, degrees):
    system, random = build_system(CycleSettings(grid=degrees)), np.random.default_rng(0)
    stations, (*earlier, truth) = Stations(load_terrain(), random), load_truth()[:4]
    restart = Guess((regrid(earlier[0], system.grid),), cold=False)
    for state in earlier:  # These also compile the kernels.
        tables = [stations.observe(state, random), *satellite_data(state, 0.002, random)]
        restart = run_cycle(system, state.time, restart, Observations.concatenate(tables)).restart
    table = stations.observe(truth, random)
    if share:
        table = Observations.concatenate([table, *satellite_data(truth, share, random)])
    start = perf_counter(), process_time()
    cycle = run_cycle(system, truth.time, restart, table)
    elapsed, processor = perf_counter() - start[0], process_time() - start[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in cycle.timings.items())
    counts = (len(table), len(cycle.feedback), cycle.summary["superobs"])
    return (
        f"{share:g}",
        *(f"{n:,}" for n in counts),
        *Cost(elapsed, processor, peak).cells(),
        stages,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shares", type=float, nargs="+", default=[0, 0.5, 1])
    parser.add_argument("--grid", type=float, help="degrees, if not the default")
    args = parser.parse_args()
    heading("Share", "Values", "Kept", "Superobs", *COST, "Seconds in each stage")
    for share in args.shares:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row(*pool.submit(measure, share, args.grid).result())


if __name__ == "__main__":
    main()
