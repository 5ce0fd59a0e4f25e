"""What every instrument must do. A new one adds its sample to `SAMPLES`."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from firstguess.core.sparse import bilinear
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.demo import satellites
from firstguess.latent.tangent import Tangent, linearised
from firstguess.observing import in_situ, occultation
from firstguess.observing.instruments import INSTRUMENTS, assess, operator_for
from firstguess.observing.observed import Observed
from firstguess_obsproc.observations import Observations, Variable
from support.atmosphere import reports, resting

weather = cache(lambda: load_truth()[:2])


def weather_reports(random):
    variable = np.repeat(in_situ.VARIABLES, 20)
    place = {"lat": (-90, 90), "lon": (0, 360), "pressure": (83e3, 87e3), "elevation": (0, 900)}
    columns = {name: random.uniform(*limits, len(variable)) for name, limits in place.items()}
    return reports(
        variable, 0.005, surface=np.isin(variable, (Variable.PS, Variable.MSL)), **columns
    )


def profiles(random):
    rays = satellites.occultations(weather()[0], load_terrain(), 12, random)
    refractivity = replace(rays, variable=np.full_like(rays.variable, Variable.REFRACTIVITY))
    # A ray's height lies above its tangent point, so the highest could be above the state.
    return Observations.concatenate([rays, refractivity[refractivity.pressure > 7000]])


SAMPLES = {in_situ: weather_reports, occultation: profiles}
ALONE_AND_TOGETHER = {one.__name__.rpartition(".")[2]: [one] for one in INSTRUMENTS}
ALONE_AND_TOGETHER["together"] = INSTRUMENTS


@pytest.fixture(params=ALONE_AND_TOGETHER, scope="module")
def table(request):
    random = np.random.default_rng(0)
    own = [SAMPLES[instrument](random) for instrument in ALONE_AND_TOGETHER[request.param]]
    whole = Observations.concatenate(own)
    return whole[random.permutation(len(whole))]


def operator_of(table):
    return operator_for(table, weather()[0], load_terrain())


def test_every_variable_has_one_instrument():
    assert sorted(v for instrument in INSTRUMENTS for v in instrument.VARIABLES) == list(Variable)


def test_it_knows_what_a_state_can_give_and_adds_to_the_error(table):
    found = assess(table, weather()[0].channels, load_terrain())
    assert found.modelled.all() and (found.error >= table.error).all()
    assert not assess(table, resting("u10m").channels, load_terrain()).modelled.any()


def test_each_equivalent_depends_on_its_own_row_and_member_alone(table):
    members, rows = torch.cat([state.values for state in weather()]), np.arange(1, len(table), 7)
    whole, part = operator_of(table), operator_of(table[rows])
    torch.testing.assert_close(whole(members)[1:, rows], part(members[1:]), rtol=1e-5, atol=0)
    assert whole.valid(members[:1]).tolist() == [True] * len(table)


def test_the_jacobian_matches_finite_differences(table):
    state, later = weather()
    operator, change = operator_of(table), (later.values - state.values) / 10
    columns = bilinear(state.grid, table.lat, table.lon) @ change[0].flatten(1).numpy().T
    terms = operator.jacobian(state.values).multiply(columns)
    ahead, behind = (operator(state.values + sign * change)[0].numpy() for sign in (1, -1))
    rounding = 1e-6 * np.abs(ahead)
    miss = np.abs((ahead - behind) / 2 - terms.sum(1))
    assert (miss < 0.02 * abs(terms).sum(1) + 2 * rounding).all()
    assert np.median(np.abs(ahead - behind) / rounding) > 100  # or any Jacobian would pass


def test_the_adjoint_identity_holds_in_any_order_of_channels(table):
    state, later = weather()
    columns = (table.value, table.error, table.lat, table.lon, table.pressure)
    observed, order = (
        Observed(operator_of(table), *map(torch.tensor, columns)),
        state.channels[::-1],
    )
    linear = linearised(observed, state, order)
    change = later.with_values(later.values - state.values)
    x = change.select(order).values.clone().requires_grad_()
    forward = linear.at(x)
    y = torch.randn(forward.shape, generator=torch.Generator().manual_seed(0)) / linear.error
    (backward,) = torch.autograd.grad(forward, x, y)
    products = (forward * y).detach().double(), (x * backward).detach().double()
    assert abs(products[0].sum() - products[1].sum()) < 1e-5 * products[0].abs().sum()
    if isinstance(linear, Tangent):
        columns = bilinear(state.grid, table.lat, table.lon) @ change.values[0].flatten(1).numpy().T
        expected = observed.operator.jacobian(state.values).multiply(columns).sum(1)
        np.testing.assert_allclose(
            forward[0].detach() / linear.error, expected / table.error, 1e-3, 1e-3
        )
