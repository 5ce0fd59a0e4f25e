import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from firstguess.core.terrain import Terrain
from firstguess.observing.coefficients import coefficients
from firstguess.observing.instruments import operator_for
from firstguess.observing.representation import total_error
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.thermo import GRAVITY, R_DRY
from support.atmosphere import ISOTHERMAL_K, reports, resting

NAMES = "msl t2m z1000 z850 z700 t1000 t850 t700 q1000 q850 q700"
SCALE_HEIGHT = R_DRY * ISOTHERMAL_K / GRAVITY


def equivalents(table, state, terrain=None):
    assert coefficients(table, state.channels).modelled.all()
    return operator_for(table, state, terrain)(state.values)[0].numpy()


def test_interpolation_agrees_with_scipy_in_latitude_longitude_and_log_pressure():
    state, random = resting("t300 t500 t850"), np.random.default_rng(0)
    cube = random.normal(size=state.values.shape[1:])
    lat, lon = np.r_[90, -90, random.uniform(-90, 90, 200)], random.uniform(0, 360, 202)
    table = reports(Variable.T, 0, lat=lat, lon=lon, pressure=random.uniform(3e4, 8.5e4, 202))
    axes = np.log([3e4, 5e4, 8.5e4]), state.grid.lat, np.r_[state.grid.lon, 360]
    scipy = RegularGridInterpolator(axes, np.dstack([cube, cube[:, :, :1]]))
    ours = equivalents(table, state.with_values(torch.tensor(cube[None]).float()))
    np.testing.assert_allclose(ours, scipy((np.log(table.pressure), lat, lon)), atol=1e-4)


def test_heights_follow_the_barometric_formula_between_levels():
    pressure = np.array([101_000, 95_000, 85_000, 77_000])
    ours = equivalents(reports(Variable.GH, 0, pressure=pressure), resting(NAMES))
    np.testing.assert_allclose(ours, SCALE_HEIGHT * np.log(1e5 / pressure), atol=0.01)


def test_station_pressure_is_taken_at_the_station_s_own_height():
    elevation = np.array([-50, 0, 600, 1500, 3000])
    table = reports(Variable.PS, 0, surface=True, elevation=elevation)
    exact = 1e5 * np.exp(-elevation / SCALE_HEIGHT)
    np.testing.assert_allclose(equivalents(table, resting(NAMES)), exact, atol=0.1)


def test_sea_level_pressure_alone_serves_low_stations_within_its_stated_error():
    state = resting("msl")
    table = reports(Variable.PS, 0, surface=True, elevation=[0, 300, 900, np.nan])
    assert list(coefficients(table, state.channels).modelled) == [True, True, False, False]
    low = table[np.arange(2)]
    miss = equivalents(low, state) - 1e5 * np.exp(-low.elevation / SCALE_HEIGHT)
    assert (np.abs(miss) < 2 * total_error(low, coefficients(low, state.channels))).all()


def test_a_virtual_temperature_meets_the_model_s_virtual_temperature():
    ours = equivalents(reports([Variable.T, Variable.TV], 0, pressure=9e4), resting(NAMES))
    np.testing.assert_allclose(ours, [260, 260 * (1 + 0.608e-3)], atol=1e-3)


@pytest.mark.parametrize(
    ("names", "variable", "columns"),
    [
        (NAMES, Variable.U, {"pressure": 85_000}),
        (NAMES, Variable.T, {"pressure": 50_000}),
        ("q500", Variable.Q, {"surface": True}),
        ("t850", Variable.TV, {"pressure": 85_000}),
        ("t850 t200", Variable.T, {"pressure": 50_000}),
        ("z850 z700", Variable.GH, {"pressure": 80_000}),
        ("t2m", Variable.PS, {"surface": True, "elevation": 0}),
    ],
)
def test_what_the_state_cannot_give_is_never_extrapolated(names, variable, columns):
    assert not coefficients(reports(variable, 0, **columns), resting(names).channels).modelled.any()


def test_the_adjoint_matches_finite_differences():
    state = resting(NAMES)
    table = Observations.concatenate(
        [
            reports([Variable.T, Variable.TV, Variable.GH, Variable.Q], 0, pressure=9e4, lon=3),
            reports([Variable.PS, Variable.MSL], 0, surface=True, elevation=1200, lat=47),
        ]
    )
    operator = operator_for(table, state, None)
    noise = torch.randn(state.values.shape, generator=torch.Generator().manual_seed(0))
    step = noise * (0.01 * state.values + 1e-4)
    jacobian = torch.autograd.functional.jacobian(operator, state.values)[0]
    expected = (operator(state.values + step) - operator(state.values - step))[0] / 2
    torch.testing.assert_close((jacobian * step).flatten(1).sum(1), expected, rtol=5e-3, atol=1e-6)
    np.testing.assert_allclose(
        operator.jacobian(state.values).toarray(), jacobian[:, 0].sum((2, 3)), rtol=1e-4, atol=1e-9
    )


def test_a_temperature_at_two_metres_is_carried_to_the_station_s_elevation():
    state = resting("t2m")
    ground = Terrain(state.grid, *np.full((2, *state.grid.shape), [[[1]], [[400]]], np.float32))
    table = reports(Variable.T, 0, surface=True, elevation=[400, 1400, 0, np.nan])
    np.testing.assert_allclose(equivalents(table, state, ground), [260, 253.5, 262.6, 260], 1e-6)


def test_humidity_reports_meet_a_state_that_holds_relative_humidity():
    state = resting("r850 t850")
    state.values[:, 0], state.values[:, 1] = 50, 293.15
    [q] = equivalents(reports(Variable.Q, 0, pressure=85_000), state)
    vapour = 2339 / 2  # Pa, from tables
    assert q == pytest.approx(0.622 * vapour / (85_000 - 0.378 * vapour), rel=2e-3)


def test_surface_humidity_meets_the_air_at_the_ground():
    state = resting("q1000 q850")
    state.values[:, 0] = 3e-3
    table = reports(Variable.Q, 0, surface=True, elevation=[0, 1457])
    np.testing.assert_allclose(equivalents(table, state), [3e-3, 1e-3], rtol=0.01)
