"""A warm cycle at 0.25 degrees with many observations, against a warm default cycle.

    python benchmarks/large_cycle.py DATA [--grid DEGREES] [--values N] [--device cuda]

All observations are simulated in the demo's weather, where the reports of 1989-01-02 00Z stood. The
large cycle has copies of that network, each shifted by about 150 km, and two million radiances.
`--even` spreads the copies over all longitudes, so that superobs save little. Its model persists,
nothing is read or written, and it goes on from a short run at 2.5 degrees.
"""

import argparse
import resource
from dataclasses import replace
from pathlib import Path
from time import perf_counter, process_time

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
import numpy as np
import pyarrow.compute as pc

from firstguess.config.cycle import CycleSettings
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.demo import satellites
from firstguess.observing.instruments import assess, operator_for
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import read_observations
from measuring import heading, row
from radiances import dense

NETWORK_TIME = np.datetime64("1989-01-02T00:00:00")


def simulated(network, truth, copies, random, even=False):
    parts, terrain = [], load_terrain()
    hour = np.datetime64(int(truth.time.timestamp()), "s")
    for copy in range(copies):
        north, east = random.normal(0, 1.0, 2) * bool(copy)
        east += even * copy * 360 / copies
        table = replace(network, lat=(network.lat + north).clip(-90, 90).astype("f"))
        table = replace(table, lon=((table.lon + east) % 360).astype("f"))
        assessment = assess(table, truth.channels, terrain)
        table, error = table[assessment.modelled], assessment.error[assessment.modelled]
        value = operator_for(table, truth, terrain)(truth.values)[0].numpy()
        value = value + 0.7 * error * random.standard_normal(len(table))
        names = pc.binary_join_element_wise(table.station, str(copy), "-")
        times = table.time + (hour - NETWORK_TIME)
        parts.append(replace(table, value=value.astype("f"), time=times, station=names))
    return Observations.concatenate(parts)


def timed(name, system, truth, restart, table):
    began = perf_counter(), process_time()
    with reproducible(system.settings.device):
        cycle = run_cycle(system, truth.time, restart, table)
    seconds, processor = perf_counter() - began[0], process_time() - began[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in cycle.timings.items())
    counts = (f"{count:,}" for count in (len(table), cycle.summary["superobs"]))
    row(name, *counts, *(f"{x:.2f}" for x in (seconds, processor, peak)), stages)
    return cycle.restart


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--grid", type=float, default=0.25, help="degrees")
    parser.add_argument("--values", type=int, default=1_000_000, help="conventional ones")
    parser.add_argument("--even", action="store_true")
    parser.add_argument("--device", default="cpu")
    args, random, terrain = parser.parse_args(), np.random.default_rng(0), load_terrain()
    network = read_observations(args.data / "prepbufr/prepqm89010200.gz").observations
    truths, small = load_truth()[:6], build_system(CycleSettings(device=args.device))
    network = network[assess(network, small.channels, terrain).modelled & (network.mark <= 3)]

    heading("Cycle", "Values", "Superobs", "Seconds", "Processor", "Peak, GB", "Seconds by stage")
    restart = Guess((regrid(truths[1], small.grid),), cold=True)
    for truth in truths[:3]:  # These also compile the kernels.
        tables = [simulated(network, truth, 1, random)]
        tables += [satellites.radiances(truth, terrain, 1000, random)]
        table = Observations.concatenate(tables)
        with reproducible(args.device):
            restart = run_cycle(small, truth.time, restart, table).restart
    restart = timed("Default", small, truths[3], restart, simulated(network, truths[3], 1, random))

    keys = {"model": "persistence", "ensemble": {"model": "bundled", "grid": 2.5}}
    large = build_system(CycleSettings(grid=args.grid, device=args.device, **keys))
    restart = replace(restart, control=(regrid(restart.ensemble[-1].mean(), large.grid),))
    for name, truth in ("First of its process", truths[4]), ("Warm", truths[5]):
        copies = -(-args.values // len(network))
        table = simulated(network, truth, copies, random, args.even)[np.arange(args.values)]
        table = Observations.concatenate([table, dense(truth, terrain, random)])
        restart = timed(name, large, truth, restart, table)


if __name__ == "__main__":
    main()
