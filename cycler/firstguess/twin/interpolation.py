"""Optimal interpolation of each cycle's reports into the climate: the baseline with no model."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess_kernels.local.search import gaspari_cohn
from firstguess_obsproc.grid import Grid, cartesian


class OptimalInterpolation:
    """It learns from training states (sample, channel, lat, lon), and ignores the background.

    The covariance is the samples' own, tapered with `half_width_km`. On a global grid, a share
    `zonal` of it may take correlations that are averaged over longitude, which are less noisy.
    """

    def __init__(
        self, samples: Tensor, grid: Grid, places: Tensor, half_width_km: float, zonal: float = 0
    ) -> None:
        deviation, self.mean = torch.std_mean(samples.flatten(1), 0)
        anomalies = samples.flatten(1) - self.mean
        covariance = anomalies.T @ anomalies[:, places]
        if zonal:
            size = grid.lon.size
            waves = torch.fft.rfft((anomalies / deviation).nan_to_num().unflatten(1, (-1, size)))
            by_lag = torch.fft.irfft(torch.einsum("sak,sbk->abk", waves, waves.conj()), size) / size
            pooled = by_lag[:, places // size, (torch.arange(size)[:, None] - places) % size]
            covariance.lerp_(pooled.flatten(0, 1) * deviation.outer(deviation[places]), zonal)
        points = torch.tensor(cartesian(grid.lat[:, None], grid.lon)).view(-1, 3)
        km = torch.cdist(points, points[places % len(points)]).float()  # (point, observation)
        taper = torch.from_numpy(gaspari_cohn(km.numpy() / half_width_km)) / (len(samples) - 1)
        self.covariance = covariance.view(-1, *km.shape).mul_(taper).flatten(0, 1).double()  # B H'
        self.places, self.variance = places, deviation.square()

    def corrected(self, states: Tensor, y: Tensor, error: Tensor) -> Tensor:
        """The analyses of states (state, value), as if their errors had this covariance."""
        departures = (y - states[:, self.places]).T.double()
        weights = torch.cholesky_solve(departures, self._factor(error))
        return states + (self.covariance @ weights).T.float()

    def _factor(self, error: Tensor) -> Tensor:
        total = self.covariance[self.places] + error.diag() ** 2
        factor: Tensor = torch.linalg.cholesky(total)
        return factor

    def __call__(
        self, background: Tensor, y: Tensor, _: Tensor, error: Tensor, seed: int
    ) -> Tensor:
        mean, factor = self.corrected(self.mean[None], y, error), self._factor(error)
        whitened = torch.linalg.solve_triangular(factor, self.covariance.T, upper=False)
        deviation = (self.variance - whitened.square().sum(0)).clamp(min=0).sqrt()
        # The members are never forecast, so they need only carry this mean and this deviation.
        offsets = torch.linspace(-1, 1, len(background))[:, None]
        members: Tensor = mean + deviation * offsets / offsets.std()
        return members.float().view(background.shape)
