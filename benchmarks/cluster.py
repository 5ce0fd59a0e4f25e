"""What it costs to send a cycle's work through Dask, on one machine.

    python benchmarks/cluster.py DATA [--config PRESET_OR_FILE]

The prepbufr files in DATA/prepbufr for 1989-01-01 06Z and 12Z are cycled in this process, and then
with two worker processes of one thread each on loopback. The times are the second cycle's, after
imports and compilation. On the same cores, the difference is Dask's overhead.
"""

import argparse
import importlib
import logging
import os
import tempfile
from pathlib import Path

import firstguess  # first, so that its thread settings act

# isort: split
import psutil
from distributed import Client, LocalCluster

from firstguess.store.reading import open_cycle
from firstguess_obsproc.readers import read_observations
from measuring import COST, Cost, heading, row, watching

STAGES = ("reading", "forecast", "perturbations", "analysis", "members")


def processor_seconds():
    this = psutil.Process()
    return sum(sum(process.cpu_times()[:4]) for process in (this, *this.children(recursive=True)))


def warm_up(path):
    """The first cycle has one file, which would leave one worker's decoder cold."""
    importlib.import_module("firstguess.cycling.cycle")
    read_observations(path)


def second_cycle(config, data, out, cluster):
    keys = {"obs": data / "prepbufr" / "prepqm89*.gz", "start": "1989010106", "out": out}
    keys |= {"cold_start": data / "grib" / "gfs.t12z.pgrbf120.2p5deg.grib2", "model": "persistence"}
    keys |= {"cluster": cluster, "report": False}
    firstguess.run(config, **keys, end="1989010106")
    before = processor_seconds()
    with watching(os.getpid()) as gigabytes:
        (folder,) = firstguess.run(config, **keys, end="1989010112")
    record = open_cycle(folder).record()
    return record, Cost(record["timings"]["total"], processor_seconds() - before, max(gigabytes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--config")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        rows = {
            "One process": second_cycle(options.config, options.data, Path(folder, "local"), None)
        }
        with LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster:
            with Client(cluster, set_as_default=False) as client:
                client.run(warm_up, min(options.data.glob("prepbufr/prepqm89*.gz")))
            out, address = Path(folder, "workers"), cluster.scheduler_address
            rows["Two workers"] = second_cycle(options.config, options.data, out, address)

    heading("Where", *COST, *(f"Seconds: {stage}" for stage in STAGES))
    for name, (record, cost) in rows.items():
        row(name, *cost.cells(), *(f"{record['timings'][stage]:.1f}" for stage in STAGES))
    (local, alone), (spread, shared) = rows.values()
    print(f"\nThe workers take {shared.seconds / alone.seconds:.2f} times as long.")
    if local["files"] != spread["files"]:
        raise SystemExit("the workers' files differ from the local ones")
    print("The files are identical.")


if __name__ == "__main__":
    main()
