"""The analyses on an autoencoder."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from firstguess import update
from firstguess.config.cycle import CycleSettings, LatentSettings
from firstguess.core.bundle import read_bundle
from firstguess.cycling.methods import load_method
from firstguess.forecast.persistence import Persistence
from firstguess.latent import score
from firstguess.latent.codec import Codec
from firstguess.latent.filters import calibrate
from firstguess.latent.gridding import Pointwise
from firstguess.observing.instruments import operator_for
from firstguess.observing.observed import Observed, Selection
from firstguess.training.networks import every_channel, lattice
from firstguess_kernels.stencil import interpolate
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Variable
from support.atmosphere import reports, resting
from support.latent import observe, stations, weather, weights
from support.waves import CHANNELS, GRID

METHODS = ["latent-ensf", "latent-enkf", "latent-letkf", "vae-3dvar"]
ERROR = torch.tensor([30, 0.1, 0.2])
NETWORK = stations(every_channel(lattice(GRID, 5, 12), GRID, CHANNELS), ERROR)
TRUTH, BACKGROUND = weather(200), weather(*range(100, 124))
OBSERVED = observe(NETWORK, TRUTH.values)
STILL = Persistence(GRID, CHANNELS)


def method(name, learned="states", model=STILL, **keys):
    latent = {"weights": weights(learned), "iterations": 40} | keys
    return load_method(CycleSettings(method=name, latent=latent), model, map).members


def error(state, truth=TRUTH):
    return float(
        ((state.mean().values - truth.values) / ERROR[:, None, None]).square().mean().sqrt()
    )


def seeded(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_is_an_analysis(name):
    analyse, before = method(name), BACKGROUND.values.clone()
    result = analyse(BACKGROUND, OBSERVED, 0)
    assert error(result) < 0.5 * error(BACKGROUND)
    assert result.spread().values.mean() < 0.7 * BACKGROUND.spread().values.mean()
    assert torch.equal(BACKGROUND.values, before)
    assert torch.equal(analyse(BACKGROUND, OBSERVED, 0).values, result.values)
    nothing = stations(torch.zeros(0, dtype=torch.int64), ERROR)
    assert torch.equal(analyse(BACKGROUND, nothing, 0).values, before)


@pytest.mark.parametrize("name", ["latent-ensf", "vae-3dvar"])
def test_the_order_of_channels_does_not_matter(name):
    order, size = CHANNELS[::-1], TRUTH.values[0, 0].numel()
    index = NETWORK.operator.index
    turned = replace(OBSERVED, operator=Selection((2 - index // size) * size + index % size))
    result = method(name)(BACKGROUND.select(order), turned, 0)
    assert result.channels == order
    expected = method(name)(BACKGROUND, OBSERVED, 0).values
    torch.testing.assert_close(result.select(CHANNELS).values, expected)


@pytest.mark.parametrize(
    ("name", "learned", "keys", "most"),
    [
        ("latent-ensf", "states", {"score": "paired", "decode": "state"}, 0.9),
        ("latent-ensf", "states", {"score": "softmax"}, 0.9),
        ("vae-3dvar", "states", {"covariance": "static", "decode": "state"}, 0.5),
        ("vae-3dvar", "errors", {}, 0.5),
        ("vae-3dvar", "errors", {"covariance": "static"}, 0.5),
    ],
)
def test_each_variant_draws_toward_the_truth(name, learned, keys, most):
    assert error(method(name, learned, **keys)(BACKGROUND, OBSERVED, 0)) < most * error(BACKGROUND)


@pytest.mark.parametrize("name", ["latent-ensf", "vae-3dvar"])
def test_only_an_increment_keeps_what_the_decoder_cannot_represent(name):
    ripple = 100 * (-1.0) ** torch.arange(24) * torch.eye(3)[0, :, None, None]
    background = BACKGROUND.with_values(BACKGROUND.values + ripple)
    kept, lost = (
        method(name, decode=decode)(background, OBSERVED, 0).values.mean(0).mul(ripple).sum()
        / (13 * ripple.square().sum())
        for decode in ("increment", "state")
    )
    assert kept > 0.8
    assert abs(lost) < 0.2


def test_3dvar_finds_the_kalman_analysis_of_a_linear_decoder():
    analyse = method("vae-3dvar", covariance="static", iterations=400)
    network = analyse.network
    for name, weight in network.blocks.named_parameters():
        weight *= "out" not in name
    order = [network.channels.index(channel) for channel in CHANNELS]
    zero = torch.zeros(len(network.variance))
    root = torch.autograd.functional.jacobian(
        lambda v: Codec.of(network).decode((v * network.variance.sqrt())[None])[0, order].flatten(),
        zero,
        vectorize=True,
    ).double()
    observed = observe(replace(NETWORK, error=10 * NETWORK.error), TRUTH.values)
    seen, mean = root[observed.operator.index], BACKGROUND.mean().values
    departure = (observed.value - observed.operator(mean)[0]).double()
    weights = torch.linalg.solve(seen @ seen.T + observed.error.square().diag(), departure)
    expected = (root @ seen.T @ weights).view_as(mean).float()
    pair = BACKGROUND.with_values(mean.repeat(2, 1, 1, 1))
    increment = analyse(pair, observed, 0).mean().values - mean
    assert ((increment - expected).norm(dim=(2, 3)) < 0.01 * expected.norm(dim=(2, 3))).all()


def test_the_calibrated_update_is_each_latents_own_kalman_square_root():
    members, value = seeded(12, 3) @ seeded(3, 3) + 1, torch.tensor([0.5, 2, -1])
    error = torch.tensor([0.3, 1, 2])
    alone = [update(members[:, [k]], value[[k]], [0], error[k], "letkf") for k in range(3)]
    result = score.independent(members, value, error**-2)
    torch.testing.assert_close(result, torch.cat(alone, 1), atol=2e-3, rtol=0)


def test_the_published_update_goes_37_percent_of_the_way():
    members, value = seeded(8, 50), torch.full((50,), 3.0)
    result = score.published(members, value, LatentSettings(score="paired"), 0)
    torch.testing.assert_close(result, members.lerp(value, 0.367), atol=0.02, rtol=0)


@pytest.mark.parametrize("slope", [0.0, 0.4])
def test_calibration_recovers_an_encoders_shrinkage_and_noise(slope):
    network = method("latent-ensf").network
    true, noise = seeded(2, 400, len(network.noise))
    value, precision = calibrate(
        Codec.of(network), true, 7 + slope * true + 0.2 * noise, 7 + slope + 0 * true[0]
    )
    assert precision.median() == pytest.approx((slope / 0.2) ** 2, rel=0.1, abs=1e-3)
    if slope:
        assert value.median() == pytest.approx(1, abs=0.02)


def test_pointwise_observations_follow_the_operator_to_first_order():
    state = resting("z1000 z850 t1000 t850 q850 msl")
    variables = [Variable.GH, Variable.PS, Variable.TV, Variable.T]
    surface = np.array([False, True, False, False])
    table = reports(variables, 0, pressure=[87e3, 0, 85e3, 90e3], elevation=300, surface=surface)
    operator, ones = operator_for(table, state, None), torch.ones(4)
    for rows, channels, size in (([0, 1], [0, 1], 100), ([2, 3], [2, 3], 1)):
        change = torch.zeros_like(state.values)
        change[:, channels] = size
        observed = Observed(operator, operator(state.values + change)[0], ones, ones, ones, ones)
        points = Pointwise.of(observed, state, state.channels)
        seen = interpolate(change, points.stencil)[0]
        torch.testing.assert_close(points.departure[rows], seen[rows], rtol=2e-3, atol=0)


@pytest.mark.parametrize(
    ("name", "learned", "keys", "message"),
    [
        ("latent-ensf", "errors", {}, "learned states"),
        ("vae-3dvar", "errors", {"decode": "state"}, "decode no state"),
        ("vae-3dvar", "ldnet", {}, "kind ldnet, not autoencoder"),
        ("ld-ensf", "states", {}, "kind autoencoder, not ldnet"),
        ("ld-ensf", "states", {"weights": None}, "firstguess train train-ldnet"),
        ("vae-3dvr", "states", {}, "did you mean vae-3dvar"),
    ],
)
def test_weights_that_cannot_serve_are_refused(name, learned, keys, message):
    with pytest.raises(InputError, match=message):
        method(name, learned, **keys)


@pytest.mark.parametrize("kind", ["autoencoder", "ldnet"])
def test_a_bundle_of_format_1_analyses_what_it_did(kind):
    """The fixtures must never be made again."""
    path = Path(__file__).parents[2] / "fixtures" / f"{kind}-format-1.safetensors"
    analyse = method("ld-ensf" if kind == "ldnet" else "latent-ensf", weights=path)
    recorded = read_bundle(path, kind).tensors["recorded analysis"]
    result = analyse(BACKGROUND, OBSERVED, 0).mean()
    assert error(result, TRUTH.with_values(recorded)) < 0.01 * error(result, BACKGROUND.mean())
