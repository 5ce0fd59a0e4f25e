"""The local filters against DAPPER's LETKF, and their solves against batched torch.

DAPPER needs an environment of its own. Name that environment's Python in DAPPER_PYTHON.
"""

from __future__ import annotations

import math
import os
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from harness import DEVICE, Figure, Row, Speed, Work, scaling, timed

from firstguess.analysis.ensf import Ensf
from firstguess.analysis.letkf import Letkf
from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess.twin.lorenz96_twins import Tuning, linear
from firstguess.twin.options import Size
from firstguess_kernels import links, local
from firstguess_kernels.local import Neighbours, reference

DIMENSION, MEMBERS, HALF_WIDTH = 4000, 20, 7.3
SEEN = 25  # observations in reach of a point


def problem(dimension: int, link: str = "identity") -> tuple[State, Observed]:
    """A Lorenz-96 state, with the spread of a filter that is tracking it."""
    torch.manual_seed(0)
    experiment = linear("letkf", 0, Size(dimension, MEMBERS))
    truth = replace(experiment.model, substeps=200)([experiment.truth]).values
    members = truth + 0.3 * torch.randn(truth.shape) + 0.3 * torch.randn(MEMBERS, 1, 1, dimension)
    error = torch.full((dimension,), 1.0 if link == "identity" else 0.05)
    value = links.apply(link, truth.flatten()) + error * torch.randn(dimension)
    observed = replace(
        experiment.network, value=value.to(DEVICE), error=error.to(DEVICE), link=link
    )
    return experiment.ensemble.with_values(members.to(DEVICE)), observed


def analysis(method: type[Letkf | Ensf], dimension: int, link: str = "identity") -> Work:
    background, observed = problem(dimension, link)
    work = partial(Tuning(method, HALF_WIDTH, 1.04).on(background.grid), background, observed, 0)
    work()  # The network is remembered once it has come twice, as in any twin's later cycles.
    return work


def dapper(background: State, observed: Observed) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.npz")
        members = background.values.flatten(1).cpu()
        np.savez(path, members=members, value=observed.value.cpu(), half_width=HALF_WIDTH)
        script = Path(__file__).resolve().with_name("dapper_letkf.py")
        # DAPPER makes a data folder in the home directory.
        environment = os.environ | {"HOME": folder, "MPLBACKEND": "agg"}
        subprocess.run(
            [environment["DAPPER_PYTHON"], "-P", script, path], env=environment, check=True
        )
        return dict(np.load(path))


def filters() -> Iterator[Speed | Figure]:
    whole = solves = math.nan
    if "DAPPER_PYTHON" in os.environ:
        background, observed = problem(DIMENSION)
        theirs, prior = dapper(background, observed), background
        whole, solves = theirs["seconds"]
        ours = Tuning(Letkf, HALF_WIDTH, 1, rotate=False).on(prior.grid)(background, observed, 0)
        gap = np.abs(ours.values.flatten(1).cpu().numpy() - theirs["analysis"]).max()
        yield Figure("letkf, largest difference from DAPPER", f"{gap:.1e}", gap < 1e-3)
    # The least that a direct method needs: a Gram matrix and an inverse, or each step's products.
    once = DIMENSION * (SEEN * MEMBERS**2 + MEMBERS**3)
    stepped = DIMENSION * Ensf.steps * (5 * SEEN * MEMBERS**2 + 3 * MEMBERS**3)
    case = f"{MEMBERS} x {DIMENSION:,}"
    seconds = timed(analysis(Letkf, DIMENSION))
    yield Speed(f"letkf, {case}", seconds, "DAPPER", whole, 30, operations=once)
    yield Speed("  the same, less DAPPER's distances", seconds, "DAPPER", solves, operations=once)
    for link, operations in (("identity", once), ("arctan", stepped)):
        seconds = timed(analysis(Ensf, DIMENSION, link))
        yield Speed(f"ensf, {link}, {case}", seconds, "DAPPER", whole, 10, operations=operations)
    yield scaling("letkf", lambda times: analysis(Letkf, times * DIMENSION))
    yield scaling("ensf, arctan", lambda times: analysis(Ensf, times * DIMENSION, "arctan"))


def solves() -> Iterator[Speed]:
    """One tile of a real analysis: 32 members, seven nodes, 1,560 observations a column."""
    torch.manual_seed(0)
    columns, nodes, layers, per_layer, members = 64, 7, 13, 120, 32
    index = torch.randint(8000, (columns, layers, per_layer), dtype=torch.int32, device=DEVICE)
    taper = torch.rand(index.shape, device=DEVICE)
    blend = (1 - (2 * torch.arange(nodes)[:, None] - torch.arange(layers)).abs() / 5).clamp(min=0)
    start = torch.arange(columns * layers + 1) * per_layer
    near = Neighbours(start, index.flatten(), taper.flatten(), blend).to(torch.device(DEVICE))
    rows = torch.randn(8000, members + 1, device=DEVICE)
    precision = torch.full((members,), 100.0, device=DEVICE)

    def batched() -> None:
        for own, weight in zip(index, taper, strict=True):
            y = rows[own] * weight.sqrt()[..., None]
            gram = torch.tensordot(near.blend, y.mT @ y, 1)
            factor = torch.linalg.cholesky(gram[:, :-1, :-1] + precision.diag())
            torch.cholesky_solve(gram[:, :-1, -1:], factor)

    work = partial(local.regress, rows, precision, near)
    operations = index.numel() * members**2 + columns * nodes * members**3 / 3
    case = f"regression, {columns * nodes} x {members} members"
    yield Speed(case, timed(work), "batched torch", timed(batched), operations=operations)
    gram = work()[1]
    yield Speed(
        f"square root, {columns * nodes} x {members} members",
        timed(partial(local.square_root, gram)),
        "batched eigh",
        timed(partial(reference.square_root, gram)),
        operations=columns * nodes * members**3,
    )


ROWS: dict[str, Row] = {"filters": filters, "solves": solves}
