"""The latent methods on plain arrays. The examples and the twins train more of their networks."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from firstguess import InputError, train_autoencoder, train_ldnet, update
from support.waves import GRID, waves

DRAWS = torch.randn(503, 3, generator=torch.Generator().manual_seed(0))
BASIS = torch.stack([torch.sin(k * torch.linspace(0, 3, 20)) for k in (1, 2, 3)])
STATES, STATIONS = DRAWS[3:] @ BASIS, [2, 8, 13, 17]
LINEAR = SimpleNamespace(encode=lambda x: x @ BASIS.pinverse(), decode=lambda z: z @ BASIS)


def test_3dvar_with_a_linear_decoder_is_the_kalman_analysis_of_its_diagonal_b():
    members, y = STATES[:30].double().numpy(), np.array([1, -1, 2, 0.5])
    result = update(members, y, STATIONS, 0.5, "vae-3dvar", network=LINEAR)
    prior = (BASIS.T * DRAWS[3:33].var(0) @ BASIS).numpy()
    gain = prior[:, STATIONS] @ np.linalg.inv(prior[STATIONS][:, STATIONS] + 0.25 * np.eye(4))
    expected = members.mean(0) + gain @ (y - members.mean(0)[STATIONS])
    np.testing.assert_allclose(result.mean(0), expected, atol=0.01)


def test_latent_ensf_with_an_exact_encoder_of_observations_is_the_kalman_analysis():
    network = SimpleNamespace(**vars(LINEAR), encode_observations=lambda y: 7 + y / 3)
    result = update(STATES, [2, -1, 1], LINEAR.encode, 1, "latent-ensf", network=network)
    latent = LINEAR.encode(result)
    torch.testing.assert_close(latent.mean(0), torch.tensor([1, -0.5, 0.5]), atol=0.12, rtol=0)
    torch.testing.assert_close(latent.var(0), torch.full((3,), 0.5), atol=0.08, rtol=0)


def test_a_frozen_network_gains_an_encoder_of_observations_and_can_be_saved():
    mine = nn.ModuleDict({"encode": nn.Linear(20, 3, False), "decode": nn.Linear(3, 20, False)})
    mine.encode.weight.data, mine.decode.weight.data = BASIS.pinverse().T, BASIS.T
    random = torch.get_rng_state()
    network = train_autoencoder(
        STATES.numpy(), torch.sinh, 0.1, network=mine.requires_grad_(False), updates=100
    )
    assert torch.equal(torch.get_rng_state(), random)
    torch.save(network, file := io.BytesIO())
    network, truth = torch.load(io.BytesIO(file.getvalue()), weights_only=False), DRAWS[:3] @ BASIS
    torch.testing.assert_close(network.encode(truth), DRAWS[:3])
    assert (network.encode_observations(truth.sinh()) - DRAWS[:3]).norm() < 0.25 * DRAWS[:3].norm()
    torch.testing.assert_close(network.variance, torch.full((3,), 2.0), atol=0.4, rtol=0)


def test_fields_on_a_grid_get_the_convolutional_network():
    states = np.stack([waves(step) for step in range(60)])
    stations = np.arange(3, states[0].size, 7)
    error, truth = 0.05 * states.std(0).ravel()[stations] + 1e-3, waves(200)
    shape = {"rows": 8, "latents": [3, 3], "width": 6}
    network = train_autoencoder(states, stations, error, grid=GRID, autoencoder=shape, updates=20)
    members, y = states[:24], truth.take(stations)
    result = update(members, y, stations, error, "latent-ensf", network=network)
    assert np.std((result.mean(0) - truth)[0]) < 0.5 * np.std((members.mean(0) - truth)[0])


def test_ld_ensf_finds_a_parameter_through_any_operator():
    parameters, steps = torch.linspace(-1, 1, 40)[np.arange(40) * 17 % 40, None], torch.arange(5)
    runs = (torch.linspace(0, 3, 30) + 0.1 * steps[:, None] * (2 + parameters[..., None])).sin()
    shape = {"width": 16, "memory": 32, "modes": 4, "state_features": 128, "space_features": 128}

    def observe(states):
        return 100 * states[:, ::6].exp()

    ldnet = train_ldnet(runs[1:], parameters[1:], observe, 3, updates=150, ldnet=shape)
    latent = first = ldnet.start(np.linspace(-1, 1, 10)[:, None])
    for y in observe(runs[0]):
        latent = ldnet.advance(latent, y)
    assert ldnet.parameters(latent).mean() == pytest.approx(-1, abs=0.2)
    assert (ldnet.members(latent).mean(0) - runs[0, -1]).abs().max() < 0.1
    for before, values, message in (
        (latent, y, "only 5 steps"),
        (first, y[1:], r"shape \(5,\)"),
        (first, y * np.nan, "not finite"),
        (ldnet.advance(first), y, "at every step"),
    ):
        with pytest.raises(InputError, match=message):
            ldnet.advance(before, values)


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        ("latent-ensf", {}, "needs encode_observations"),
        ("latent-ensf", {"encode_observations": lambda y: y}, r"\(501, 3\) is needed"),
        ("vae-3dvar", {"decode": lambda z: z.detach() @ BASIS}, "decode has no gradient"),
        ("vae-3dvar", {"decode": lambda z: z}, r"decode makes the shape \(2, 3\)"),
        ("vae-3dvar", {"encode": lambda x: (x, x)}, "encode must return a torch tensor"),
    ],
)
def test_a_network_that_cannot_serve_is_named(method, change, message):
    network = SimpleNamespace(**vars(LINEAR) | change)
    with pytest.raises(InputError, match=message):
        update(STATES, np.ones(4), STATIONS, 1, method, network=network)


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (lambda: train_autoencoder(STATES[:5], STATIONS, 1), "too few"),
        (lambda: train_autoencoder(STATES.log(), STATIONS, 1), r"states\[0\]: .* not finite"),
        (lambda: train_autoencoder([*STATES, BASIS], STATIONS, 1), "have shapes"),
        (lambda: train_autoencoder(STATES, STATIONS), "give either error"),
        (lambda: train_autoencoder(STATES, STATIONS, 1, epochs=3), "epochs: this training takes"),
        (lambda: train_autoencoder(STATES, STATIONS, 1, grid=GRID), "not on the 13 x 24"),
        (lambda: train_autoencoder(STATES, STATIONS, 1, network=LINEAR), "torch module"),
        (lambda: train_ldnet(STATES.view(50, 10, 20), DRAWS[:50], [1], 1), "from -1 to 1"),
        (lambda: train_ldnet(STATES.view(50, 10, 20), DRAWS[:9].tanh(), [1], 1), "50 runs"),
    ],
)
def test_bad_training_data_is_named(train, message):
    with pytest.raises(InputError, match=message):
        train()
