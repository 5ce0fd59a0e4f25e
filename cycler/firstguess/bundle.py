"""Trained networks on disk: one safetensors file, with a JSON header that describes it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.channels import Channels, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

FORMAT = 1
DATA = Path(__file__).parent / "data"  # the bundles that come with the package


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


def read_bundle(path: Path, kind: str) -> Bundle:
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
        grid, channels = Grid(**header["grid"]), parse_channels(header["channels"])
        return Bundle(kind, grid, channels, header["design"], tensors, header["provenance"])
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(f"{path}: is not a bundle, or is damaged; {remedy}") from None


def pack(fields: Tensor) -> dict[str, Tensor]:
    """Fields (..., lat, lon) in a byte a value, scaled row by row."""
    low, high = fields.aminmax(dim=-1, keepdim=True)
    unit = ((high - low) / 255).clamp(min=torch.finfo(torch.float32).tiny)
    return {"low": low, "unit": unit, "count": ((fields - low) / unit).round().to(torch.uint8)}


def unpack(tensors: Mapping[str, Tensor]) -> Tensor:
    return tensors["low"] + tensors["unit"] * tensors["count"]
