"""The restart as a safetensors file."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from firstguess.core.aligned import aligned_bytes
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.store.layout import iso
from firstguess.store.writer import create
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

FORMAT = 1

_PIECE = 1 << 20  # bytes, which are still in the cache when they have been hashed
_TYPES = {  # in the order in which safetensors stores them
    torch.int64: "I64",
    torch.float64: "F64",
    torch.float32: "F32",
    torch.int32: "I32",
    torch.bfloat16: "BF16",
    torch.float16: "F16",
    torch.int16: "I16",
    torch.int8: "I8",
    torch.uint8: "U8",
    torch.bool: "BOOL",
}


def write_restart(path: Path, restart: Restart) -> str:
    """Returns the file's SHA-256."""
    tensors = {f"memory/{name}": value for name, value in restart.memory.items()}
    header: dict[str, Any] = {"format": FORMAT}
    for part, states in (("ensemble", restart.ensemble), ("control", restart.control)):
        header[part] = [
            {"time": iso(state.time), "channels": [channel.name for channel in state.channels]}
            for state in states
        ]
        for index, state in enumerate(states):
            tensors[f"{part}/{index}/values"] = state.values
            tensors[f"{part}/{index}/lat"] = torch.tensor(state.grid.lat)
            tensors[f"{part}/{index}/lon"] = torch.tensor(state.grid.lon)
    digest = hashlib.sha256()
    with create(path) as file:
        for piece in _encoded(header, tensors):
            digest.update(piece)
            file.write(piece)
    return digest.hexdigest()


def read_restart(path: Path) -> Restart:
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["firstguess"])
        if header["format"] > FORMAT:
            raise InputError(f"{path}: format {header['format']} is from a later release; upgrade")
        tensors = {name: _fresh(file.get_tensor(name)) for name in sorted(file.keys())}

    def states(part: str) -> tuple[State, ...]:
        return tuple(
            State(
                tensors[f"{part}/{index}/values"],
                Grid(*(tensors[f"{part}/{index}/{axis}"].numpy() for axis in ("lat", "lon"))),
                parse_channels(entry["channels"]),
                datetime.fromisoformat(entry["time"]),
            )
            for index, entry in enumerate(header[part])
        )

    memory = {
        name.removeprefix("memory/"): tensor
        for name, tensor in tensors.items()
        if name.startswith("memory/")
    }
    return Restart(states("ensemble"), states("control"), memory)


def _fresh(tensor: Tensor) -> Tensor:
    """A copy whose alignment and strides are always the same, so that vector code rounds alike."""
    if not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype)
    room = torch.from_numpy(aligned_bytes(tensor.nbytes))
    return room.view(tensor.dtype).view(tensor.shape).copy_(tensor.cpu())


def _encoded(header: dict[str, Any], tensors: dict[str, Tensor]) -> Iterator[memoryview]:
    """The bytes of `safetensors.torch.save`, which would copy the ensemble twice to make them."""
    names = sorted(tensors, key=lambda name: (list(_TYPES).index(tensors[name].dtype), name))
    index: dict[str, Any] = {"__metadata__": {"firstguess": json.dumps(header)}}
    end = 0
    for name in names:
        tensor = tensors[name]
        span = [end, end := end + tensor.nbytes]
        index[name] = {"dtype": _TYPES[tensor.dtype], "shape": tensor.shape, "data_offsets": span}
    text = json.dumps(index, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    yield memoryview(len(text).to_bytes(8, "little") + text)
    for name in names:
        # An axis of one element may have any stride, even in a contiguous tensor.
        tensor = tensors[name].detach().cpu().contiguous()
        data = tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).numpy().data
        for start in range(0, len(data), _PIECE):
            yield data[start : start + _PIECE]
