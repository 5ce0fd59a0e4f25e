"""The simulated atmosphere's climate: a first guess for when there is none."""

from __future__ import annotations

from datetime import datetime
from functools import cache

import torch
from torch import Tensor

from firstguess.core.bundle import DATA, read_bundle, unpack
from firstguess.core.regrid import regrid
from firstguess.core.state import State
from firstguess.forecast.daily import daily_cycle
from firstguess.forecast.seasons import harmonics
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

CLIMATOLOGY = DATA / "climatology.safetensors"


def climatology(time: datetime, grid: Grid, channels: Channels, *, daily: bool = True) -> State:
    """One member: the mean, the annual cycle and, if wanted, the daily cycle."""
    waves, its_grid, its_channels = _bundled()
    if missing := [channel.name for channel in channels if channel not in its_channels]:
        raise InputError(
            f"the bundled climatology lacks {', '.join(missing)}: "
            "give a file with --first-guess or --cold-start"
        )
    values = torch.tensordot(harmonics(time), waves, 1)[None]
    if daily:
        values += daily_cycle(time, its_grid, its_channels).permute(2, 0, 1)
    for index, channel in enumerate(its_channels):
        if channel.variable == "q":
            values[:, index].clamp_(min=0)
    return regrid(State(values, its_grid, its_channels, time).select(channels), grid)


@cache
def _bundled() -> tuple[Tensor, Grid, Channels]:
    bundle = read_bundle(CLIMATOLOGY, "climatology")
    return unpack(bundle.tensors), bundle.grid, bundle.channels
