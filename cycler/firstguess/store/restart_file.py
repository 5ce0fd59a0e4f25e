"""The restart as a safetensors file."""

from __future__ import annotations

import json
from datetime import datetime
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.store.layout import iso
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

FORMAT = 1


def encode_restart(restart: Restart) -> bytes:
    # Small tensors are copied because safetensors refuses those that share memory.
    tensors = {f"memory/{name}": value.clone() for name, value in restart.memory.items()}
    header: dict[str, Any] = {"format": FORMAT}
    for part, states in (("ensemble", restart.ensemble), ("control", restart.control)):
        header[part] = [
            {"time": iso(state.time), "channels": [channel.name for channel in state.channels]}
            for state in states
        ]
        for index, state in enumerate(states):
            shared = any(state.values.data_ptr() == other.data_ptr() for other in tensors.values())
            tensors[f"{part}/{index}/values"] = state.values.clone() if shared else state.values
            tensors[f"{part}/{index}/lat"] = torch.tensor(state.grid.lat)
            tensors[f"{part}/{index}/lon"] = torch.tensor(state.grid.lon)
    # One entry only: several are written in a random order, and the bytes must repeat.
    return safetensors.torch.save(
        {name: tensor.cpu().contiguous() for name, tensor in tensors.items()},
        {"firstguess": json.dumps(header)},
    )


def read_restart(path: Path) -> Restart:
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["firstguess"])
        if header["format"] > FORMAT:
            raise InputError(f"{path}: format {header['format']} is from a later release; upgrade")
        # Copies are aligned as fresh tensors are, so vector code rounds as it did before a stop.
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118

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
