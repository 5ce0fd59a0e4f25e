"""Training a forecast model: what it is shown, what it is scored on, and its statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import torch
from torch import Tensor, nn

from firstguess.config.training import Stage, TrainSettings
from firstguess.forecast.learned import WEIGHTS, design_of, read_network
from firstguess.forecast.network import Network, Shape
from firstguess.forecast.seasons import fit_harmonics
from firstguess.training.analyses import Reanalysis
from firstguess.training.dataset import Dataset, area_mean, evenly
from firstguess.training.loop import ProcessGroup
from firstguess.training.noise import Noise
from firstguess.training.plan import Phase, Plan, Scores
from firstguess_obsproc.errors import InputError

# The share of the noise that the target keeps after each step. With none, the network would learn
# to erase whatever its archive lacks, such as a real tropopause; with all, errors would pile up.
_MEMORY = 0.85
_POLAR_WEIGHT = 0.4  # added to the area of each row, whose mean is one
_SCORED = 128  # held-out forecasts, at the most
_THIN_AIR_HPA = 300  # Above this level a channel's weight falls with its pressure.


def plan(data: Dataset, settings: TrainSettings, group: ProcessGroup) -> Plan:
    data.starts(leads(data)[-1], held_out=True)  # Fail now, not after the training.
    shape = Shape(**settings.network.model_dump())
    network = Network(data.grid, data.channels, data.step, shape).to(group.device)
    batches = _Sampler(data, network, settings, group)
    phase = Phase(_RolloutLoss(network, settings), batches, None, lambda: measure(network, data))
    design = {"step_hours": settings.step_hours, "shape": shape.model_dump()}
    return Plan(network, design, [phase], lambda: score(network, data))


def tuning_plan(data: Reanalysis, settings: TrainSettings, group: ProcessGroup) -> Plan:
    """The network goes on from its weights, and keeps its statistics."""
    data.starts(leads(data)[-1], held_out=True)
    old = read_network(data.weights or WEIGHTS)
    network = Network(old.grid, old.channels, old.step, old.shape).to(group.device)
    network.load_state_dict(old.state_dict())
    phase = Phase(_RolloutLoss(network, settings), _Sampler(data, network, settings, group))
    return Plan(network, design_of(data.weights), [phase], lambda: score(network, data))


@dataclass(frozen=True)
class Rollouts:
    starts: Sequence[datetime]
    states: list[Tensor]  # the input and each target: (batch, lat, lon, channel)


class _Sampler:
    """Every start comes once in an epoch, whatever the number of processes."""

    def __init__(
        self, data: Dataset, network: Network, settings: TrainSettings, group: ProcessGroup
    ):
        self._data, self._network, self._settings, self._group = data, network, settings, group
        self._starts = {stage.rollout: data.starts(stage.rollout) for stage in settings.stages}
        self._noise = Noise(data.grid, data.channels)
        # Analyses are least accurate at the ground and in moisture, so those get more noise.
        # The sponge's levels get none, because the layers never see them.
        moist = network.change.new_tensor([channel.variable == "q" for channel in data.channels])
        self._scale = (2 - network.is_advected + moist) * (1 - network.is_sponge)
        # Zonal waves must vanish toward a pole, which is one point.
        circles = torch.tensor(data.grid.lat).to(moist).deg2rad().cos()
        self._scale = self._scale * (4 * circles).clamp(0, 1).view(-1, 1, 1)

    def __call__(self, update: int, stage: Stage) -> Rollouts:
        size, seed, pool = self._settings.batch, self._settings.seed, self._starts[stage.rollout]
        samples = range(update * size, (update + 1) * size)[self._group.rank :: self._group.size]
        starts = [
            pool[np.random.default_rng([seed, epoch]).permutation(len(pool))[place]]
            for epoch, place in (divmod(sample, len(pool)) for sample in samples)
        ]
        states = [run.to(self._group.device) for run in self._data.runs(starts, stage.rollout)]
        if self._settings.noise:
            for member, sample in enumerate(samples):
                self._disturb([state[member : member + 1] for state in states], sample)
        return Rollouts(starts, states)

    def _disturb(self, run: list[Tensor], sample: int) -> None:
        """Add noise to the input. Each target gets the same noise, moved by the wind and faded."""
        network, random = self._network, np.random.default_rng([self._settings.seed, sample, 1])
        size = random.uniform(0, 2 * self._settings.noise) * network.floored(network.spread)
        size = size * self._scale
        generator = torch.Generator().manual_seed(int(random.integers(2**63)))
        noise = network.poles.filter_(self._noise.draw(generator)[None].to(size) * size)
        memory = 1 - (1 - _MEMORY) * network.is_advected
        for state in run[:-1]:
            state += noise
            noise = network.advect(noise, network.shift(state)).mul_(memory)
        run[-1] += noise


class _RolloutLoss(nn.Module):
    """Area-weighted squared error over a rollout, in units of persistence's error in one step."""

    def __init__(self, network: Network, settings: TrainSettings) -> None:
        super().__init__()
        self.network, area = network, torch.tensor(network.grid.row_weights).to(network.change)
        # By area alone, the poles would count for too little to be learned.
        polar = (area + _POLAR_WEIGHT) / (1 + _POLAR_WEIGHT) / area
        self._polar = polar[:, None, None]
        weights = [
            settings.emphasis.get(c.variable, 1) * min((c.level or 1000) / _THIN_AIR_HPA, 1)
            for c in network.channels
        ]
        if not sum(weights):
            raise InputError("emphasis gives every channel a weight of zero; raise one")
        self._shares = torch.tensor(weights).to(network.change) / sum(weights)

    def forward(self, batch: Rollouts) -> Tensor:
        state, losses = batch.states[0], []
        weights = self._shares / self.network.floored(self.network.change) ** 2
        for done, target in enumerate(batch.states[1:]):
            state = self.network(state, [t + done * self.network.step for t in batch.starts])
            with torch.autocast(state.device.type, enabled=False):
                error = area_mean((state - target).square() * self._polar, self.network.grid)
                losses.append((error @ weights).mean() / (done + 1))
        return torch.stack(losses).mean()


