"""Members for a model whose channels are not the bundled model's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.forecast.inputs import check_inputs
from firstguess.forecast.model import Model
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid

_BAND = 15.0  # degrees: the Gaussian width over which rows of latitude pool their samples
_RIDGE = 0.05  # added to the diagonal of the predictors' correlations


@dataclass(frozen=True)
class Surrogate:
    """The leader forecasts the channels that it has, and the others follow by regression.

    Only the members' departures from their mean matter, since the control replaces that mean.
    """

    leader: Model
    channels: Channels

    @property
    def grid(self) -> Grid:
        return self.leader.grid

    @property
    def step(self) -> timedelta:
        return self.leader.step

    @property
    def history(self) -> int:
        return self.leader.history

    @property
    def followers(self) -> Channels:
        return tuple(c for c in self.channels if c not in self.leader.channels)

    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        led = self.leader([state.select(self.leader.channels) for state in states])
        return self.follow(states[-1], led)

    def follow(self, start: State, led: State) -> State:
        """All channels, from the whole ensemble at the start and the leader's forecast of it."""
        x, y = start.select(led.channels).values, start.select(self.followers).values
        slopes = _regression(_anomalies(x).detach(), _anomalies(y).detach(), self.grid)
        y = y + torch.einsum("rxy,mxrc->myrc", slopes, _anomalies(led.values - x))
        both = replace(
            led, values=torch.cat([led.values, y], 1), channels=led.channels + self.followers
        )
        return both.select(self.channels)


def _anomalies(values: Tensor) -> Tensor:
    return values - values.mean(0)


def _regression(x: Tensor, y: Tensor, grid: Grid) -> Tensor:
    """Slopes (lat, predictor, follower) of anomalies (member, channel, lat, lon) at one point."""
    near = np.exp(-0.5 * ((grid.lat[:, None] - grid.lat) / _BAND) ** 2) * grid.row_weights
    pool = torch.tensor(near).to(x.device)
    xx, xy = (
        torch.tensordot(pool, torch.einsum("mxrc,myrc->rxy", x, other).double(), 1)
        for other in (x, y)
    )
    scale = xx.diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-30)[..., None]
    correlation = xx / scale / scale.mT + _RIDGE * torch.eye(x.shape[1], device=x.device)
    slopes: Tensor = torch.linalg.solve(correlation, xy / scale) / scale
    return slopes.float()
