"""Simulated reports of a truth."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from firstguess.analysis.published import Selection
from firstguess.observing.observed import Observed
from firstguess_kernels import links, random
from firstguess_obsproc.grid import Grid

NOISE_STREAM = 200  # of the random numbers, apart from any method's


def observe(network: Observed, truth: Tensor, seed: int, relative: float = 0) -> Observed:
    """Reports with the network's noise, and further noise that is `relative` to each value."""
    exact = links.apply(network.link, network.operator(truth)[0])
    noise = random.normal(1, len(network), seed, NOISE_STREAM)[0]
    value = exact + noise * torch.hypot(network.error, relative * exact)
    return replace(network, value=value, error=torch.hypot(network.error, relative * value))


def stations(places: Tensor, grid: Grid, error: Tensor) -> Observed:
    """A network at places in the flattened state, given each channel's error."""
    channel, row, column = torch.unravel_index(places, (len(error), *grid.shape))
    lat, lon = torch.tensor(grid.lat)[row].float(), torch.tensor(grid.lon)[column].float()
    return Observed(Selection(places), 0 * lat, error[channel], lat, lon, 0 * lat + 1e5)