def measure(network: Network, data: Dataset) -> None:
    """Set the network's statistics from training times alone."""
    starts = evenly(data.starts(1), 256)
    profiles, eddies = [], torch.zeros(())
    spread = change = torch.zeros((), dtype=torch.float64)
    for start in starts:
        times = [start, start + data.step]
        before, after = network.daily(torch.cat(data.runs([start], 1)), times, -1)
        zonal = before.mean(1, keepdim=True)
        profiles.append((start, zonal))
        eddies = eddies + (before - zonal)
        spread = spread + area_mean((before - zonal).square(), data.grid)
        change = change + area_mean((after - before).square(), data.grid)
    network.profile.copy_(fit_harmonics(profiles))
    network.stationary.copy_(eddies / len(starts))
    network.spread.copy_((spread / len(starts)).sqrt())
    network.change.copy_((change / len(starts)).sqrt())


def leads(data: Dataset) -> list[int]:
    """One step and a day, in steps."""
    return sorted({1, timedelta(days=1) // data.step})


@torch.no_grad()
def score(network: Network, data: Dataset) -> Scores:
    """Area-weighted root mean square errors on held-out times in SI units, by lead and channel."""
    steps = leads(data)
    starts = evenly(data.starts(steps[-1], held_out=True), _SCORED)
    squares = torch.zeros(steps[-1], 2, len(data.channels))
    for start in starts:
        first, *targets = (run.to(network.change) for run in data.runs([start], steps[-1]))
        state = first
        for done, target in enumerate(targets):
            state = network(state, [start + done * data.step])
            errors = torch.cat([state, first]) - target
            squares[done] += area_mean(errors.square(), data.grid).cpu()
    rmse = (squares / len(starts)).sqrt().mT.tolist()
    return {
        f"{step * data.step // timedelta(hours=1)} h": {
            channel.name: {"model": model, "persistence": persistence}
            for channel, (model, persistence) in zip(data.channels, rmse[step - 1], strict=True)
        }
        for step in steps
    }
