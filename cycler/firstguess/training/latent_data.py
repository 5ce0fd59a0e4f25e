"""An archive as the latent networks learn it: states, forecast errors, or short runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import torch
from torch import Tensor

from firstguess.config.training import TrainSettings
from firstguess.core.state import State
from firstguess.forecast.inputs import input_times
from firstguess.forecast.model import Model
from firstguess.forecast.registry import load_model
from firstguess.forecast.transport import Resampler
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.ldnet import Ldnet
from firstguess.training import autoencoder, ldnet
from firstguess.training.dataset import Dataset, evenly
from firstguess.training.loop import ProcessGroup
from firstguess.training.networks import fixed_network
from firstguess.training.plan import Plan
from firstguess_obsproc.errors import InputError

_HELD_OUT = 128  # samples that are scored
_PARAMETER_DEVIATION = 0.5  # of a run's first principal component


def autoencoder_plan(data: Dataset, settings: TrainSettings, group: ProcessGroup) -> Plan:
    shape = settings.autoencoder
    lead, rest = divmod(shape.lead_hours, settings.step_hours)
    if rest or not lead:
        raise InputError(f"autoencoder.lead_hours must be a multiple of {settings.step_hours}")
    network = Autoencoder(data.grid, data.channels, shape).to(group.device)
    inner = network.bands.grids[0]
    room = room_for(settings, network.mean.numel())

    def states(starts: Sequence[datetime], most: int) -> autoencoder.Samples:
        # Resample from the archive's own grid. Going through another would smooth them twice.
        resample, starts = Resampler(data.archive_grid, inner), evenly(starts, max(most // 2, 1))
        ends = [start + lead * data.step for start in starts]
        times, index = _numbered(list(zip(starts, ends, strict=True)))
        fields = _stacked(times, lambda time: resample(data.read(time, data.archive_grid)[None])[0])
        return autoencoder.Samples(fields, index)

    def errors(starts: Sequence[datetime], most: int) -> autoencoder.Samples:
        model = model_for(data, shape.model, shape.weights, settings.device)

        def miss(time: datetime) -> Tensor:
            forecast = forecast_of(data, model, time, lead)
            error = data.read(forecast.time) - forecast.values.permute(0, 2, 3, 1).cpu()
            return network.bands.inward(error)[0]

        fields = _stacked(evenly(starts, most), miss)
        return autoencoder.Samples(fields, torch.zeros(0, 2, dtype=torch.int64))

    # Forecast errors take one more step, in case the model needs two input times.
    samples, steps = (states, lead) if shape.learn == "states" else (errors, lead + 1)
    later = data.starts(steps, held_out=True)
    places = fixed_network(settings, data.grid, data.channels)
    training, held_out = samples(data.starts(steps), room), samples(later, _HELD_OUT)
    return autoencoder.plan(network, training, held_out, places, settings, group)


def model_for(data: Dataset, name: str, weights: Path | None, device: str) -> Model:
    model = load_model(name, weights, data.grid, data.channels, device)
    if model.history > 2:
        raise InputError(f"{name} starts from more than two times, which training cannot supply")
    if model.step != data.step:
        raise InputError(f"set step_hours to the model's {model.step / timedelta(hours=1):g}")
    return model


@torch.no_grad()
def forecast_of(data: Dataset, model: Model, time: datetime, steps: int) -> State:
    """It starts a step after `time`, in case the model needs two input times."""
    states = [
        State(data.read(t).permute(2, 0, 1)[None], data.grid, data.channels, t)
        for t in input_times(model, time + data.step)
    ]
    for _ in range(steps):
        states = [*states[1:], model(states).select(data.channels)]
    return states[-1]


def ldnet_plan(data: Dataset, settings: TrainSettings, group: ProcessGroup) -> Plan:
    shape, size = settings.ldnet, math.prod(data.grid.shape)
    places, points = fixed_network(settings, data.grid, data.channels), ldnet.sample_points(size)
    values = len(data.channels) * size
    network = Ldnet(data.grid, data.channels, shape, len(places), values).to(group.device)

    def windows(starts: Sequence[datetime], most: int) -> tuple[Tensor, Tensor]:
        """States (state, channel, point), and each run's indices into them. Runs may overlap."""
        if len(starts) + shape.steps > most:
            starts = evenly(starts, max(most // shape.steps, 1))
        times, index = _numbered([[t + k * data.step for k in range(shape.steps)] for t in starts])
        return _stacked(times, lambda time: data.read(time).flatten(0, 1).T), index

    def runs(fields: Tensor, index: Tensor) -> ldnet.Runs:
        parameters = network.parameters_of(fields[index[:, 0]].to(network.mean)).cpu()
        return ldnet.Runs(fields[..., points], fields.flatten(1)[:, places], index, parameters)

    room = room_for(settings, 2 * values)
    later = data.starts(shape.steps - 1, held_out=True)
    held_out = windows(later, min(_HELD_OUT * shape.steps, room))
    fields, index = windows(data.starts(shape.steps - 1), room)
    if len(index) <= shape.parameters:
        raise InputError(
            f"{data.name}: {len(index)} runs cannot give {shape.parameters} parameters; "
            "lower ldnet.parameters, raise cache_gb, or add data"
        )
    ldnet.measure(network, places, fields)
    _find_components(network, fields[index[:, 0]])
    return ldnet.plan(network, runs(fields, index), runs(*held_out), settings, group)


def _find_components(network: Ldnet, first: Tensor) -> None:
    standard = ((first - network.mean.cpu()[:, None]) / network.deviation.cpu()[:, None]).flatten(1)
    mean = standard.mean(0)
    _, size, axes = torch.svd_lowrank(standard - mean, network.shape.parameters, niter=4)
    axes *= _PARAMETER_DEVIATION * math.sqrt(len(first)) / size[0]
    network.components.copy_(axes)
    network.centre.copy_(mean @ axes)


def room_for(settings: TrainSettings, values: int) -> int:
    """Samples are held in memory, and a larger archive is thinned evenly to fit."""
    return max(int(settings.cache_gb * 1e9 / (4 * values)), 16)


def _numbered(groups: Sequence[Sequence[datetime]]) -> tuple[list[datetime], Tensor]:
    """The distinct times in order, and each group as indices into them."""
    times = sorted({time for group in groups for time in group})
    number = {time: k for k, time in enumerate(times)}
    return times, torch.tensor([[number[time] for time in group] for group in groups])


def _stacked(times: Sequence[datetime], sample: Callable[[datetime], Tensor]) -> Tensor:
    """Filled in place, because `torch.stack` would hold the samples twice."""
    first = sample(times[0])
    samples = first.new_empty(len(times), *first.shape)
    for room, time in zip(samples, times, strict=True):
        room.copy_(first if time == times[0] else sample(time))
    return samples
