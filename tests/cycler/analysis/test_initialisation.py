from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import torch

from firstguess.analysis.initialisation import initialised
from firstguess.core.spectral import RADIUS
from firstguess.core.terrain import Terrain
from firstguess.forecast.daily import tide
from firstguess_obsproc.channels import LEVELS
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import POLAR_CORIOLIS, R_DRY
from support.atmosphere import ISOTHERMAL_K, NOON, resting
from support.second_device import any_device

NAMES = " ".join(f"{variable}{level}" for variable in "ztuv" for level in LEVELS) + " msl"
GRID = Grid.regular(3)
SEA = Terrain(GRID, *np.zeros((2, *GRID.shape), np.float32))
φ, λ = np.radians(GRID.lat)[:, None], np.radians(GRID.lon)


def atmosphere(**changes):
    """Isothermal, with the tide, and with the same changes on every level."""
    state = resting(NAMES, 3)
    changes["z"] = changes.get("z", 0) + tide(NOON, GRID) / 1.22
    for name, change in changes.items():
        part(state, name)[:] += change
    return state


def part(state, name):
    first = "ztuv".index(name) * len(LEVELS)
    return state.values[0, first : first + len(LEVELS)].numpy()


def rms(field):
    return np.sqrt(np.average(np.square(field).mean(-1), -1, GRID.row_weights).mean())


def haurwitz_wave(r=4, ω=7.848e-6):
    """In exact nonlinear balance (Williamson et al. 1992, case 6), with winds of 100 m/s."""
    cos, sin, Ω = np.cos(φ), np.sin(φ), POLAR_CORIOLIS / 2
    u = RADIUS * ω * (cos + cos ** (r - 1) * (r * sin**2 - cos**2) * np.cos(r * λ))
    v = -RADIUS * ω * r * cos ** (r - 1) * sin * np.sin(r * λ)
    a = ω / 2 * (2 * Ω + ω) * cos**2 + ω**2 / 4 * cos ** (2 * r - 2) * (
        (r + 1) * cos**4 + (2 * r**2 - r - 2) * cos**2 - 2 * r**2
    )
    b = 2 * (Ω + ω) * ω / (r + 1) / (r + 2) * cos**r * (r**2 + 2 * r + 2 - (r + 1) ** 2 * cos**2)
    c = ω**2 / 4 * cos ** (2 * r) * ((r + 1) * cos**2 - (r + 2))
    return {"u": u, "v": v, "z": RADIUS**2 * (a + b * np.cos(r * λ) + c * np.cos(2 * r * λ))}


def test_a_flow_in_nonlinear_balance_keeps_its_heights():
    state = atmosphere(**haurwitz_wave())
    after = initialised(state, SEA)
    assert rms(part(after, "z") - part(state, "z")) < 2e-3 * part(state, "z")[0].std()


def test_a_height_wave_with_no_wind_gets_its_geostrophic_wind():
    z = 200 * np.exp(-(((φ - 0.9) / 0.15) ** 2)) * np.cos(14 * λ)
    after, row = initialised(atmosphere(z=z), SEA), np.abs(φ - 0.9).argmin()
    level = LEVELS.index(400)
    heights = part(after, "z")[level, row] - part(atmosphere(), "z")[level, row]
    slope = np.fft.irfft(1j * np.arange(61) * np.fft.rfft(heights)) / (RADIUS * np.cos(φ[row]))
    geostrophic, v = slope / (POLAR_CORIOLIS * np.sin(φ[row])), part(after, "v")[level, row]
    assert v @ geostrophic / (geostrophic @ geostrophic) == pytest.approx(1, abs=0.15)
    assert heights.std() > 0.6 * z[row].std()  # The wind takes most of the change.


def test_only_the_tide_changes_the_mass_of_a_column():
    converging = {"u": 2 * np.cos(φ) * np.cos(2 * λ), "v": -np.sin(2 * φ) * np.sin(2 * λ)}
    after = initialised(atmosphere(**converging), SEA)
    mass = np.diff(np.r_[0, 50 * np.add(LEVELS[1:], LEVELS[:-1]), 1e5])
    east, north = (np.tensordot(mass, part(after, name), 1) for name in "uv")
    step = np.radians(3)
    outflow = (np.roll(east, -1, 1) - np.roll(east, 1, 1)) / (2 * step)
    outflow = (outflow + np.gradient(north * np.cos(φ), -step, axis=0)) / (RADIUS * np.cos(φ))
    minute = timedelta(minutes=1)
    rising = (tide(NOON + minute, GRID) - tide(NOON - minute, GRID)) / 120
    np.testing.assert_allclose(-outflow[3:-3], rising[3:-3], atol=0.06 * rising.max())


def test_a_thickness_that_no_temperature_explains_is_mended():
    state, upper, lower = atmosphere(), LEVELS.index(850), LEVELS.index(925)
    part(state, "z")[upper] += 100
    after = initialised(state, SEA)
    implied = (part(after, "z")[upper] - part(after, "z")[lower]) / (R_DRY * np.log(925 / 850))
    assert np.abs(implied - part(after, "t")[[upper, lower]].mean(0)).max() < 0.1
    assert rms(part(after, "t") - ISOTHERMAL_K) < 0.3


def test_a_trusted_background_keeps_its_own_imbalance():
    background = atmosphere(v=np.sin(2 * φ), t=2.0)
    same = initialised(background, SEA, background, balanced=True)
    torch.testing.assert_close(same.values, background.values)
    assert rms(part(initialised(background, SEA), "v") - part(background, "v")) > 0.2


def test_too_few_levels_are_left_alone():
    state = resting("z500 t500 u500 v500 z850 t850 u850 v850")
    assert initialised(state, SEA) is state


def test_another_device_gives_the_same():
    state = atmosphere(**haurwitz_wave())
    with any_device() as device:
        there = initialised(replace(state, values=state.values.to(device)), SEA).values.cpu()
    # A GPU rounds otherwise, and the last digit of the heights moves the winds.
    torch.testing.assert_close(there, initialised(state, SEA).values, atol=1e-3, rtol=1.3e-6)
