"""A flow across both poles, in closed form."""

import numpy as np

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import Fields
from support.gribs import TIME

CHANNELS = parse_channels(["v500", "t500", "u500"])


def over_the_poles(grid):
    """A rotation about the x axis, and a temperature that rises along that axis."""
    φ, λ = np.meshgrid(np.radians(grid.lat), np.radians(grid.lon), indexing="ij")
    values = [20 * np.sin(λ), 250 + 30 * np.cos(φ) * np.cos(λ), -20 * np.sin(φ) * np.cos(λ)]
    return Fields(np.array(values, np.float32), grid, CHANNELS, TIME)


def assert_right_poles(fields):
    λ = np.radians(fields.grid.lon)
    for row, sign in (0, 1), (-1, -1):
        v, t, u = fields.values[:, row]
        x, y = -u * np.sin(λ) - sign * v * np.cos(λ), u * np.cos(λ) - sign * v * np.sin(λ)
        assert max(np.ptp(x), np.ptp(y), np.ptp(t)) < 1e-4
        np.testing.assert_allclose([x[0], y[0], t[0]], [0, -20 * sign, 250], atol=0.1)
