import numpy as np
import pytest
import torch

from firstguess.core.spectral import RADIUS, Harmonics
from firstguess_obsproc.grid import Grid

GAUSSIAN = Grid(
    np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))[::-1], np.arange(64) * 5.625
)


@pytest.mark.parametrize("grid", [Grid.regular(5), GAUSSIAN])
def test_a_known_flow_gives_its_vorticity_divergence_and_gradient(grid):
    """Solid rotation about a tilted axis, plus the gradient of cos²φ sin 2λ."""
    φ, λ = np.radians(grid.lat)[:, None], np.radians(grid.lon)
    potential = np.cos(φ) ** 2 * np.sin(2 * λ)
    gradient = 2 * np.cos(φ) * np.cos(2 * λ), -np.sin(2 * φ) * np.sin(2 * λ)
    u, v = np.sin(φ) * np.cos(λ) + gradient[0], -np.sin(λ) + gradient[1]
    sphere = Harmonics(grid, 21, torch.device("cpu"))

    ζ, δ = sphere.vorticity_and_divergence(torch.tensor(u).float(), torch.tensor(v).float())
    found = RADIUS * sphere.synthesise(torch.stack([ζ, δ]))
    np.testing.assert_allclose(found, [-2 * np.cos(φ) * np.cos(λ), -6 * potential], atol=1e-3)
    np.testing.assert_allclose(torch.stack(sphere.wind(ζ, δ)), [u, v], atol=1e-4)
    slopes = sphere.gradient(sphere.analyse(torch.tensor(potential).float()))
    np.testing.assert_allclose(RADIUS * torch.stack(slopes), gradient, atol=1e-3)
