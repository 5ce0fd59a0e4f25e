"""What every instrument must do. A new one adds its sample to `SAMPLES`."""

from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest
import torch

from firstguess.core.sparse import bilinear
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.demo import satellites
from firstguess.latent.tangent import Columnwise, linearised
from firstguess.observing.instruments import assess, installed, operator_for
from firstguess.observing.microwave import Sounder
from firstguess.observing.observed import Observed
from firstguess_obsproc import qc, types
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers import read_observations
from firstguess_obsproc.types.in_situ import IN_SITU
from firstguess_obsproc.types.occultation import REFRACTIVITY
from firstguess_obsproc.writers.table import write_table
from support.atmosphere import reports, resting
from support.reports import assert_same

weather = cache(lambda: load_truth()[:2])


def weather_reports(random):
    variable = np.repeat(IN_SITU.codes, 20)
    place = {"lat": (-90, 90), "lon": (0, 360), "pressure": (83e3, 87e3), "elevation": (0, 900)}
    columns = {name: random.uniform(*limits, len(variable)) for name, limits in place.items()}
    surface = np.isin(variable, (Variable.PS, Variable.MSL))
    table = reports(variable, 0, weather()[0].time, surface=surface, **columns)
    table = replace(table, error=np.full_like(table.error, 1e-3))
    return replace(table, value=operator_of(table)(weather()[0].values)[0].numpy().clip(min=1e-5))


def profiles(random):
    rays = satellites.occultations(weather()[0], load_terrain(), 12, random)
    refractivity = replace(rays, variable=np.full_like(rays.variable, REFRACTIVITY))
    # A ray's height lies above its tangent point, so the highest could be above the state.
    return Observations.concatenate([rays, refractivity[refractivity.pressure > 7000]])


def spots(random):
    seen = [
        satellites.radiances(weather()[0], load_terrain(), 30, random, n) for n in Sounder.names()
    ]
    table = Observations.concatenate(seen)
    # They go with ln q, which a finite difference cannot follow from nearly nothing.
    humid = tuple(c for c in weather()[0].channels if c.variable == "q")
    corners = bilinear(weather()[0].grid, table.lat, table.lon)
    now, later = (corners @ s.select(humid).values[0].flatten(1).numpy().T for s in weather())
    return table[(later <= 3 * now + 1e-6).all(1) & operator_of(table).valid(weather()[0].values)]


SAMPLES = {"weather reports": weather_reports, "occultations": profiles, "radiances": spots}
ALONE_AND_TOGETHER = {one.name: [one.name] for one in types.installed()}
ALONE_AND_TOGETHER["together"] = list(ALONE_AND_TOGETHER)


@pytest.fixture(params=ALONE_AND_TOGETHER, scope="module")
def table(request):
    random = np.random.default_rng(0)
    own = [SAMPLES[instrument](random) for instrument in ALONE_AND_TOGETHER[request.param]]
    whole = Observations.concatenate(own)
    return whole[random.permutation(len(whole))]


def operator_of(table):
    return operator_for(table, weather()[0], load_terrain())


def test_every_variable_has_one_instrument_and_one_sensor():
    assert [instrument.type for instrument in installed()] == list(types.installed())
    codes = [code for one in types.installed() for code in one.codes]
    sensed = [code for one in types.installed() for s in one.sensors for code in s.variables]
    assert sorted(codes) == sorted(sensed) == list(types.variables())


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_reads_back_the_same(table, suffix, tmp_path):
    table = table[~np.isin(table.variable, (Variable.U, Variable.V))]  # which come in pairs
    write_table(path := tmp_path / f"table.{suffix}", table)
    found = read_observations(path).observations
    assert_same(*(one[np.lexsort((one.value, one.variable, one.lat))] for one in (table, found)))
    assert_same(table, Observations.from_arrow(table.to_arrow()))


def test_its_values_pass_the_screening_once_and_have_a_class_of_error(table):
    time, size = table.time[0].item().replace(tzinfo=weather()[0].time.tzinfo), len(table)
    twice = Observations.concatenate([table, table])
    fate = qc.screen(twice, (time - timedelta(hours=3), time + timedelta(hours=3)), 3, ())
    assert fate.tolist() == [qc.Fate.USED] * size + [qc.Fate.DUPLICATE] * size
    classes = types.ask(table, lambda one, part: one.error_class(part), int)
    assert ((classes >= 0) & (classes < 300)).all()


def test_it_knows_what_a_state_can_give_and_adds_to_the_error(table):
    found = assess(table, weather()[0].channels, load_terrain())
    assert found.modelled.all() and (found.error >= table.error).all()
    assert (found.pressure[~table.surface] > 0).all()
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
    if isinstance(linear, Columnwise):
        columns = bilinear(state.grid, table.lat, table.lon) @ change.values[0].flatten(1).numpy().T
        expected = observed.operator.jacobian(state.values).multiply(columns).sum(1)
        np.testing.assert_allclose(
            forward[0].detach() / linear.error, expected / table.error, 1e-3, 1e-3
        )
