"""The twins' baseline against the textbook's formulas."""

import pytest
import torch

from firstguess.core.state import State
from firstguess.twin.experiment import START
from firstguess.twin.interpolation import OptimalInterpolation
from firstguess.twin.reports import observe, stations
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid, cartesian

GRID, CHANNELS = Grid.regular(30), parse_channels(["msl", "t2m"])


@pytest.mark.parametrize("length_km", [0, 3000])
def test_the_analysis_is_the_kalman_update_of_the_climate(length_km):
    torch.manual_seed(0)
    samples, places = 5 + torch.randn(30, 2, *GRID.shape), torch.tensor([14, 15, 40, 99, 130])
    observed = observe(stations(places, GRID, torch.tensor([0.5, 0.2])), samples[:1] + 1, 0)
    background = State(torch.randn(4, 2, *GRID.shape), GRID, CHANNELS, START)
    result = OptimalInterpolation(samples, GRID, places, 1e9, length_km)(background, observed, 0)

    mean, prior = samples.flatten(1).mean(0), samples.flatten(1).T.cov()
    if length_km:
        points = torch.tensor(cartesian(GRID.lat[:, None], GRID.lon)).view(-1, 3)
        bell = torch.exp(-0.5 * (torch.cdist(points, points) / length_km) ** 2).float()
        deviation = prior.diag().sqrt()
        prior = (prior + deviation.outer(deviation) * torch.block_diag(bell, bell)) / 2
    gain = prior[:, places] @ (prior[places][:, places] + observed.error.diag() ** 2).inverse()
    members = result.values.flatten(1)
    torch.testing.assert_close(members.mean(0), mean + gain @ (observed.value - mean[places]))
    torch.testing.assert_close(members.var(0), (prior - gain @ prior[places]).diag())
