"""Latent 4D-Var: the increment is made at the last analysis and forecast through the window."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta

import torch
from torch import Tensor

from firstguess.analysis.method import Sequential, Update
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.forecast.model import Model
from firstguess.latent.tangent import linearised
from firstguess.latent.variational import MEAN_RATE, Latent3dVar
from firstguess.observing.observed import Observed
from firstguess_obsproc.errors import InputError

_SHARE = 0.25  # of 3D-Var's iterations, since each runs the model forward and back


@dataclass(frozen=True)
class Latent4dVar(Sequential):
    """The members keep the spread of their 3D-Var analyses. A first cycle is plain 3D-Var."""

    first: Latent3dVar
    model: Model

    @torch.no_grad()
    def after(
        self, past: Restart | None, background: State, observed: Observed, seed: int
    ) -> Update:
        ensemble = self.first(background, observed, seed)
        if past is None or not len(observed):
            return Update(ensemble)
        channels, mean = self.first.network.channels, background.mean()
        starts = [state.mean().select(channels) for state in past.ensemble]
        starts = [state.with_values(state.values.to(mean.values)) for state in starts]
        members = past.ensemble[-1].select(channels)  # B is that of the window's start.
        members = members.with_values(members.values.to(mean.values))
        problem = self.first.problem(starts[-1], self.first.deviation(members))
        points = linearised(observed, mean, channels)
        hours = (
            torch.zeros_like(observed.error) if observed.hours is None else observed.hours.round()
        )
        slots = {}
        for hour in hours.unique().tolist():
            own = points[hours == hour]
            slots[background.time + timedelta(hours=hour)] = own.cost(own.departure)
        last = max(background.time, *slots)
        reference = self._trajectory(starts, starts[-1].values, last)

        def increments(start: Tensor) -> list[Tensor]:
            path = self._trajectory(starts, start, last)
            return [state - before for state, before in zip(path, reference, strict=True)]

        def at(path: list[Tensor], time: datetime) -> Tensor:
            """Linear between the model's steps, as the departures' own trajectory is."""
            step, rest = divmod((time - starts[-1].time) / self.model.step, 1)
            return path[int(step)].lerp(path[int(step) + 1], rest) if rest else path[int(step)]

        def cost(decoded: Tensor) -> Tensor:
            path = increments(decoded + problem.offset)
            return torch.stack([term(at(path, time)) for time, term in slots.items()]).sum(0)

        steps = max(round(_SHARE * self.first.settings.iterations), 1)
        control = problem.minimise([cost], torch.zeros_like(problem.deviation), steps, MEAN_RATE)
        change = at(increments(problem.analyses(control)), background.time)
        change = starts[-1].with_values(change).select(background.channels).values
        ensemble.values.add_(mean.values + change - ensemble.mean().values)
        return Update(ensemble)

    def _trajectory(self, starts: list[State], start: Tensor, last: datetime) -> list[Tensor]:
        """From `start` in place of the latest state. Earlier input times take the same change."""
        change = start - starts[-1].values
        states, path = [state.with_values(state.values + change) for state in starts], [start]
        while states[-1].time < last:
            states = [*states[1:], self.model(states).select(states[-1].channels)]
            path.append(states[-1].values)
            if start.requires_grad and not path[-1].requires_grad:
                raise InputError(
                    "latent-4dvar needs a model that PyTorch can differentiate: "
                    "set ensemble.model to bundled, or use latent-3dvar"
                )
        return path
