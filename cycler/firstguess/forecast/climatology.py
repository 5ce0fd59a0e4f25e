"""The simulated atmosphere's climate: a first guess for when there is none."""

from __future__ import annotations

from datetime import datetime
from functools import lru_cache

from torch import Tensor

from firstguess.core.bundle import DATA, read_bundle, unpack
from firstguess.core.regrid import regrid
from firstguess.core.state import State
from firstguess.forecast.daily import daily_cycle
from firstguess.forecast.seasons import in_season
from firstguess_kernels.backend import Device
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

CLIMATOLOGY = DATA / "climatology.safetensors"


def climatology(
    time: datetime, grid: Grid, channels: Channels, *, daily: bool = True, device: Device = "cpu"
) -> State:
    """One member: the mean, the annual cycle and, if wanted, the daily cycle."""
    harmonics, its_grid = _bundled(channels, device)
    values = in_season(harmonics, time)
    if daily:
        values += daily_cycle(time, its_grid, channels, device).permute(2, 0, 1)
    for field, channel in zip(values, channels, strict=True):
        if channel.variable == "q":
            field.clamp_(min=0)
    return regrid(State(values[None], its_grid, channels, time), grid)


@lru_cache(maxsize=8)
def _bundled(channels: Channels, device: Device) -> tuple[Tensor, Grid]:
    """The annual harmonics (3, channel, lat, lon), and their grid."""
    bundle = read_bundle(CLIMATOLOGY, "climatology")
    if missing := [channel.name for channel in channels if channel not in bundle.channels]:
        raise InputError(
            f"the bundled climatology lacks {', '.join(missing)}: "
            "give a file with --first-guess or --cold-start"
        )
    index = [bundle.channels.index(channel) for channel in channels]
    return unpack(bundle.tensors)[:, index].to(device), bundle.grid
