import numpy as np
import pytest
import torch

from firstguess.core.state import State
from firstguess.observing import occultation
from firstguess.observing.occultation import OccultationInstrument
from firstguess_obsproc.channels import LEVELS, parse_channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY
from firstguess_obsproc.types.occultation import BENDING_ANGLE
from support import profiles
from support.atmosphere import NOON, reports, resting

COLUMN = " ".join(f"{name}{level}" for name in "tqz" for level in LEVELS)
DRY = " ".join(name for name in COLUMN.split() if name[0] != "q")


def rays(height, value=0, radius=6_371_000.0, undulation=0.0, **columns):
    geometry = {"curvature_radius": radius, "undulation": undulation, "occultation_height": height}
    geometry["impact_parameter"] = radius + undulation + np.array(height)
    return reports(BENDING_ANGLE, value, **geometry | {"error": 1e-9} | columns)


def operator_of(table, state):
    return OccultationInstrument().operator(table, state.grid, state.channels, None, "cpu")


def test_real_angles_depart_from_their_retrieved_air_by_the_assumed_error(data):
    ratios, grid = [], Grid.regular(45)
    for p in profiles.nominal_profiles(data):
        pressure, t, q, z = profiles.state_column(p)
        channels = parse_channels(
            f"{name}{level / 100:.0f}" for name in "tqz" for level in pressure
        )
        column = torch.tensor(np.r_[t, q, GRAVITY * z]).float()[None, :, None, None]
        state = State(column.expand(-1, -1, *grid.shape), grid, channels, NOON)
        table = rays(p.impact_height, p.angle, p.radius, p.undulation, lat=p.lat)
        operator, found = (
            operator_of(table, state),
            OccultationInstrument().assess(table, channels, None),
        )
        departure = table.value - operator(state.values)[0].numpy()
        ratios += list((departure / found.error)[operator.valid(state.values)])
    assert len(ratios) > 1000 and 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.1


def test_each_ray_sees_the_air_at_its_own_tangent_point(monkeypatch):
    monkeypatch.setitem(occultation._RAYS_AT_ONCE, "cpu", 2)
    state = resting(COLUMN)
    state.values[0, :13, :, 18:] *= 0.99  # colder from 180 degrees east
    operator = operator_of(rays(15_000, lon=[170, 175, 180]), state)
    west, between, east = operator(state.values)[0].tolist()
    assert east / west == pytest.approx(1.01, abs=0.004)
    assert between == pytest.approx((west + east) / 2, rel=1e-4)


def test_rays_outside_the_column_or_in_a_duct_are_finite_but_not_valid():
    state = resting(COLUMN)
    operator = operator_of(rays([1000, 3200, 9000, 25_000]), state)
    assert operator.valid(state.values).tolist() == [False, True, True, False]
    for name in ("q1000", "q925"):
        state.values[0, COLUMN.split().index(name)] = 0.02
    assert operator.valid(state.values).tolist() == [False, False, True, False]
    assert operator(state.values).isfinite().all()


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (COLUMN, [True, True]),
        (DRY, [False, True]),
        ("t850 z850 t500 z500 t250 z250 q850 q500 q250", [False, False]),
        ("t850 z850 t100 z100 t50 z50 q850", [False, False]),
        ("t2m", [False, False]),
    ],
)
def test_what_a_state_needs(names, expected):
    found = OccultationInstrument().assess(rays([6000, 15_000]), resting(names).channels, None)
    assert found.modelled.tolist() == expected


def test_a_state_without_humidity_is_dry():
    table, dry, moist = rays([15_000]), resting(DRY), resting(COLUMN)
    moist.values[0, 13:26] = 0
    ours, theirs = operator_of(table, dry), operator_of(table, moist)
    assert ours(dry.values) == theirs(moist.values)
    expected = np.delete(theirs.jacobian(moist.values).toarray(), np.s_[13:26], 1)
    np.testing.assert_array_equal(ours.jacobian(dry.values).toarray(), expected)


def test_a_ray_without_its_geometry_is_not_modelled():
    table = rays([15_000, 15_000])
    table["undulation"][1] = np.nan
    assert OccultationInstrument().assess(
        table, resting(COLUMN).channels, None
    ).modelled.tolist() == [1, 0]
