"""Optimal interpolation of each cycle's reports into the climate: the baseline with no model."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess_kernels.local.search import gaspari_cohn
from firstguess_obsproc.grid import Grid, cartesian


class OptimalInterpolation:
    """It learns from training states (sample, channel, lat, lon), and ignores the background.

    The covariance is the samples' own, tapered with `half_width_km`. If `length_km` is not zero,
    half of it is instead a Gaussian of that length within each channel, which is less noisy.
    """

    def __init__(
        self, samples: Tensor, grid: Grid, places: Tensor, half_width_km: float, length_km: float
    ) -> None:
        deviation, mean = torch.std_mean(samples.flatten(2), 0)  # (channel, point)
        anomalies = samples.flatten(1) - mean.flatten()
        points = torch.tensor(cartesian(grid.lat[:, None], grid.lon)).view(-1, 3)
        km = torch.cdist(points, points[places % len(points)]).float()  # (point, observation)
        covariance = (anomalies.T @ anomalies[:, places]).view(-1, *km.shape) / (len(samples) - 1)
        covariance *= torch.from_numpy(gaspari_cohn(km.numpy() / half_width_km))
        if length_km:
            alike = torch.arange(len(mean))[:, None, None] == places // len(points)
            scale = deviation[..., None] * (alike * deviation.flatten()[places])
            covariance.lerp_(scale * torch.exp(-0.5 * (km / length_km) ** 2), 0.5)
        self.mean, self.variance = mean.flatten().double(), deviation.flatten().square()
        self.places, self.covariance = places, covariance.flatten(0, 1).double()  # B H'

    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        factor = torch.linalg.cholesky(self.covariance[self.places] + observed.error.diag() ** 2)
        whitened = torch.linalg.solve_triangular(factor, self.covariance.T, upper=False)
        departure = (observed.value - self.mean[self.places])[:, None]
        mean = self.mean + self.covariance @ torch.cholesky_solve(departure, factor)[:, 0]
        deviation = (self.variance - whitened.square().sum(0)).clamp(min=0).sqrt()
        # The members are never forecast, so they need only carry this mean and this deviation.
        offsets = torch.linspace(-1, 1, background.members)[:, None]
        members = mean + deviation * offsets / offsets.std()
        return background.with_values(members.float().view_as(background.values))
