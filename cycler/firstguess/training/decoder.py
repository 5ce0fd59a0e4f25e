"""Training the decoder of forecast errors, by the likelihood of errors at scattered points.

Their covariance is the decoder's plus a static one that is learned beside it. So the decoder gains
only by what depends on the background, which is what it has to add to an analysis.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

import numpy as np
import torch
from torch import Tensor, nn

from firstguess.config.training import Stage, TrainSettings
from firstguess.latent.decoder import Decoder, features
from firstguess.latent.gridding import cells
from firstguess.training.analyses import Analyses
from firstguess.training.dataset import Dataset, evenly
from firstguess.training.latent_data import forecast_of, model_for, room_for
from firstguess.training.loop import ProcessGroup
from firstguess.training.plan import Phase, Plan, Scores, generator_for
from firstguess_obsproc.grid import EARTH_RADIUS_KM, cartesian

_PATCHES, _POINTS, _CHANNELS = 24, 16, 8  # of a sample; of a patch; at each of its points
_REACH = 9.0  # degrees: the deviation of a patch's points about its centre
_STATIC_KM = (250.0, 600.0, 1500.0)
_HELD_OUT = 24

# Features (feature, channel, point); the errors (patch, value); and for those values, their
# channels and their points on the grid.
Batch = tuple[Tensor, Tensor, Tensor, Tensor]


def plan(data: Dataset, settings: TrainSettings, group: ProcessGroup) -> Plan:
    shape, grid = settings.decoder, data.grid
    lead = max(timedelta(hours=shape.lead_hours) // data.step, 1)
    name, weights = shape.model, shape.weights
    if isinstance(data, Analyses):
        name, weights = "bundled", data.weights
    model = model_for(data, name, weights, settings.device)
    network = Decoder(grid, data.channels, shape.patterns).to(group.device)

    def samples(starts: Sequence[datetime], most: int) -> list[Tensor]:
        """Each is a forecast and its error: (2, channel, lat, lon)."""
        forecasts = (forecast_of(data, model, time, lead) for time in evenly(starts, most))
        pairs = ((f.values[0].cpu(), data.read(f.time).permute(2, 0, 1)) for f in forecasts)
        return [torch.stack([forecast, truth - forecast]) for forecast, truth in pairs]

    later = data.starts(lead + 1, held_out=True)
    room = room_for(settings, 2 * len(data.channels) * grid.lat.size * grid.lon.size)
    training, held_out = samples(data.starts(lead + 1), room), samples(later, _HELD_OUT)
    bias = _mean(sample[1] for sample in training)
    squares = _mean((sample[1] - bias).square().mean(2) for sample in training)
    deviation = (squares + 0.01 * squares.mean(1, keepdim=True) + 1e-30).sqrt()  # (channel, lat)
    objective = _Likelihood(network, deviation.to(group.device))

    def draw(sample: Tensor, generator: torch.Generator) -> Batch:
        point = _patches(network, generator)
        channel = torch.rand(*point.shape, len(data.channels), generator=generator).argsort()
        channel = channel[..., :_CHANNELS]
        inputs = features(sample[0], grid).flatten(2)[..., point.flatten()]
        error = (sample[1] - bias).flatten(1)[channel, point[..., None]]
        return inputs, error, channel, point

    def batch(update: int, stage: Stage) -> list[Batch]:
        generator = generator_for(settings.seed, update)
        chosen = torch.randint(len(training), (settings.batch,), generator=generator)
        shared = group.share(torch.stack([chosen, torch.arange(settings.batch)], 1)).tolist()
        return [draw(training[k], generator_for(settings.seed, update, n)) for k, n in shared]

    def measure() -> None:
        some = training[:: -(-len(training) // 8)]
        size = _mean(features(pair[0], grid).square().mean((2, 3)) for pair in some)
        network.size.copy_(size.sqrt().clamp(min=1e-20))
        network.unit.copy_(0.2 / (size / squares.mean(1)).nanmedian(1).values.sqrt())

    @torch.no_grad()
    def finish() -> Scores:
        drawn = [draw(sample, generator_for(number)) for number, sample in enumerate(held_out)]
        return {"negative log likelihood": {"of a value": float(objective(drawn))}}

    design = {"patterns": shape.patterns}
    return Plan(network, design, [Phase(objective, batch, None, measure)], finish)


def _mean(tensors: Iterable[Tensor]) -> Tensor:
    total = torch.zeros(())
    for count, tensor in enumerate(tensors, 1):
        total = total + (tensor - total) / count
    return total


def _patches(network: Decoder, generator: torch.Generator) -> Tensor:
    """Grid points (patch, point), scattered about centres that lie evenly on the sphere."""
    grid, centre = network.grid, torch.randn(_PATCHES, 1, 3, generator=generator)
    scatter = np.radians(_REACH) * torch.randn(_PATCHES, _POINTS, 3, generator=generator)
    x, y, z = (centre / centre.norm(dim=2, keepdim=True) + scatter).unbind(2)
    lat, lon = torch.rad2deg(torch.atan2(z, x.hypot(y))), torch.rad2deg(torch.atan2(y, x))
    return cells(grid, lat, lon)


class _Likelihood(nn.Module):
    def __init__(self, network: Decoder, deviation: Tensor) -> None:
        super().__init__()
        self.network, self._deviation, grid = network, deviation, network.grid
        count, like = len(network.channels), deviation
        roots = 0.5 * torch.eye(count).repeat(len(_STATIC_KM), 1, 1)
        self.static = nn.Parameter(roots.to(like) / 4)
        self.noise = nn.Parameter(like.new_zeros(count))
        self._place = torch.tensor(cartesian(grid.lat[:, None], grid.lon)).to(like).flatten(0, 1)
        self._height = torch.tensor(np.log([c.level or 1000 for c in network.channels])).to(like)

    def forward(self, batch: list[Batch]) -> Tensor:
        device = self._place.device
        return torch.stack([self._loss(*(x.to(device) for x in draw)) for draw in batch]).mean()

    def _loss(self, inputs: Tensor, error: Tensor, channel: Tensor, point: Tensor) -> Tensor:
        network, place = self.network, self._place[point]
        lat = torch.rad2deg(torch.asin((place[..., 2] / EARTH_RADIUS_KM).clamp(-1, 1)))
        deviation = self._deviation[channel, point[..., None] // network.grid.lon.size]
        number = torch.arange(point.numel(), device=point.device).view(*point.shape, 1)
        patterns = network(inputs, lat.flatten()).permute(1, 2, 0)[channel, number]
        patterns = (patterns / deviation[..., None]).flatten(1, 2)
        error, flat = (error / deviation).flatten(1), channel.flatten(1)

        def gaussian(length: Tensor | float) -> Tensor:
            """(patch, value, value)"""
            apart = (place[:, :, None] - place[:, None]).square().sum(3) / length**2
            near = torch.exp(-0.5 * apart.clamp(max=60))[:, :, None, :, None]
            count = channel.shape[2]
            return near.expand(-1, -1, count, -1, count).flatten(3).flatten(1, 2)

        length, depth = network.localisation
        rise = self._height[flat][:, :, None] - self._height[flat][:, None]
        vertical = torch.exp(-0.5 * (rise / depth) ** 2)
        covariance = (patterns @ patterns.mT) * gaussian(length) * vertical
        for factor, static_km in zip(4 * self.static, _STATIC_KM, strict=True):
            covariance = covariance + (factor[flat] @ factor[flat].mT) * gaussian(static_km)
        noise = 0.02 + 0.2 * torch.exp(4 * self.noise)
        root: Tensor = torch.linalg.cholesky((covariance + noise[flat].diag_embed()).float())
        white: Tensor = torch.linalg.solve_triangular(root, error[..., None], upper=False)
        return 0.5 * white.square().mean() + root.diagonal(dim1=1, dim2=2).log().mean()
