"""The local filters against DAPPER's LETKF, and their solves against batched torch.

DAPPER needs an environment of its own. Name that environment's Python in DAPPER_PYTHON.
"""

from __future__ import annotations

import math
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from harness import DEVICE, Figure, Row, Speed, Work, scaling, timed
from torch import Tensor

from firstguess import Taper, update
from firstguess.twin.lorenz96 import Lorenz96
from firstguess_kernels import local
from firstguess_kernels.local import Neighbours, reference
from firstguess_kernels.score import links

DIMENSION, MEMBERS, HALF_WIDTH = 4000, 20, 7.3
TUNING = {"inflation": 1.04, "rotate": True}
SEEN = 25  # observations in reach of a point


def problem(dimension: int, link: str = "identity") -> tuple:
    """The first arguments of `update`, for Lorenz-96 with the spread of a filter that tracks it."""
    torch.manual_seed(0)
    truth = Lorenz96(0.05, 200)(torch.randn(1, dimension))
    members = truth + 0.3 * torch.randn(truth.shape) + 0.3 * torch.randn(MEMBERS, dimension)
    observe, error = (torch.arange(dimension), 1.0) if link == "identity" else (torch.atan, 0.05)
    value = links.apply(link, truth[0]) + error * torch.randn(dimension)
    return members.to(DEVICE), value.to(DEVICE), observe, error


def ring(dimension: int) -> Taper:
    return Taper(np.arange(dimension), np.arange(dimension), HALF_WIDTH, dimension)


def cached(method: str, dimension: int, link: str = "identity") -> Work:
    """One taper serves every call, as in any twin."""
    arguments = problem(dimension, link)
    return partial(update, *arguments, method, localisation=ring(dimension), **TUNING)


def uncached(method: str, dimension: int, link: str = "identity") -> Work:
    """A new taper searches for neighbours in every call."""
    arguments = problem(dimension, link)
    return lambda: update(*arguments, method, localisation=ring(dimension), **TUNING)


def dapper(members: Tensor, value: Tensor) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.npz")
        np.savez(path, members=members.cpu(), value=value.cpu(), half_width=HALF_WIDTH)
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
        members, value, *rest = problem(DIMENSION)
        theirs = dapper(members, value)
        whole, solves = theirs["seconds"]
        ours = update(members, value, *rest, "letkf", localisation=ring(DIMENSION))
        gap = np.abs(ours.cpu().numpy() - theirs["analysis"]).max()
        yield Figure("letkf, largest difference from DAPPER", f"{gap:.1e}", gap < 1e-3)
    # The least that a direct method needs: a Gram matrix and an inverse. A bend doubles it.
    once = DIMENSION * (SEEN * MEMBERS**2 + MEMBERS**3)
    for method, link, operations, target in (
        ("letkf", "identity", once, 60),
        ("ensf", "identity", once, 10),
        ("ensf", "arctan", 2 * once, 10),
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
        for seen, weight in zip(index, taper, strict=True):
            y = rows[seen] * weight.sqrt()[..., None]
            gram = torch.tensordot(near.blend, y.mT @ y, 1)
            factor = torch.linalg.cholesky(gram[:, :-1, :-1] + precision.diag())
            torch.cholesky_solve(gram[:, :-1, -1:], factor)

    work = partial(local.regress, rows, precision, near)
    operations = index.numel() * members**2 + columns * nodes * members**3 / 3
    case = f"regression, {columns * nodes} x {members} members"
    yield Speed(case, timed(work), "batched torch", timed(batched), operations=operations)
    shift, gram = work()
    yield Speed(
        f"square root, {columns * nodes} x {members} members",
        timed(lambda: local.shifted_root(gram.clone(), shift[:, :, 0])),
        "batched eigh",
        timed(lambda: reference.shifted_root(gram, shift[:, :, 0])),
        operations=columns * nodes * members**3,
    )


ROWS: dict[str, Row] = {"filters": filters, "solves": solves}
