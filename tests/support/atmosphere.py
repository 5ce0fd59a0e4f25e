"""A smooth, plausible atmosphere and reports of it, for tests of the cycle."""

from datetime import UTC, datetime

import numpy as np
import torch

from firstguess.core.state import State
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.thermo import R_DRY

NOON = datetime(2020, 1, 1, 12, tzinfo=UTC)
ISOTHERMAL_K = 260.0


def resting(names, degrees=10, time=NOON):
    """Isothermal air at rest, with 1000 hPa at sea level, so every operator has a closed form."""
    grid, channels = Grid.regular(degrees), parse_channels(names.split())
    constants = {"t": ISOTHERMAL_K, "t2m": ISOTHERMAL_K, "msl": 1e5, "q": 1e-3}
    column = [
        R_DRY * ISOTHERMAL_K * np.log(1000 / c.level)
        if c.variable == "z"
        else constants.get(c.variable, 0)
        for c in channels
    ]
    values = torch.tensor(column, dtype=torch.float32)[None, :, None, None]
    return State(values.expand(-1, -1, *grid.shape).clone(), grid, channels, time)


def reports(variable, value, time=NOON, **columns):
    """Reports from distinct stations; at 500 hPa, 40N 0E and with an error of 1 unless told."""
    size = np.broadcast(variable, value, *columns.values()).size
    defaults = {"lat": 40, "lon": 0, "pressure": 50_000, "error": 1}
    defaults["station"] = [f"S{number}" for number in range(size)]
    if isinstance(time, datetime):
        time = np.datetime64(int(time.timestamp()), "s")
    value = np.broadcast_to(value, size)
    return Observations.of(variable=variable, value=value, time=time, **defaults | columns)
