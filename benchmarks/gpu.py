"""Check a GPU: the kernels' tests, a cycle against the CPU's, and the time of each part.

    python benchmarks/gpu.py [--grid DEGREES] [--members N] [--cycle-only]

It needs no network and no ecCodes. The observations are simulated. Without a GPU the cycle runs on
the tests' simulated device, which shows only that no tensor was left on the host. Exits with 1 if
the increments differ by over 1%, if two runs on the device differ at all, or if a test fails.
"""

import argparse
import subprocess
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from unittest import mock

# A cycle imports ecCodes and never calls it, so a machine without it gets an empty stand-in.
if not find_spec("eccodes"):
    sys.modules["eccodes"] = ModuleType("eccodes")

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
import numpy as np
import torch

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
from measuring import heading, row

ROOT = Path(__file__).parents[1]
TOLERANCE = 0.01  # of the increment


def tables(truths):
    random, terrain = np.random.default_rng(0), load_terrain()
    stations = Stations(terrain, random)
    for truth in truths:
        rays = satellites.occultations(truth, terrain, 300, random)
        winds = satellites.winds(truth, terrain, 5000, random)
        yield Observations.concatenate([stations.observe(truth, random), rays, winds])


def cycle_on(device, settings, time, previous, table):
    system = systems.build_system(settings.model_copy(update={"device": device}))
    with reproducible(device):
        return run_cycle(system, time, previous, table)


def check_cycle(settings):
    """A run's third cycle, from one restart. The second on the device is the warm one."""
    *earlier, last = truths = load_truth()[:3]
    *earlier_tables, table = tables(truths)
    previous = Guess((regrid(earlier[0], systems.main_model(settings).grid),), cold=False)
    for truth, reports in zip(earlier, earlier_tables, strict=True):
        previous = cycle_on("cpu", settings, truth.time, previous, reports).restart
    on_cpu = cycle_on("cpu", settings, last.time, previous, table)

    with ExitStack() as stack:
        device = "cuda"
        if torch.cuda.is_available():
            print(f"On {torch.cuda.get_device_name()}.")
        else:
            print("There is no GPU. The device is simulated, and its times mean nothing.")
            sys.path.append(str(ROOT / "tests"))
            from support.second_device import second_device

            stack.enter_context(mock.patch.object(systems, "_check_device"))
            device = stack.enter_context(second_device())
        first, second = (cycle_on(device, settings, last.time, previous, table) for _ in range(2))

    heading("Stage", "CPU, s", "Device, first time", "Device, second time")
    for stage in on_cpu.timings:
        row(stage, *(f"{cycle.timings[stage]:.2f}" for cycle in (on_cpu, first, second)))
    increment, difference = (
        (state.values - on_cpu.analysis.values)[0].flatten(1).norm(dim=1)
        for state in (on_cpu.background, first.analysis)
    )
    worst = float((difference / increment).max())
    same = torch.equal(first.analysis.values, second.analysis.values)
    print(f"\nIn the worst channel, the analyses differ by {worst:.2%} of the CPU's increment.")
    print(f"Two runs on the device give {'the same' if same else 'DIFFERENT'} bytes.", flush=True)
    return worst <= TOLERANCE and same


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    real = torch.cuda.is_available()  # The simulated device is very slow.
    parser.add_argument("--grid", type=float, default=None if real else 15, help="degrees")
    parser.add_argument("--members", type=int, default=32 if real else 4)
    parser.add_argument("--cycle-only", action="store_true", help="no kernels' tests or timings")
    args = parser.parse_args()
    sound = check_cycle(CycleSettings(grid=args.grid, ensemble={"members": args.members}))
    if not args.cycle_only:
        tests = [sys.executable, "-m", "pytest", "-q", "tests/kernels"]
        sound &= subprocess.run(tests, cwd=ROOT).returncode == 0
        subprocess.run([sys.executable, "benchmarks/kernels"], cwd=ROOT)  # A slow one is no fault.
    return int(not sound)


if __name__ == "__main__":
    sys.exit(main())
