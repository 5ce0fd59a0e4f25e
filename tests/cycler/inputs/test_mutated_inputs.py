"""Damaged configurations, station lists and bundles give a result or a message."""

import json
from contextlib import suppress

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from firstguess.config.cycle import CycleSettings
from firstguess.config.loading import PRESETS, flatten, load_settings, nest
from firstguess.config.run import Config
from firstguess.config.training import TrainSettings
from firstguess.cycling.methods import load_method
from firstguess.forecast.learned import WEIGHTS, load_learned
from firstguess.forecast.persistence import Persistence
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.station_lists import read_station_list
from support.latent import weights
from support.waves import CHANNELS, GRID


def mutations(content, count, within=None):
    random = np.random.default_rng(0)
    for _ in range(count):
        at, length = random.integers(within or len(content)), random.integers(1, 6)
        other = random.choice(
            [random.bytes(length), b"", content[at - length : at], b"[{:'\n9"[length:]]
        )
        yield content[:at] + bytes(other) + content[at + random.choice([0, len(other), length]) :]


@pytest.mark.parametrize(
    ("content", "read"),
    [
        ((PRESETS / "gdas.yaml").read_bytes(), lambda path: load_settings(Config, path)),
        ((PRESETS / "train-bundled.yaml").read_bytes(), lambda p: load_settings(TrainSettings, p)),
        (b"# withheld\n72469\nKDEN\n03005\n", read_station_list),
    ],
    ids=["run", "train", "stations"],
)
def test_mutated_text(tmp_path, content, read):
    refused = 0
    for mutated in mutations(content, 300):
        (tmp_path / "file").write_bytes(mutated)
        try:
            read(tmp_path / "file")
        except InputError:
            refused += 1
    assert 0 < refused < 300


def load(kind, path):
    if kind == "forecast":
        return load_learned(path, None, None)
    method = "ld-ensf" if kind == "ldnet" else "latent-ensf"
    settings = CycleSettings(method=method, latent={"weights": path})
    return load_method(settings, Persistence(GRID, CHANNELS), map).members


@pytest.mark.parametrize("kind", ["forecast", "states", "ldnet"])
def test_mutated_bundles(tmp_path, kind):
    source, path = WEIGHTS if kind == "forecast" else weights(kind), tmp_path / "bundle"
    content = source.read_bytes()
    for mutated in mutations(content, 30, int.from_bytes(content[:8], "little")):
        path.write_bytes(mutated)
        with suppress(InputError):
            load(kind, path)

    with safe_open(source, "pt") as file:
        header = json.loads(file.metadata()["firstguess"]) | {"provenance": 0}
    header, tensors, refused = flatten(header), load_file(source), 0
    for key in header:
        for wrong in (None, -1, "x", []):
            save_file(tensors, path, {"firstguess": json.dumps(nest(header | {key: wrong}))})
            try:
                load(kind, path)
            except InputError:
                refused += 1
    assert refused > 3 * len(header)
