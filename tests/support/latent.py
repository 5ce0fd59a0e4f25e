"""Small latent networks, trained once on the archive of drifting waves."""

import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch

from firstguess.config.training import TrainSettings
from firstguess.core.state import State
from firstguess.latent.filters import at_points
from firstguess.training.run import train
from firstguess.twin.experiment import NOISE_STREAM
from firstguess_kernels import random
from support.waves import CHANNELS, GRID, START, STEP, waves, write_archive

_FOLDER = tempfile.TemporaryDirectory()
AUTOENCODER = {
    "kind": "autoencoder",
    "autoencoder": {"rows": 8, "latents": [3, 3], "width": 6},
    "stages": [{"updates": 30, "learning_rate": 0.01}],
}
LDNET = {
    "kind": "ldnet",
    "lattice": [3, 8],
    "noise": 0.05,
    "batch": 8,
    "ldnet": {"steps": 3, "parameters": 4, "latent": 6, "width": 16, "memory": 32, "modes": 8}
    | {"state_features": 128, "space_features": 128, "space_waves": 5, "ridge": 1e-4},
    "stages": [{"updates": 5}, {"updates": 120, "learning_rate": 0.02}],
}
DECODER = {
    "kind": "decoder",
    "decoder": {"model": "persistence", "lead_hours": 6, "patterns": 3},
    "batch": 1,
    "stages": [{"updates": 60, "learning_rate": 0.02}],
}
ERRORS = AUTOENCODER | {
    "autoencoder": AUTOENCODER["autoencoder"] | {"learn": "errors", "model": "persistence"}
}


@cache
def archive():
    return write_archive(Path(_FOLDER.name) / "waves.nc", range(80))


@cache
def weights(name):
    keys = {"states": AUTOENCODER, "errors": ERRORS, "ldnet": LDNET, "decoder": DECODER}[name]
    out = Path(_FOLDER.name) / f"{name}.safetensors"
    train(TrainSettings(**keys, archive=[archive()], out=out))
    return out


def weather(*steps, time=0):
    """Members that are the waves at these steps. Those past 80 were never learned."""
    values = torch.stack([torch.tensor(waves(step)) for step in steps])
    return State(values, GRID, CHANNELS, START + time * STEP)


def stations(places, error):
    """At places in the flattened state, given each channel's error."""
    error = error[places // (GRID.lat.size * GRID.lon.size)]
    return at_points(GRID, places, 0 * error, error)


def observe(network, truth):
    noise = random.normal(1, len(network), 0, NOISE_STREAM)[0]
    return replace(network, value=network.operator(truth)[0] + noise * network.error)
