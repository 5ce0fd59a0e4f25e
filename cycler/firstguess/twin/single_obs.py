"""One temperature report at 850 hPa, 3 K from the background, against the scalar formulas."""

from __future__ import annotations

from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from firstguess.analysis.method import Analysis
from firstguess.config.cycle import CycleSettings, LatentSettings
from firstguess.core.errors import unknown
from firstguess.core.regrid import regrid
from firstguess.core.state import State
from firstguess.core.truth import load_truth
from firstguess.cycling.methods import load_method
from firstguess.forecast.model import DEFAULT_GRID
from firstguess.forecast.persistence import Persistence
from firstguess.latent import codec
from firstguess.latent.variational import Problem, Vae3dVar
from firstguess.observing import in_situ
from firstguess.observing.instrument import Operator
from firstguess.observing.observed import Observed
from firstguess.twin.maps import draw_maps
from firstguess.twin.options import Size
from firstguess_kernels import random
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.observations import Observations, Variable

METHODS = ("vae-3dvar", "latent-ensf", "ensf", "letkf")
SITES = {"Ljubljana": (46.1, 14.5), "Singapore": (1.3, 103.9)}
DEPARTURE, ERROR = 3.0, 1.0  # K
MEMBERS = {"quick": 3, "default": 64, "paper": 150}
ITERATIONS = {"quick": 16, "default": 120, "paper": 400}
MEMBER_STREAM = 203


def run(method: str, seed: int, size: Size) -> dict[str, Any]:
    """With the bundled autoencoder and its static covariance, on a simulated background."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    centre = regrid(load_truth()[0], DEFAULT_GRID)
    latent = LatentSettings(covariance="static", iterations=ITERATIONS[size.preset])
    settings = CycleSettings(method=method, latent=latent)
    analysis = load_method(settings, Persistence(centre.grid, centre.channels), map).members
    network = codec.load_autoencoder(None, centre.grid, centre.channels)
    problem = Vae3dVar(network, latent).problem(centre, network.variance.sqrt())
    members, start = size.members or MEMBERS[size.preset], perf_counter()
    sites, maps = {}, {}
    for name, place in SITES.items():
        sites[name], maps[name] = _analyse(analysis, problem, centre, place, members, seed)
    seconds, out = perf_counter() - start, size.out or Path("single-obs.png")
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
    analysis: Analysis,
    problem: Problem,
    centre: State,
    place: tuple[float, float],
    members: int,
    seed: int,
) -> tuple[dict[str, float], Tensor]:
    """The figures at the site, and maps (3, lat, lon): increment, spread, and its ratio."""
    lat, lon = place
    table = Observations.of(
        value=[0],
        time=0,
        station=["one"],
        lat=lat,
        lon=lon,
        pressure=85_000,
        variable=Variable.T,
        error=ERROR,
    )
    operator = in_situ.operator(table, centre.grid, centre.channels, None, "cpu")
    background = centre.with_values(_members(problem, operator, members, seed))
    before = operator(background.values)[:, 0]
    value, error, *position = torch.tensor([[before.mean() + DEPARTURE, ERROR, *place, 85_000]]).T
    result = analysis(background, Observed(operator, value, error, *position), seed)
    after, t850 = operator(result.values)[:, 0], (Channel("t", 850),)
    gain = float(before.var() / (before.var() + ERROR**2))
    figures = {
        "background_deviation": float(before.std()),
        "increment": float(after.mean() - before.mean()),
        "formula_increment": gain * DEPARTURE,
        "deviation": float(after.std()),
        "formula_deviation": gain**0.5 * ERROR,
    }
    old, new = background.select(t850), result.select(t850)
    spread = old.spread().values
    maps = [new.mean().values - old.mean().values, spread, new.spread().values / spread]
    return figures, torch.cat(maps)[:, 0]


def _members(problem: Problem, operator: Operator, count: int, seed: int) -> Tensor:
    """Draws from B whose deviation at the site has no sampling error, to first order."""
    control = torch.zeros_like(problem.origin, requires_grad=True)
    (slope,) = torch.autograd.grad(operator(problem.analyses(control)).sum(), control)
    slope = slope[0] / slope.norm()
    draws = random.normal(count, len(slope), seed, MEMBER_STREAM)
    draws -= draws.mean(0)
    along = draws @ slope
    return problem.analyses(draws.addr_(along / along.std() - along, slope))
