"""The learned term of the hybrid cost."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.core.restart import Restart
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.latent.decoder import features
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Grid
from firstguess_obsproc.observations import Variable
from support import latent
from support.atmosphere import reports
from support.errors import scattered, seen, system_for


def test_the_slopes_of_a_broad_field_are_its_derivatives():
    grid = Grid.regular(2.5)
    φ, λ = np.radians(grid.lat)[:, None], np.radians(grid.lon)
    found = features(torch.tensor(np.cos(φ) * np.sin(λ))[None].float(), grid)[:, 0, 8:-8]
    exact = np.array([np.cos(λ) + 0 * φ, -np.sin(φ) * np.sin(λ)])[:, 8:-8]
    np.testing.assert_allclose(found[1:3] * EARTH_RADIUS_KM, exact, atol=0.02)


def missed(method, **keys):
    """Persistence leaves the waves a step behind, and few stations see it."""
    system, errors = system_for("z500 u500 v500", grid=15, method=method, **keys), []
    for step in range(200, 206):
        truth, last = latent.weather(step, time=1), latent.weather(*[step - 1] * 8)
        table = reports(Variable.GH, 0, error=1, **scattered(100, step))
        table = replace(table, time=np.full(100, np.datetime64(int(truth.time.timestamp()), "s")))
        cycle = run_cycle(system, truth.time, Restart((last,), ()), seen(table, truth, 0))
        errors.append((cycle.analysis.values - truth.values)[0, 2].square().mean())
    return float(np.sqrt(np.mean(errors)))


@pytest.mark.parametrize("method", ["latent-3dvar", "latent-4dvar"])
def test_heights_mend_a_wind_that_only_the_decoder_ties_to_them(method):
    assert missed(method, analysis={"decoder": latent.weights("decoder")}) < 0.7 * missed("ensf")


@pytest.mark.parametrize("method", ["ensf", "latent-3dvar"])
def test_only_the_variational_methods_take_the_bundled_decoder(method):
    system = build_system(CycleSettings(model="persistence", method=method))
    assert bool(system.method.terms) == (method != "ensf")


def test_weights_for_other_channels_are_refused():
    settings = CycleSettings(model="persistence", method="latent-3dvar", channels=["z500"])
    with pytest.raises(InputError, match=r"other channels .* `firstguess train train-decoder"):
        build_system(settings)
