from datetime import UTC, datetime

import pytest
import torch

from firstguess.core.regrid import mend_poles, resample, resample_adjoint
from firstguess.core.state import State
from firstguess_obsproc import poles
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import regrid


def test_the_spread_of_a_state_larger_than_the_cache_is_torch_s_deviation():
    grid, channels = Grid.regular(1), parse_channels(["z500", "z850"])
    values = 5e4 + torch.randn(5, 2, *grid.shape, generator=torch.Generator().manual_seed(0))
    state = State(values, grid, channels, datetime(2000, 1, 1, tzinfo=UTC))
    expected = values.double().std(0, keepdim=True).float()
    torch.testing.assert_close(state.spread().values, expected, atol=2e-3, rtol=0)


def test_the_poles_are_mended_as_complex_arithmetic_does_it():
    grid, channels = (
        Grid.regular(15),
        parse_channels(["v500", "t500", "u500", "u850", "v10m", "u10m"]),
    )
    values = torch.randn(3, 6, *grid.shape, generator=torch.Generator().manual_seed(0))
    expected = values.numpy().copy()
    poles.mend_poles(expected, grid, channels)
    mend_poles(State(values, grid, channels, datetime(2000, 1, 1, tzinfo=UTC)))
    torch.testing.assert_close(values, torch.from_numpy(expected))
    assert not values[:, 1, [0, -1]].diff().any()


@pytest.mark.parametrize("spacings", [(1, 0.25), (0.25, 1), (5, 7.5)])
def test_resampling_in_blocks_is_scipy_s_and_has_its_adjoint(spacings):
    source, target = map(Grid.regular, spacings)
    x, y = (torch.rand(2, *grid.shape, dtype=torch.float64) for grid in (source, target))
    there = resample(x, source, target)
    torch.testing.assert_close(there, torch.from_numpy(regrid(x.numpy(), source, target)))
    torch.testing.assert_close((there * y).sum(), (resample_adjoint(y, source, target) * x).sum())
