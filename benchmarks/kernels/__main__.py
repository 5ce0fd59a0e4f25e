"""Time the kernels against their baselines: python benchmarks/kernels [ROW...]

Uses the GPU where there is one. Exits with 1 if a target is missed.
"""

import argparse
import sys
from importlib import import_module

import torch
from harness import DEVICE, TITLES, Row, arithmetic, bandwidth

MODULES = ("score", "local", "variational", "covariance", "forecast", "occultation", "radiance")


def main() -> int:
    rows: dict[str, Row] = {}
    for module in MODULES:
        rows |= import_module(module).ROWS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(rows)}")
    names = parser.parse_args().rows or list(rows)
    if unknown := [name for name in names if name not in rows]:
        parser.error(f"no row is called {unknown[0]}: choose from {', '.join(rows)}")
    print(
        f"{DEVICE}, {torch.get_num_threads()} threads, torch {torch.__version__}: "
        f"{bandwidth() / 1e9:.1f} GB/s, {arithmetic() / 1e9:.0f} GFLOP/s"
    )
    print(f"\n| {' | '.join(TITLES)} |\n{'|---' * len(TITLES)}|")
    missed = False
    for name in names:
        for result in rows[name]():
            case, *rest = result.cells()
            print(
                "|", " | ".join([case + " **MISSED**" * (not result.met), *rest]), "|", flush=True
            )
            missed |= not result.met
    return int(missed)


sys.exit(main())
