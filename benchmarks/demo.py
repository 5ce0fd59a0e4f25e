"""Time and memory of `firstguess demo`, with an empty cache of compiled kernels and a full one.

    python benchmarks/demo.py [--release DIR]

Each tree runs its own demo, so this compares what a new user waits for, and not the same work.
"""

import argparse
import tempfile
from pathlib import Path

from measuring import COST, PACKAGES, add_release, heading, row, run, trees


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_release(parser)
    rows = []
    for name, tree in trees(parser.parse_args().release).items():
        # An installation has its bytecode.
        run(tree, "-m", "compileall", "-q", *(tree / x for x in PACKAGES))
        with tempfile.TemporaryDirectory() as folder:
            for cache in ("Empty", "Full"):
                demo = ("-m", "firstguess", "demo", "--out", Path(folder, cache))
                cost = run(tree, *demo, NUMBA_CACHE_DIR=str(Path(folder, "kernels")))
                rows.append((name, cache, *cost.cells()))
    heading("Demo", "Cache", *COST)
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    main()
