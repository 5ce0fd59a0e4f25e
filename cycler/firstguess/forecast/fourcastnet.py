"""FourCastNet (Pathak et al. 2022), from NVIDIA's checkpoints of 20 or 26 channels."""

from __future__ import annotations

import pickle
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.forecast.afno import AFNO
from firstguess.forecast.inputs import batches, check_inputs, empty_forecast, stack
from firstguess.forecast.layouts import FOURCASTNET_20, FOURCASTNET_26, FOURCASTNET_GRID
from firstguess.forecast.published import Normalisation, Release
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError

RELEASE = Release(
    "fourcastnet",
    "https://github.com/NVlabs/FourCastNet",
    networks=("backbone.ckpt",),
    companions=("global_means.npy", "global_stds.npy"),
)
LAYOUTS = {len(channels): channels for channels in (FOURCASTNET_20, FOURCASTNET_26)}


@dataclass(frozen=True)
class FourCastNet:
    checkpoint: Path
    channels: Channels
    normalisation: Normalisation
    device: str
    grid = FOURCASTNET_GRID
    step = timedelta(hours=6)
    history = 1

    @torch.no_grad()
    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        network = _loaded(self.checkpoint, self.device)
        forecast = empty_forecast(self, states[0])
        for members in batches(states[0]):
            fields = stack(states, members, self.channels, self.device)[:, 0]
            forecast.values[members] = network(self.normalisation.apply(fields))
        self.normalisation.undo(forecast.values)
        return forecast


def find_fourcastnet(weights: Path | None, device: str) -> FourCastNet:
    checkpoint, *statistics = RELEASE.find(weights)
    channels = LAYOUTS[read_network(checkpoint).channels]
    normalisation = Normalisation.read(statistics, channels, RELEASE.page)
    return FourCastNet(checkpoint, channels, normalisation, device)


def read_network(path: Path) -> AFNO:
    """The network with its weights mapped from the file: they are read when first used."""
    weights = _read_weights(path)
    try:
        width, channels, patch, _ = weights["patch_embed.proj.weight"].shape
        groups = weights["blocks.0.filter.w1"].shape[1]
        depth = sum(name.endswith(".filter.w1") for name in weights)
        if channels not in LAYOUTS:
            raise ValueError(f"it has {channels} channels")
        with torch.device("meta"):
            network = AFNO(channels, FOURCASTNET_GRID.shape, patch, width, depth, groups)
        network.load_state_dict(weights, assign=True)
    except (LookupError, AttributeError, ValueError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).splitlines()[-1]
        raise InputError(
            f"{path} is not a FourCastNet backbone of 20 or 26 channels "
            f"({cause.strip()[:200]}): download one from {RELEASE.page}"
        ) from error
    return network.eval()


@lru_cache(maxsize=1)  # Per process, so that a Dask worker loads the file once for all its tasks.
def _loaded(path: Path, device: str) -> AFNO:
    return read_network(path).to(device, torch.float32)


class _Number(float):
    """Takes the place of the YAML class that the optimiser's learning rate was saved in."""


class _Anchor:
    """Takes the place of such a number's YAML label."""


def _read_weights(path: Path) -> dict[str, Tensor]:
    """Unpickle tensors and plain containers only, so that the file can run no code."""
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is cut short or no checkpoint: download it from {RELEASE.page}")
    inert = [
        (_Number, "ruamel.yaml.scalarfloat.ScalarFloat"),
        (_Anchor, "ruamel.yaml.anchor.Anchor"),
    ]
    try:
        with torch.serialization.safe_globals([*inert]):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        weights = {name.removeprefix("module."): w for name, w in checkpoint["model_state"].items()}
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds more than weights, and loading it could run code: "
            f"download backbone.ckpt from {RELEASE.page}"
        ) from error
    except (RuntimeError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged or has no `model_state`: download backbone.ckpt from {RELEASE.page}"
        ) from error
    weights.pop("ged", None)  # A stray entry that NVIDIA's loader also drops.
    return weights
