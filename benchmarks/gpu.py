"""Check a GPU: a cycle against the CPU's, the kernels' tests, and the time of each part.

    python benchmarks/gpu.py [--grid DEGREES] [--members N] [--minutes M] [--cycle-only]

It needs no network, no ecCodes and no installed firstguess. The observations are simulated. What
would pass the ten minutes is stopped, and named. Without a GPU the cycle runs on the tests'
simulated device, which shows only that no tensor was left on the host, and the kernels that are
timed are the CPU's. Exits with 1 if the increments differ by over 1%, if two runs on the device
differ at all, or if the tests fail or are stopped.
"""

# ruff: noqa: E402

import argparse
import subprocess
import sys
import tempfile
from contextlib import ExitStack, nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from time import monotonic
from unittest import mock

from measuring import PACKAGES, ROOT, environment, heading, row

START, STAND_INS = monotonic(), []
# ecCodes is imported and never called, so a machine without it gets an empty stand-in.
if not find_spec("eccodes"):
    stand_in = tempfile.TemporaryDirectory()
    Path(stand_in.name, "eccodes.py").touch()
    STAND_INS.append(stand_in.name)
sys.path[:0] = [str(ROOT / name) for name in (*PACKAGES, "tests", "benchmarks/kernels")] + STAND_INS

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
import numpy as np
import torch
from recorded import TITLES, compared, recording

from firstguess.config.cycle import CycleSettings
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling import system as systems
from firstguess.cycling.cycle import run_cycle
from firstguess.demo import satellites
from firstguess.demo.stations import Stations
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.observations import Observations
from support.second_device import counting, second_device

TOLERANCE = 0.01  # of the increment
PAPERS = ("paired", "softmax", "arctan", "cost", "adam")  # rows of kernels that no cycle here runs


def print_table(titles, rows):
    heading(*titles)
    for cells in rows:
        row(*cells)


def tables(truths):
    random, terrain = np.random.default_rng(0), load_terrain()
    stations = Stations(terrain, random)
    for truth in truths:
        rays = satellites.occultations(truth, terrain, 300, random)
        winds = satellites.winds(truth, terrain, 5000, random)
        spots = satellites.radiances(truth, terrain, 2000, random)
        yield Observations.concatenate([stations.observe(truth, random), rays, winds, spots])


def cycle_on(device, settings, time, previous, table):
    system = systems.build_system(settings.model_copy(update={"device": device}))
    with reproducible(device):
        return run_cycle(system, time, previous, table)


def check_cycle(settings):
    """A run's third cycle, from one restart. The second on the device is the warm one.

    Gives whether they agree, and the kernels' calls on the GPU, or else on the CPU.
    """
    *earlier, last = truths = load_truth()[:3]
    *earlier_tables, table = tables(truths)
    previous = Guess((regrid(earlier[0], systems.main_model(settings).grid),), cold=False)
    for truth, reports in zip(earlier, earlier_tables, strict=True):
        previous = cycle_on("cpu", settings, truth.time, previous, reports).restart
    cycle = partial(cycle_on, settings=settings, time=last.time, previous=previous, table=table)
    with recording() as calls:  # It also compiles what only a warm cycle needs.
        cycle("cpu")
    on_cpu = cycle("cpu")

    with ExitStack() as stack:
        device = "cuda"
        if torch.cuda.is_available():
            print(f"On {torch.cuda.get_device_name()}.", flush=True)
        else:
            print("There is no GPU. The device is simulated, and its times mean nothing.")
            stack.enter_context(mock.patch.object(systems, "_check_device"))
            device = stack.enter_context(second_device())
            stack.enter_context(counting(compiled=True))
        with recording() if device == "cuda" else nullcontext(calls) as calls:
            first = cycle(device)
        second = cycle(device)

    seconds = [run.timings | {"all": sum(run.timings.values())} for run in (on_cpu, first, second)]
    print_table(
        ("Stage", "CPU, s", "Device, first time", "Device, second time"),
        ([stage, *(f"{run[stage]:.2f}" for run in seconds)] for stage in seconds[0]),
    )
    increment, difference = (
        (state.values - on_cpu.analysis.values)[0].flatten(1).norm(dim=1)
        for state in (on_cpu.background, first.analysis)
    )
    worst = float((difference / increment).max())
    same = torch.equal(first.analysis.values, second.analysis.values)
    print(f"\nIn the worst channel, the analyses differ by {worst:.2%} of the CPU's increment.")
    print(f"Two runs on the device give {'the same' if same else 'DIFFERENT'} bytes.", flush=True)
    return worst <= TOLERANCE and same, calls


def python(seconds, *arguments):
    """Whether Python with these arguments succeeds in so many seconds."""
    command, variables = [sys.executable, *arguments], environment(*STAND_INS)
    try:
        return not subprocess.run(command, cwd=ROOT, env=variables, timeout=seconds).returncode
    except subprocess.TimeoutExpired:
        print(f"\nSTOPPED for lack of time: python {' '.join(arguments)}. Raise --minutes.")
        return False


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    real = torch.cuda.is_available()  # The simulated device is slow.
    # At 15 degrees these observations make the solve so stiff that rounding moves it by a tenth.
    parser.add_argument("--grid", type=float, default=None if real else 5, help="degrees")
    parser.add_argument("--members", type=int, default=None if real else 4)
    parser.add_argument("--minutes", type=float, default=10, help="in all")
    parser.add_argument("--cycle-only", action="store_true", help="no kernels' tests or timings")
    args = parser.parse_args()
    ensemble = {"members": args.members} if args.members else {}
    sound, calls = check_cycle(CycleSettings(grid=args.grid, ensemble=ensemble))

    def left():
        return max(START + 60 * args.minutes - monotonic(), 0)

    if not args.cycle_only:
        sound &= python(left(), "-m", "pytest", "-q", "tests/kernels")
        print(f"\nThe cycle's kernels on the {'GPU' if real else 'CPU'}, and their references:")
        print_table(TITLES, compared(calls, left() / 2))
        print(flush=True)
        python(left(), "benchmarks/kernels", *PAPERS)  # A slow one is no fault.
    return int(not sound)


if __name__ == "__main__":
    sys.exit(main())
