import json
import socket
import subprocess
import sys
from datetime import timedelta

import pytest
import torch
from click.testing import CliRunner

from firstguess.cli import main
from firstguess.config.loading import load_settings
from firstguess.config.training import TrainSettings
from firstguess.core.bundle import read_bundle
from firstguess.core.state import State
from firstguess.forecast.registry import load_model
from firstguess.training import plan, run
from firstguess.training.dataset import Dataset
from firstguess.training.muon import orthogonalise
from firstguess.training.noise import Noise
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from support import latent
from support.waves import CHANNELS, GRID, START, STEP, waves, write_archive

SHORT = {
    "network": {"width": 16, "depth": 2},
    "stages": [{"updates": 4}, {"updates": 2, "rollout": 2}],
    "noise": 0.1,
    "batch": 2,
    "checkpoint_every": 3,
}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("archive") / "waves.nc")


@pytest.fixture(scope="module")
def unbroken(archive, tmp_path_factory):
    return weights(archive, tmp_path_factory.mktemp("unbroken"))


def settings(archive, folder, **keys):
    return TrainSettings(**SHORT | keys, archive=[archive], out=folder / "model.safetensors")


def weights(archive, folder, **keys):
    run.train(settings(archive, folder, **keys))
    return read_bundle(folder / "model.safetensors", keys.get("kind", "forecast")).tensors


def config(archive, folder, **keys):
    path = folder / "train.yaml"
    path.write_text(
        json.dumps(SHORT | keys | {"archive": str(archive), "out": "model.safetensors"})
    )
    return str(path)


def test_the_command_writes_a_model_that_beats_persistence(archive, tmp_path):
    stages = [{"updates": 60, "learning_rate": 0.02}, {"updates": 5, "rollout": 3}]
    result = CliRunner().invoke(main, ["train", config(archive, tmp_path, stages=stages)])
    assert result.exit_code == 0, result.output
    assert "24 h  z500" in result.output
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.safetensors", "train.yaml"]
    model = load_model(weights=tmp_path / "model.safetensors")
    before, after = (torch.tensor(waves(step))[None] for step in (100, 101))
    forecast = model([State(before, GRID, CHANNELS, START + 100 * STEP)]).select(CHANNELS).values
    assert (forecast - after)[0, 0].norm() < 0.5 * (before - after)[0, 0].norm()


def test_nothing_is_learned_from_held_out_times(unbroken, tmp_path):
    other = write_archive(tmp_path / "other.zarr", values=lambda k: waves(k if k < 54 else -k))
    torch.testing.assert_close(weights(other, tmp_path, cache_gb=0), unbroken, rtol=0, atol=0)


def test_no_sample_spans_a_gap_or_the_split(tmp_path):
    archive = write_archive(tmp_path / "gaps.nc", [0, 1, 2, 4, 5, 6, 7, 8, 9])
    data = Dataset(settings(archive, tmp_path, hold_out_from=START + 7 * STEP))
    assert data.starts(2) == [START, START + 4 * STEP]
    assert data.starts(2, held_out=True) == [START + 7 * STEP]


def test_a_resumed_run_equals_an_unbroken_one(archive, unbroken, tmp_path, monkeypatch):
    write = plan.write_bundle

    def write_and_die(path, bundle):
        write(path, bundle)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(plan, "write_bundle", write_and_die)
        weights(archive, tmp_path)
    with pytest.raises(InputError, match="another noise"):
        weights(archive, tmp_path, noise=0.2)
    monkeypatch.delattr(run.forecast, "measure")  # so that it cannot begin again
    torch.testing.assert_close(weights(archive, tmp_path), unbroken, rtol=0, atol=0)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        latent.AUTOENCODER | {"network": {}, "stages": [{"updates": 3}]},
        latent.LDNET | {"network": {}, "stages": [{"updates": 3}] * 2},
    ],
    ids=lambda keys: keys.get("kind", "forecast"),
)
def test_two_processes_learn_what_one_does(archive, tmp_path, monkeypatch, keys):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [*torchrun, "-m", "firstguess", "train", config(archive, tmp_path, **keys)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Wrote") == 1
    shared = read_bundle(tmp_path / "model.safetensors", keys.get("kind", "forecast")).tensors
    alone = weights(archive, tmp_path / "alone", **keys)
    torch.testing.assert_close(
        shared, alone, rtol=1e-2 if keys else 1e-3, atol=1e-3 if keys else 1e-4
    )


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_mixed_precision_stays_close_to_float32(archive, unbroken, tmp_path, precision):
    mixed, plain = weights(archive, tmp_path, precision=precision), unbroken
    assert mixed["head.weight"].dtype == torch.float32
    difference = (mixed["head.weight"] - plain["head.weight"]).norm()
    assert 0 < difference < 0.3 * plain["head.weight"].norm()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channels": ["z500", "t850"]}, "lacks t850"),
        ({"hold_out_from": "2030-01-01"}, "none of the 0 held-out times"),
        ({"hold_out_from": "2010-01-01"}, "none of the 0 training times"),
        ({"step_hours": 5}, "5 h apart"),
        ({"network": {"patch": 5}}, "patches of 5"),
        ({"emphasis": {"z500": 2}}, "z500 is no variable"),
        ({"emphasis": {"z": 0, "u": 0, "v": 0}}, "emphasis"),
        ({"kind": "nowcast"}, "kind"),
    ],
)
def test_a_mistake_is_named_before_any_training(archive, tmp_path, keys, message):
    result = CliRunner().invoke(main, ["train", config(archive, tmp_path, **keys)])
    assert (result.exit_code, len(list(tmp_path.iterdir()))) == (2, 1)
    assert message in result.output


def test_a_finished_model_is_never_overwritten(archive, tmp_path):
    (tmp_path / "model.safetensors").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        weights(archive, tmp_path)


def test_the_bundled_weights_came_from_the_preset():
    from firstguess.forecast.learned import WEIGHTS

    # They began with the preset's data and stages, and got its network in a further training.
    provenance = read_bundle(WEIGHTS, "forecast").provenance
    last, first = provenance["settings"], provenance.get("continued_from", provenance)["settings"]
    made = first | {key: last[key] for key in ("network", "noise", "emphasis", "batch")}
    assert made["network"].pop("spherical")  # as every new network is
    assert TrainSettings(**made) == load_settings(TrainSettings, "train-bundled")
    assert load_model().step == timedelta(hours=6)


def test_noise_has_its_stated_statistics():
    noise = Noise(GRID, parse_channels(["t500", "t300", "u500"]))
    generator = torch.Generator().manual_seed(0)
    fields = torch.stack([noise.draw(generator) for _ in range(200)])
    assert fields.mean(2).abs().max() < 1e-5
    near = (300 / 500) ** 2
    expected = torch.tensor([[1, near, 0], [near, 1, 0], [0, 0, 1]])
    torch.testing.assert_close(fields.flatten(0, 2).T.cov(), expected, rtol=0, atol=0.05)


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_orthogonalising_keeps_singular_vectors_and_evens_their_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    u, _, vt = torch.linalg.svd(matrix, full_matrices=False)
    inner = u.T @ orthogonalise(matrix) @ vt.T
    torch.testing.assert_close(inner, inner.diag().diag(), rtol=0, atol=1e-3)
    assert inner.diag().min() > 0.65
    assert inner.diag().max() < 1.25
