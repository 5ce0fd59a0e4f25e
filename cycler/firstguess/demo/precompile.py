"""Compile the kernels of the members' filter and of the forecast into the cache on disk.

A run needs them last, so a second process can have them ready while the first compiles the rest.
"""

from __future__ import annotations

from datetime import UTC, datetime

import torch

from firstguess.analysis.ensf import Ensf
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.published import Selection
from firstguess.core.state import State
from firstguess.forecast.climatology import climatology
from firstguess.forecast.registry import load_model
from firstguess.observing.observed import Observed
from firstguess_obsproc.channels import DEFAULT_CHANNELS, parse_channels
from firstguess_obsproc.grid import Grid

if __name__ == "__main__":
    torch.set_num_threads(1)
    grid, time = Grid.regular(45), datetime(2000, 1, 1, tzinfo=UTC)
    members = State(torch.randn(4, 2, *grid.shape), grid, parse_channels(["t500", "t850"]), time)
    ones, weight = torch.ones(4), torch.tensor([1, 1, 0.1, 0.1])
    observed = Observed(
        Selection(torch.arange(4)), ones, ones, ones, ones, ones * 5e4, weight=weight
    )
    Ensf(Localisation(5000, 1))(members, observed, 0)
    grid = Grid.regular(3.75)  # the demo's
    load_model("bundled", None, grid, DEFAULT_CHANNELS, "cpu")(
        [climatology(time, grid, DEFAULT_CHANNELS)]
    )
