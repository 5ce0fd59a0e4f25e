"""What every term of B must do. A toy term shows that a new one needs only its registration."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.covariance.basis import Basis
from firstguess.covariance.localised import Ensemble, Localised
from firstguess.covariance.static import Static
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.term import Covariance
from firstguess.cycling.methods import METHODS
from firstguess.observing.operator import ObsOperator
from firstguess_obsproc.grid import Grid, cartesian
from firstguess_obsproc.observations import Variable
from support.atmosphere import reports, resting
from support.errors import cycles, scattered, seen, system_for

STATE, TERRAIN, COUNT = resting("z500 t500 u500 v500 t300 msl t2m"), load_terrain(), 200
VARIABLES = np.resize([Variable[n] for n in ("T", "U", "V", "GH", "MSL", "T")], COUNT)
PLACES = scattered(COUNT)
PLACES["lat"] *= 0.85  # No pole can have the winds of some patterns below.
TABLE = reports(VARIABLES, 0, surface=np.arange(COUNT) % 6 > 3, **PLACES)
H, θ = ObsOperator(TABLE, TERRAIN).linearised(STATE), Statistics(ensemble_odds=1.0)


@dataclass
class Offsets(Covariance):
    """Each channel is wrong by one amount over the whole globe."""

    mean: State
    name = "offsets"

    def noise(self, *randoms):
        draws = sum(random.standard_normal(len(self.mean.channels)) for random in randoms)
        return [torch.tensor(draws / len(randoms) ** 0.5).to(self.mean.values)]

    def increments(self, controls, θ):
        offsets = self.weight(θ) ** 0.5 * torch.stack([control[0] for control in controls])
        return offsets[..., None, None] * torch.ones_like(self.mean.values)

    def adjoint(self, gradient, θ):
        return [self.weight(θ) ** 0.5 * gradient.sum((1, 2))]

    def variance(self, θ):
        return self.weight(θ) * torch.ones_like(self.mean.values[0])


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def smooth(count):
    return STATE.with_values(STATE.values + noise(count, len(STATE.channels), 1, 1))


@pytest.fixture(params=["static", "ensemble", "decoder", "offsets"])
def term(request):
    return {
        "static": lambda: Static(Basis(STATE.grid, STATE.channels), TERRAIN, STATE),
        "ensemble": lambda: Ensemble.of([smooth(5)], 1500, 0.5),
        "decoder": lambda: Localised("decoder", [smooth(3)], [STATE], 2.0, 1500, 0.5, 0.25),
        "offsets": lambda: Offsets(STATE),
    }[request.param]()


def normal_like(control):
    """Noise may be packed as bits, but an adjoint's result never is."""
    return [noise(*part.shape, seed=n + 1) for n, part in enumerate(control)]


def dot(one, other):
    return sum((a * b).sum() for a, b in zip(one, other, strict=True))


def test_the_adjoint_on_the_grid_passes_the_dot_product_test(term):
    gradient = noise(*STATE.values.shape[1:]) / (term.variance(θ).sqrt() + 1e-3)
    back = term.adjoint(gradient, θ)
    control = [
        part + other * part.std() for part, other in zip(back, normal_like(back), strict=True)
    ]
    forth = term.increments([control], θ)[0]
    torch.testing.assert_close((forth * gradient).sum(), dot(control, back), rtol=1e-3, atol=0)


def test_the_root_passes_the_dot_product_test_and_its_gram_is_both_ways(term):
    G, dual = term.seen_by(H).at(θ), noise(COUNT)
    back = G.adjoint(dual)
    control = normal_like(back)
    torch.testing.assert_close(G.forward(control) @ dual, dot(control, back), rtol=1e-3, atol=0)
    torch.testing.assert_close(G.gram(dual), G.forward(back), rtol=1e-3, atol=1e-3)


def test_the_root_is_what_the_operator_sees_of_the_increment(term):
    root = term.seen_by(H)
    control = normal_like(root.at(θ).adjoint(noise(COUNT)))
    moved = STATE.with_values(STATE.values + root.increment(root.extended(control), θ))
    expected = (H.H.at(moved) - H.H.at(STATE))[0]
    torch.testing.assert_close(root.at(θ).forward(control), expected, rtol=0.01, atol=0.02)


def test_a_finer_state_s_increment_is_still_what_the_root_sees():
    coarser = Basis(Grid.regular(3 * STATE.grid.spacing), STATE.channels)
    term = Static(coarser, TERRAIN, STATE)
    test_the_adjoint_on_the_grid_passes_the_dot_product_test(term)
    test_the_root_passes_the_dot_product_test_and_its_gram_is_both_ways(term)
    test_the_root_is_what_the_operator_sees_of_the_increment(term)


def test_a_network_without_winds_sees_the_same_increment():
    seen_by = ObsOperator(TABLE[VARIABLES == Variable.GH], TERRAIN).linearised(STATE)
    root = Static(Basis(STATE.grid, STATE.channels), TERRAIN, STATE).seen_by(seen_by)
    control = normal_like(root.at(θ).adjoint(noise(len(seen_by.H))))
    expected = seen_by(root.increment(root.extended(control), θ))
    torch.testing.assert_close(root.at(θ).forward(control), expected, rtol=1e-4, atol=1e-3)


def test_samples_have_the_stated_variance(term):
    randoms = [np.random.default_rng(n) for n in range(2)]
    samples = term.increments([term.noise(*randoms) for _ in range(300)], θ)
    found, stated = (x[:, 2:-2].mean((1, 2)) for x in (samples.square().mean(0), term.variance(θ)))
    torch.testing.assert_close(found, stated, rtol=0.25, atol=0)


def test_the_ensemble_term_is_the_members_covariance_times_a_gaussian():
    members = STATE.with_values(STATE.values + torch.tensor([-1.0, 0, 1]).view(3, 1, 1, 1))
    G = Ensemble.of([members], 2500, 0.5).seen_by(H).at(Statistics(ensemble_odds=20))
    rows = np.flatnonzero((VARIABLES == Variable.T) & ~TABLE.surface)
    found = torch.stack([G.gram(unit) for unit in torch.eye(COUNT)[rows]])[:, rows]
    place = cartesian(TABLE.lat[rows], TABLE.lon[rows])
    apart = np.linalg.norm(place[:, None] - place, axis=-1)
    np.testing.assert_allclose(found, np.exp(-0.5 * (apart / 2500) ** 2), atol=0.1)


def test_a_registered_term_is_solved_for_and_tuned(monkeypatch):
    def with_offsets(*arguments):
        return replace(METHODS["ensf"](*arguments), terms=(Offsets,))

    monkeypatch.setitem(METHODS, "offsets", with_offsets)
    table = reports(Variable.T, 0, lat=PLACES["lat"].clip(20), lon=PLACES["lon"])
    tables = [seen(table, resting("t500"), 3 + noise(COUNT, seed=n).numpy()) for n in range(3)]
    plain, new = (cycles(system_for("t500", method=m), tables) for m in ("ensf", "offsets"))

    south = [run[0].analysis.values[0, 0, -4].mean() - 260 for run in (plain, new)]
    assert abs(south[0]) < 0.5 and south[1] > 2
    assert new[0].summary["errors"]["other_terms"]["offsets"] > 1  # The offset was three.
    assert new[2].restart.memory["statistics/weights/offsets"] < 1  # And now it is none.
