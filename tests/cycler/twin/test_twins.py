"""The Lorenz-96 model and its twin experiments. benchmarks/twins.py has the full-length scores."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from scipy.integrate import solve_ivp

from firstguess.cli import main
from firstguess.core.errors import RunError
from firstguess.twin.experiment import cycle
from firstguess.twin.lorenz96 import Lorenz96, linear


def twin(*arguments):
    return CliRunner().invoke(main, ["twin", *arguments])


def score(*arguments):
    result = twin(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("dimension", [4, 37])
def test_the_model_solves_lorenzs_equations(dimension):
    def tendency(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    start = 3 * torch.randn(3, dimension, generator=torch.Generator().manual_seed(0))
    for before, after in zip(start, Lorenz96(0.01, 10)(start), strict=True):
        exact = solve_ivp(tendency, (0, 0.1), before.double().numpy(), rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(after, exact.y[:, -1], atol=1e-4)


def test_seven_members_track_the_standard_case():
    result = score("lorenz96", "--method", "letkf", "--cycles", "400")
    assert (result["dimension"], result["members"]) == (40, 7)
    assert 0.17 < result["rmse"] < 0.26


def test_the_calibrated_filter_is_accurate_and_knows_it_through_arctan():
    result = score("lorenz96-arctan")
    assert result["method"] == "ensf"
    assert result["rmse"] < 0.06
    assert 0.8 < result["spread"] / result["rmse"] < 1.25


@pytest.mark.parametrize("method", ["ensf", "ensf-published", "letkf", "enkf"])
@pytest.mark.parametrize("name", ["lorenz96", "lorenz96-arctan"])
def test_the_seed_alone_decides_the_result(name, method):
    short = (name, "--method", method, "--cycles", "2", "--dimension", "12", "--seed")
    first, again, other = (score(*short, seed)["rmse"] for seed in "112")
    assert first == again != other


def test_the_plain_report_says_that_it_is_simulated():
    assert "lorenz96 (simulated) with ensf" in twin("Lorenz96", "--cycles", "1").stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["lorenz63"], "lorenz96-arctan"),
        (["lorenz96", "--method", "3dvar"], "letkf"),
        (["lorenz96", "--dimension", "3"], "--dimension"),
        (["lorenz96", "--dimension", "1000000000000"], "limit"),
    ],
)
def test_bad_requests_exit_with_the_remedy(arguments, words):
    result = twin(*arguments)
    assert result.exit_code == 2
    assert words in result.stderr


def test_a_blown_up_ensemble_is_reported():
    experiment = linear(40, 7, 1, 0)
    wild = 1e20 * experiment.members
    with pytest.raises(RunError, match="blew up in cycle 1"):
        next(cycle(replace(experiment, members=wild), None))
