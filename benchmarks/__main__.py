"""Run every benchmark, or those named, and print the tables of the manual.

    python benchmarks [NAME...] [--data DIR] [--scorer FILE] [--quick]

Each is a script of this folder, whose own --help says more. Tables go to the standard output, and
the programs' logs to the standard error. Exits with 1 if one fails or misses a target.
"""

from __future__ import annotations

import argparse
import os
import platform
import subprocess
import sys
import time
from typing import NamedTuple

from measuring import ROOT, environment


class Benchmark(NamedTuple):
    subject: str
    command: str  # Words in capitals are this program's options. Those in brackets may be lacking.
    quick: str = ""  # more arguments, for its smallest size


SPEED = {
    "replay": Benchmark(
        "The 1989 replay",
        "replay.py DATA [SCORER] --splits alpha",
        "--config quick --last 1989010106",
    ),
    "large": Benchmark(
        "A cycle at 0.25 degrees with three million values",
        "large_cycle.py DATA",
        "--values 5000 --grid 2.5",
    ),
    "demo": Benchmark("The demo, with and without its compiled kernels", "demo.py"),
    "cluster": Benchmark(
        "Two Dask workers, against one process", "cluster.py DATA", "--config quick"
    ),
    "ingest": Benchmark("Reading prepbufr, against earth2bufr", "ingest.py DATA", "--megabytes 1"),
    "wmo-reading": Benchmark(
        "Reading WMO BUFR",
        "wmo_reading.py DATA",
        "--files perf_aircraft.bufr --repeats 1",
    ),
    "satellite-reading": Benchmark(
        "Reading satellite files, against earth2bufr", "satellite_reading.py DATA", "--shares 0.02"
    ),
    "satellite-cycle": Benchmark(
        "What satellites add to a cycle's cost", "satellite_cycle.py", "--shares 0.01 --grid 10"
    ),
    "kernels": Benchmark("The kernels, against torch and DAPPER", "kernels", "solves"),
    "gpu": Benchmark("A GPU, against the CPU", "gpu.py --cycle-only"),
    "traffic": Benchmark("Transfers to and from a device", "traffic.py DATA", "--grid 15"),
    "fengwu": Benchmark("Two cycles at 0.25 degrees", "fengwu_memory.py DATA"),
    "report": Benchmark("The report of a year", "report.py RUN", "--cycles 4"),
}
SKILL = {
    "splits": Benchmark(
        "The 1989 replay at withheld stations", "replay.py DATA SCORER", "--splits alpha"
    ),
    "parts": Benchmark("What each part of the analysis adds", "parts.py DATA"),
    "occultations": Benchmark("Bending angles, against real profiles", "occultations.py DATA"),
    "satellite-impact": Benchmark("What satellites add to the skill", "satellite_impact.py"),
    "forecast": Benchmark("The bundled model on real weather", "forecast_skill.py REANALYSIS"),
    "outlook": Benchmark(
        "Forecasts of 24 and 72 hours",
        "outlook.py ERA5 BAROMETERS",
        "--last-day 6",
    ),
    "reanalysis": Benchmark(
        "A reanalysis, against its filter", "reanalysis.py ERA5 RUN", "--first-day 2 --last-day 2"
    ),
    "twins": Benchmark("The Lorenz-96 twins", "twins.py", "lorenz96 --seeds 1 --methods letkf"),
    "latent-twins": Benchmark("The papers' experiments", "latent_twins.py --archive ERA5"),
    "latent-speed": Benchmark("LD-EnSF, against the full solver", "latent_twins.py --speed"),
    "long-run": Benchmark(
        "Drift in a long simulated run", "long_run.py SIMULATION --start START", "--days 2"
    ),
}
BENCHMARKS = SPEED | SKILL
INPUTS = {
    "DATA": "the folder of public sample files",
    "SCORER": "the independent scorer of the replay",
    "RUN": "a finished run",
    "REANALYSIS": "a folder of NCEP/NCAR reanalysis",
    "ERA5": "an archive of ERA5",
    "BAROMETERS": "a folder of barometer reports, simulated from that archive",
    "SIMULATION": "a six-hourly simulation that the model did not learn from",
    "START": "a time in that simulation",
}


def options() -> argparse.Namespace:
    listed = "\n".join(f"  {name:18}{own.subject}" for name, own in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"benchmarks:\n{listed}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="the smallest sizes, as a check")
    for word, meaning in INPUTS.items():
        parser.add_argument(f"--{word.lower()}", dest=word, help=meaning)
    given = parser.parse_intermixed_args()
    for name in given.names:
        if name not in BENCHMARKS:
            parser.error(f"no benchmark is called {name}: choose from {', '.join(BENCHMARKS)}")
        if lack := lacking(BENCHMARKS[name], vars(given)):
            parser.error(f"{name} needs {lack}")
    return given


def lacking(benchmark: Benchmark, given: dict[str, str | None]) -> str:
    words = (word for word in benchmark.command.split() if word in INPUTS)
    return " and ".join(f"--{word.lower()} ({INPUTS[word]})" for word in words if not given[word])


def main() -> int:
    given, failed = options(), []
    inputs = {word: vars(given)[word] for word in INPUTS}
    print(f"{platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    for name in given.names or BENCHMARKS:
        benchmark = BENCHMARKS[name]
        print(f"\n## {benchmark.subject}", flush=True)
        if lack := lacking(benchmark, inputs):
            print(f"\nNot run: it needs {lack}.")
            continue
        script, *words = benchmark.command.split() + given.quick * benchmark.quick.split()
        arguments = filter(None, (inputs.get(word.strip("[]"), word) for word in words))
        command, start = (
            [sys.executable, ROOT / "benchmarks" / script, *arguments],
            time.monotonic(),
        )
        if subprocess.run(command, env=environment()).returncode:
            failed.append(name)
        print(f"\n(`python benchmarks {name}` took {time.monotonic() - start:.0f} s.)")
    if failed:
        print(f"\nFailed, or missed a target: {', '.join(failed)}")
    return int(bool(failed))


sys.exit(main())
