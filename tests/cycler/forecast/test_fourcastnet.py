"""Our AFNO against the published forward pass in NumPy, and the reading of checkpoints."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import erf

import firstguess
from firstguess.forecast.afno import AFNO, SpectralMixer
from firstguess.forecast.registry import load_model
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, read_fields, write_grib
from support import stand_ins
from support.runs import START, replay
from support.stand_ins import FOURCASTNET, afno_shapes, afno_weights, write_fourcastnet


def by_parts(function, z):
    return function(z.real) + 1j * function(z.imag)


def spectral(x, w, kept):
    """On (row, column, width), in complex numbers."""
    modes = np.fft.rfft2(x, axes=(0, 1), norm="ortho")
    z = modes.reshape(*modes.shape[:2], 8, -1)
    rectify, shrink = lambda a: a.clip(0), lambda a: a - a.clip(-0.01, 0.01)
    for layer, function in (("1", rectify), ("2", shrink)):
        matrix, bias = (w[name + layer][0] + 1j * w[name + layer][1] for name in "wb")
        z = by_parts(function, np.einsum("hwgi,gio->hwgo", z, matrix) + bias)
    z[:, kept:] = 0
    return np.fft.irfft2(z.reshape(modes.shape), x.shape[:2], axes=(0, 1), norm="ortho")


def under(prefix, weights):
    return {n.removeprefix(prefix): w for n, w in weights.items() if n.startswith(prefix)}


def layer_norm(x, w):
    x = x - x.mean(-1, keepdims=True)
    return x / np.sqrt(x.var(-1, keepdims=True) + 1e-6) * w["weight"] + w["bias"]


def reference(fields, weights, depth):
    w = {name: tensor.numpy() for name, tensor in weights.items()}
    patches = fields.reshape(-1, 90, 8, 180, 8)
    x = np.einsum("chpwq,dcpq->hwd", patches, w["patch_embed.proj.weight"], optimize=True)
    x = x + w["patch_embed.proj.bias"] + w["pos_embed"].reshape(90, 180, -1)
    for index in range(depth):
        b = under(f"blocks.{index}.", w)
        n = layer_norm(x, under("norm1.", b))
        x = x + n + spectral(n, under("filter.", b), kept=46)
        h = layer_norm(x, under("norm2.", b)) @ b["mlp.fc1.weight"].T + b["mlp.fc1.bias"]
        x = x + (h * (1 + erf(h / 2**0.5)) / 2) @ b["mlp.fc2.weight"].T + b["mlp.fc2.bias"]
    head = w["head.weight"].reshape(8, 8, len(fields), -1)
    return np.einsum("hwd,pqcd->chpwq", x, head, optimize=True).reshape(fields.shape)


@pytest.mark.parametrize("count", [20, 26])
def test_a_checkpoint_gives_the_published_forward_pass(tmp_path, count):
    weights = afno_weights(count)
    model = load_model("fourcastnet", write_fourcastnet(tmp_path, weights))
    assert [channel.name for channel in model.channels] == FOURCASTNET[:count]
    assert (model.grid.shape, model.grid.lat[-1]) == ((720, 1440), -89.75)

    mean, deviation = stand_ins.statistics(FOURCASTNET[:count])
    fields = torch.randn(count, 720, 1440, generator=torch.Generator().manual_seed(0))
    state = stand_ins.weather(model)[0].with_values(torch.addcmul(mean, fields, deviation)[None])
    result = model([state]).values[0].sub_(mean).div_(deviation).numpy()
    expected = reference(fields.numpy(), weights, depth=2)
    assert np.abs(result - expected).max() < 1e-3 < 1 < expected[0].std()


@pytest.mark.parametrize(("count", "parameters"), [(20, 74_691_840), (26, 75_281_664)])
def test_the_full_network_has_the_released_parameters(count, parameters):
    with torch.device("meta"):
        network = AFNO(count)
    assert {n: w.shape for n, w in network.state_dict().items()} == afno_shapes(count)
    assert sum(w.numel() for w in network.parameters()) == parameters


@pytest.mark.parametrize("shape", [(5, 9), (6, 8), (1, 4)])
def test_the_mixer_on_awkward_grids(shape):
    torch.manual_seed(0)
    mixer, tokens = SpectralMixer(16), 100 * torch.randn(2, *shape, 16)
    with torch.autocast("cpu"):
        result = mixer(tokens)
    w = {name: tensor.numpy() for name, tensor in mixer.state_dict().items()}
    expected = spectral(tokens[1].numpy(), w, kept=shape[1])
    np.testing.assert_allclose(result[1].detach(), expected, atol=1e-6)


class Toucher:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_checkpoint_runs_no_code(tmp_path):
    path = write_fourcastnet(tmp_path, afno_weights(20)) / "backbone.ckpt"
    torch.save({"model_state": afno_weights(20), "extra": Toucher(tmp_path / "touched")}, path)
    with pytest.raises(InputError, match="could run code"):
        load_model("fourcastnet", tmp_path)
    assert not (tmp_path / "touched").exists()


def test_other_checkpoints_are_named(tmp_path):
    weights = afno_weights(20)
    path = write_fourcastnet(tmp_path, weights) / "backbone.ckpt"
    precipitation = {f"backbone.{name}": w for name, w in weights.items()}
    for content, message in [
        ({"model_state": precipitation}, "lacks 'patch_embed.proj.weight'"),
        ({"model_state": afno_weights(21)}, "21 channels"),
        ({"model_state": weights | {"pos_embed": torch.ones(1, 9, 16)}}, "mismatch for pos_embed"),
        ({"model_state": weights | {"gate": torch.ones(1)}}, "Unexpected key"),
        ({"model_state": afno_weights(26)}, r"global_means.npy has shape \(1, 21, 1, 1\)"),
        (weights, "no `model_state`"),
    ]:
        torch.save(content, path)
        with pytest.raises(InputError, match=message):
            load_model("fourcastnet", tmp_path)
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(InputError, match="cut short"):
        load_model("fourcastnet", tmp_path)


def test_its_channels_cycle_on_a_grid_with_no_south_pole(tmp_path):
    model, keys = stand_ins.poleless(), replay(tmp_path, 2, channels=None, grid=None)
    values = stand_ins.weather(model)[0].values[0].numpy()
    write_grib(keys["first_guess"], Fields(values, model.grid, model.channels, START))
    keys |= {"model": "support.stand_ins:poleless", "ensemble.grid": 30}
    analysis = read_fields(firstguess.run(**keys)[1] / "analysis.grib2", model.channels)
    assert analysis.grid == model.grid
    change = np.abs(analysis.values - values) / stand_ins.statistics(FOURCASTNET)[1].numpy()
    assert change[FOURCASTNET.index("t2m")].max() > 0.01 and change.max() < 3
