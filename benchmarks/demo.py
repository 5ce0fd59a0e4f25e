"""Time and memory of `firstguess demo`, with an empty cache of compiled kernels and a full one."""

import argparse
import tempfile
from pathlib import Path

from measuring import COST, PACKAGES, ROOT, heading, row, run


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    run("-m", "compileall", "-q", *(ROOT / name for name in PACKAGES))  # as an installation has
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        for cache in ("Empty", "Full"):
            demo = ("-m", "firstguess", "demo", "--out", Path(folder, cache))
            costs[cache] = run(*demo, NUMBA_CACHE_DIR=str(Path(folder, "kernels")))
    heading("Cache", *COST)
    for cache, cost in costs.items():
        row(cache, *cost.cells())


if __name__ == "__main__":
    main()
