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
from firstguess.analysis.method import Analysis
from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess.twin.lorenz96 import linear
from firstguess.twin.methods import Tuning
from firstguess_kernels import links, local
from firstguess_kernels.local import Neighbours, reference
from firstguess_obsproc.grid import EARTH_RADIUS_KM

DIMENSION, MEMBERS, HALF_WIDTH = 4000, 20, 7.3
TUNING = Tuning(HALF_WIDTH, 1.04, rotate=True)
SEEN = 25  # observations in reach of a point


def problem(dimension: int, link: str = "identity") -> tuple[State, Observed]:
    """A Lorenz-96 state, with the spread of a filter that is tracking it."""
    torch.manual_seed(0)
    experiment = linear(dimension, MEMBERS, 1, 0)
    truth = replace(experiment.model, substeps=200)(list(experiment.truths)).values
    members = truth + 0.3 * torch.randn(truth.shape) + 0.3 * torch.randn(MEMBERS, 1, 1, dimension)
    error = torch.full((dimension,), 1.0 if link == "identity" else 0.05)
    value = links.apply(link, truth.flatten()) + error * torch.randn(dimension)
    observed = replace(
        experiment.network, value=value.to(DEVICE), error=error.to(DEVICE), link=link
    )
    return experiment.ensemble.with_values(members.to(DEVICE)), observed


def on_ring(method: str, dimension: int, tuning: Tuning = TUNING) -> Analysis:
    return tuning.filter(method, unit_km=2 * math.pi * EARTH_RADIUS_KM / dimension)


def cached(method: str, dimension: int, link: str = "identity") -> Work:
    """A filter keeps the neighbours of a network that has come twice, as in any twin."""
    work = partial(on_ring(method, dimension), *problem(dimension, link), 0)
    work()
    return work


def uncached(method: str, dimension: int, link: str = "identity") -> Work:
    """A new filter lays its tiles and searches for neighbours in every call."""
    background, observed = problem(dimension, link)
    return lambda: on_ring(method, dimension)(background, observed, 0)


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
        theirs = dapper(background, observed)
        whole, solves = theirs["seconds"]
        ours = on_ring("letkf", DIMENSION, Tuning(HALF_WIDTH, 1))(background, observed, 0)
        gap = np.abs(ours.values.flatten(1).cpu().numpy() - theirs["analysis"]).max()
        yield Figure("letkf, largest difference from DAPPER", f"{gap:.1e}", gap < 1e-3)
    # The least that a direct method needs: a Gram matrix and an inverse, or each report's flow.
    once = DIMENSION * (SEEN * MEMBERS**2 + MEMBERS**3)
    stepped = DIMENSION * SEEN * MEMBERS * (6 * MEMBERS + 40 * Ensf.steps)
    for method, link, operations, target in (
        ("letkf", "identity", once, 60),
        ("ensf", "identity", once, 10),
        ("ensf", "arctan", stepped, 10),
    ):
        speed = partial(Speed, operations=operations)
        searching, reusing = (timed(work(method, DIMENSION, link)) for work in (uncached, cached))
        case = f"{method}, {link}, {MEMBERS} x {DIMENSION:,}"
        yield speed(f"{case}: both search", searching, "DAPPER", whole, target)
        yield speed("  neither searches", reusing, "DAPPER", solves)
    yield scaling("letkf", lambda times: cached("letkf", times * DIMENSION))
    yield scaling("ensf, arctan", lambda times: cached("ensf", times * DIMENSION, "arctan"))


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
