from datetime import UTC, datetime

import torch

from firstguess.core.regrid import mend_poles
from firstguess.core.state import State
from firstguess_obsproc import poles
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid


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
