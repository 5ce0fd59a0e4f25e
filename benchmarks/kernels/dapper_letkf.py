"""DAPPER's LETKF on a saved case: python dapper_letkf.py FILE.npz

Runs in DAPPER's own environment, and adds its analysis and its timings to the file.
"""

import sys
import time

import numpy as np
from dapper.da_methods.ensemble import local_analyses, post_process
from dapper.tools.localization import nd_Id_localization
from dapper.tools.randvars import GaussRV

case = dict(np.load(sys.argv[1]))
members, value, half_width = case["members"].astype(float), case["value"], float(case["half_width"])
errors = GaussRV(C=1, M=len(value)).C


def analyse(points_per_solve):
    """The analysis step of `LETKF.assimilate`. Its radius is a half-width over 1.82."""
    start = time.perf_counter()
    localiser = nd_Id_localization((len(value),), (points_per_solve,))
    batches, taper = localiser(half_width / 1.82, "x2y", "GC")
    prepared = time.perf_counter()
    analysis, _ = local_analyses(members.copy(), members, errors, value, batches, taper)
    post_process(analysis.copy(), 1.04, True)
    return analysis, time.perf_counter() - start, time.perf_counter() - prepared


analysis, *_ = analyse(1)  # The same problem as ours. It also warms DAPPER's caches.
# DAPPER's own Lorenz-96 setting shares a solve between two points, which halves its work.
seconds = np.median([analyse(2)[1:] for _ in range(3)], axis=0)
np.savez(sys.argv[1], **case, analysis=analysis, seconds=seconds)
