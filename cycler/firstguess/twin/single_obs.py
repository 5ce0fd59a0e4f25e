"""One temperature report at 850 hPa, 3 K from the background, against the scalar formulas."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firstguess import Channel, State, Taper, update
from firstguess.config.cycle import AnalysisSettings, LatentSettings
from firstguess.core.regrid import regrid
from firstguess.core.truth import load_truth
from firstguess.forecast.model import DEFAULT_GRID
from firstguess.latent.codec import Codec, load_autoencoder
from firstguess.latent.variational import ControlTransform
from firstguess.twin.maps import draw_maps
from firstguess.twin.options import Options
from firstguess_kernels import random

METHODS = ("vae-3dvar", "latent-ensf", "ensf", "letkf")
SITES = {"Ljubljana": (46.1, 14.5), "Singapore": (1.3, 103.9)}
DEPARTURE, ERROR = 3.0, 1.0  # K
MEMBERS = {"quick": 3, "default": 64, "paper": 150}
ITERATIONS = {"quick": 16, "default": 120, "paper": 400}
MEMBER_STREAM = 203


def run(twin: str, method: str, seed: int, options: Options) -> dict[str, Any]:
    """With the bundled autoencoder and its static covariance, on a simulated background."""
    centre = regrid(load_truth()[0], DEFAULT_GRID)
    network = load_autoencoder(None, centre.grid, centre.channels)
    centre, codec = centre.select(network.channels), Codec.of(network)
    prior = ControlTransform.about(centre.values, codec, network.variance.sqrt(), LatentSettings())
    members, start = options.members or MEMBERS[options.preset], perf_counter()
    sites, maps = {}, {}
    for name, place in SITES.items():
        keys: dict[str, Any] = {"network": network}
        if method == "vae-3dvar":
            keys |= {"covariance": "static", "iterations": ITERATIONS[options.preset]}
        elif method != "latent-ensf":
            keys = {"localisation": Taper(centre.grid, [place], AnalysisSettings().horizontal_km)}
        sites[name], maps[name] = _analyse(method, keys, prior, centre, place, members, seed)
    seconds, out = perf_counter() - start, options.out or Path("single-obs.png")
    draw_maps(out, centre.grid, {name: (SITES[name], maps[name]) for name in SITES})
    misses = [
        site[key] / site[f"formula_{key}"] - 1
        for site in sites.values()
        for key in ("increment", "deviation")
    ]
    return {
        "dimension": centre.values.numel(),
        "members": members,
        "cycles": 1,
        "rmse": float(torch.tensor(misses).square().mean().sqrt()),
        "spread": sum(site["deviation"] for site in sites.values()) / len(sites),
        "seconds": seconds,
        "sites": sites,
        "maps": str(out),
    }


def _analyse(
    method: str,
    keys: dict[str, Any],
    prior: ControlTransform,
    centre: State,
    place: tuple[float, float],
    members: int,
    seed: int,
) -> tuple[dict[str, float], Tensor]:
    """The figures at the site, and maps (3, lat, lon): increment, spread, and its ratio."""
    t850, (rows, columns) = centre.channels.index(Channel("t", 850)), centre.grid.shape
    row, column = (float(x[0]) for x in centre.grid.position(*np.array([place]).T))
    nearest = [(t850 * rows + round(row)) * columns + round(column)]
    if on_a_point := method == "latent-ensf":  # Its encoder takes only grid values.
        row, column = round(row), round(column)
    down, across = (
        (1.0 - (torch.arange(count) - at).abs()).relu()
        for count, at in ((rows, row), (columns, column))
    )

    def observe(states: Tensor) -> Tensor:
        return (states[:, t850] @ across @ down)[:, None]

    background = _members(prior, observe, members, seed)
    before = observe(background)[:, 0]
    y = before.mean(0, keepdim=True) + DEPARTURE
    analysis = update(
        background, y, nearest if on_a_point else observe, ERROR, method, seed, **keys
    )
    after = observe(analysis)[:, 0]
    gain = float(before.var() / (before.var() + ERROR**2))
    figures = {
        "background_deviation": float(before.std()),
        "increment": float(after.mean() - before.mean()),
        "formula_increment": gain * DEPARTURE,
        "deviation": float(after.std()),
        "formula_deviation": gain**0.5 * ERROR,
    }
    old, new = background[:, t850], analysis[:, t850]
    return figures, torch.stack([(new - old).mean(0), old.std(0), new.std(0) / old.std(0)])


def _members(
    prior: ControlTransform, observe: Callable[[Tensor], Tensor], count: int, seed: int
) -> Tensor:
    """Draws from B whose deviation at the site has no sampling error, to first order."""
    control = torch.zeros_like(prior.origin, requires_grad=True)
    (slope,) = torch.autograd.grad(observe(prior.analyses(control)).sum(), control)
    slope = slope[0] / slope.norm()
    draws = random.normal(count, len(slope), seed, MEMBER_STREAM)
    draws -= draws.mean(0)
    along = draws @ slope
    return prior.analyses(draws.addr_(along / along.std() - along, slope))
