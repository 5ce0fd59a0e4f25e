"""Trained networks on disk: one safetensors file, with a JSON header that describes it."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

FORMAT = 1
DATA = Path(__file__).parents[1] / "data"  # the bundles that come with the package

Network = TypeVar("Network", bound=nn.Module)


@dataclass(frozen=True)
class Bundle:
    kind: str
    grid: Grid
    channels: Channels
    design: Mapping[str, Any]  # what this kind needs to build its network
    tensors: Mapping[str, Tensor]  # weights and statistics
    provenance: Mapping[str, Any]


def write_bundle(path: Path, bundle: Bundle) -> None:
    header = {
        "format": FORMAT,
        "kind": bundle.kind,
        "grid": {"lat": bundle.grid.lat.tolist(), "lon": bundle.grid.lon.tolist()},
        "channels": [channel.name for channel in bundle.channels],
        "design": bundle.design,
        "provenance": bundle.provenance,
    }
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in bundle.tensors.items()}
    with replacing(path) as partial:
        partial.write_bytes(save(tensors, {"firstguess": json.dumps(header)}))


def read_bundle(path: Path, kind: str, known: Channels = ()) -> Bundle:
    """`known` channels are taken as they are, so they may be a toy model's."""
    remedy = "give a file that `firstguess train` wrote"
    if not path.is_file():
        raise InputError(f"{path}: {'is not a' if path.exists() else 'no such'} file; {remedy}")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["firstguess"])
            if header["format"] != FORMAT:
                raise InputError(f"{path}: has format {header['format']}; upgrade firstguess")
            if header["kind"] != kind:
                raise InputError(f"{path}: is a bundle of kind {header['kind']}, not {kind}")
            # Copies, because the file is mapped and may be replaced.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        grid, named = Grid(**header["grid"]), {channel.name: channel for channel in known}
        if grid.lat.ndim != 1 or grid.lon.ndim != 1 or min(grid.shape) < 2:
            raise ValueError("no grid")
        channels = tuple(named.get(name) or Channel.parse(name) for name in header["channels"])
        return Bundle(kind, grid, channels, header["design"], tensors, header["provenance"])
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(f"{path}: is not a bundle, or is damaged; {remedy}") from None


def load_weights(network: nn.Module, bundle: Bundle, path: Path) -> None:
    for name, tensor in network.state_dict().items():
        stored = bundle.tensors.get(name)
        if stored is None or stored.shape != tensor.shape or not stored.isfinite().all():
            raise InputError(f"{path}: {name} is missing or damaged; fetch or train it again")
        tensor.copy_(stored)


def restore(bundle: Bundle, path: Path, build: Callable[[Mapping[str, Any]], Network]) -> Network:
    """The network that `build` makes of the bundle's design, with its weights, for use."""
    try:
        with torch.random.fork_rng(devices=[]):  # The first weights are random.
            network = build(bundle.design)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path}: its network is not known; upgrade firstguess") from None
    load_weights(network, bundle, path)
    return network.requires_grad_(False)


def pack(fields: Tensor) -> dict[str, Tensor]:
    """Fields (..., lat, lon) in a byte a value, scaled row by row."""
    low, high = fields.aminmax(dim=-1, keepdim=True)
    unit = ((high - low) / 255).clamp(min=torch.finfo(torch.float32).tiny)
    return {"low": low, "unit": unit, "count": ((fields - low) / unit).round().to(torch.uint8)}


def unpack(tensors: Mapping[str, Tensor]) -> Tensor:
    return tensors["low"] + tensors["unit"] * tensors["count"]
