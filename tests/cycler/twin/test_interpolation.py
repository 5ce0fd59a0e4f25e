"""The twins' baseline against the textbook's formulas."""

import pytest
import torch

from firstguess.twin.interpolation import OptimalInterpolation
from firstguess_obsproc.grid import Grid

GRID = Grid.regular(30)


@pytest.mark.parametrize("zonal", [0, 0.7])
def test_the_analysis_is_the_kalman_update_of_the_climate(zonal):
    torch.manual_seed(0)
    samples, places = 5 + torch.randn(30, 2, *GRID.shape), torch.tensor([14, 15, 40, 99, 130])
    y, error = samples[0].take(places) + 1, torch.tensor([0.5, 0.5, 0.5, 0.2, 0.2])
    background = torch.randn(4, 2, *GRID.shape)
    result = OptimalInterpolation(samples, GRID, places, 1e9, zonal)(
        background, y, places, error, 0
    )

    mean, prior = samples.flatten(1).mean(0), samples.flatten(1).T.cov()
    if zonal:
        deviation = samples.std(0)
        standard = (samples - samples.mean(0)) / deviation
        turned = [standard.roll(k, -1) * deviation for k in range(GRID.lon.size)]
        prior = prior.lerp(torch.stack([x.flatten(1).T.cov() for x in turned]).mean(0), zonal)
    gain = prior[:, places] @ (prior[places][:, places] + error.diag() ** 2).inverse()
    members = result.flatten(1)
    torch.testing.assert_close(members.mean(0), mean + gain @ (y - mean[places]))
    torch.testing.assert_close(members.var(0), (prior - gain @ prior[places]).diag())
