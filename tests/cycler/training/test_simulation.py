from datetime import UTC, datetime

import numpy as np
import pytest

from firstguess.training import simulation, stratosphere
from firstguess.training.sigma import KAPPA, SigmaState, add_tides, to_pressure_levels
from firstguess_obsproc.channels import LEVELS
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY, LAPSE_RATE, R_DRY

SIGMA = np.array([0.025, 0.095, 0.2, 0.34, 0.51, 0.685, 0.835, 0.95])


def temperature(pressure):
    return 288.15 * (pressure / 101_325) ** KAPPA


def height(pressure):
    return (288.15 - temperature(pressure)) / LAPSE_RATE


def test_the_standard_atmosphere_is_recovered_above_and_below_mountains():
    surface = np.array([[[103_000.0, 101_325, 85_000, 55_000]]])
    pressure = SIGMA[:, None, None] * surface[:, None]
    state = SigmaState(
        SIGMA,
        u=np.log(pressure),
        v=0 * pressure,
        t=temperature(pressure),
        q=0 * pressure,
        surface_pressure=surface,
        ground_temperature=temperature(surface),
        ground_geopotential=GRAVITY * height(surface[0]),
        land=np.ones((1, 4)),
    )
    fields = to_pressure_levels(state)
    levels = np.broadcast_to(100.0 * np.array(LEVELS)[:, None, None], fields["t"].shape)
    np.testing.assert_allclose(fields["msl"], 101_325, atol=0.01)
    np.testing.assert_allclose(fields["t2m"], temperature(surface))
    np.testing.assert_allclose(fields["t"], temperature(levels), rtol=0.01)
    np.testing.assert_allclose(fields["z"] / GRAVITY, height(levels), rtol=0.003, atol=0.1)
    np.testing.assert_allclose(fields["u"][:, :8], np.log(levels[:, :8]))


def test_tidal_pressure_peaks_near_ten_in_the_morning_and_in_the_evening():
    grid = Grid(np.zeros(1), np.arange(0, 360, 15))  # one column an hour
    column = np.zeros((1, 1, *grid.shape))
    fields = {"msl": column[0] + 1e5, "t": column + 300, "z": column}
    add_tides(fields, np.array(["2001-03-04T06"], "datetime64[ns]"), grid)
    by_hour = np.roll(fields["msl"].ravel(), 6)
    assert (by_hour[:12].argmax(), 12 + by_hour[12:].argmax()) in [(9, 22), (10, 22)]


def test_finished_years_are_kept_and_a_missing_one_asks_for_jcm(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "find_spec", lambda name: None)
    (tmp_path / "2001.zarr").mkdir()
    simulation.simulate(tmp_path, 365)
    with pytest.raises(InputError, match=r"2003.zarr is missing.*\.\[simulate\]"):
        simulation.simulate(tmp_path, 366)


def test_the_stratosphere_s_correction_is_balanced_and_spares_the_lower_levels():
    lat = np.arange(90, -90.5, -0.5)
    t, z, u = stratosphere.correction(datetime(2001, 2, 1, tzinfo=UTC), lat).values()
    assert t[LEVELS.index(100), 180] < -10 < 10 < t[LEVELS.index(100), 0]
    assert not np.any([field[LEVELS.index(400) :] for field in (t, z, u)])
    np.testing.assert_allclose(z[0] - z[1], R_DRY * np.log(2) * (t[0] + t[1]) / 2)
    slope = np.gradient(z, 6.371e6 * np.radians(lat), axis=1)
    np.testing.assert_allclose(1.458e-4 * np.sin(np.radians(lat)) * u, -slope, atol=3e-5)
