"""An ONNX file, opened in onnxruntime when it is first run."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from firstguess.core.errors import RunError
from firstguess_obsproc.errors import InputError

# onnxruntime otherwise reports to its vendor, from the moment that it starts.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Graph:
    path: Path
    device: str = "cpu"

    def check(self, page: str) -> None:
        """What can be known without loading the file."""
        with self.path.open("rb") as file:
            if file.read(1) != b"\x08":  # The tag of the first field, the format's version.
                raise InputError(f"{self.path} is not an ONNX file: download it again from {page}")
        _provider(self.device)

    def run(self, inputs: dict[str, Tensor]) -> list[Tensor]:
        """The outputs, which in weather models have the inputs' shapes. All are on the CPU."""
        session = _open(self.path, self.device)
        shapes = {name: tuple(tensor.shape) for name, tensor in inputs.items()}
        declared = {item.name: tuple(item.shape) for item in session.get_inputs()}
        if declared.keys() != shapes.keys() or not all(
            _fits(declared[name], shape) for name, shape in shapes.items()
        ):
            raise InputError(f"{self.path} takes {declared}, not {shapes}: is it another model?")
        try:
            outputs = session.run(
                None, {name: tensor.detach().numpy() for name, tensor in inputs.items()}
            )
        except Exception as error:  # Its errors have no closer common base.
            raise RunError(f"{self.path} failed on {self.device}: {_first_line(error)}") from error
        if (given := [array.shape for array in outputs]) != list(shapes.values()):
            raise InputError(f"{self.path} gives {given} for {shapes}: is it another model?")
        return [torch.from_numpy(array) for array in outputs]


def _fits(declared: tuple[int | str | None, ...], shape: Shape) -> bool:
    """A name or None stands for any size."""
    return len(declared) == len(shape) and all(
        not isinstance(size, int) or size == actual
        for size, actual in zip(declared, shape, strict=True)
    )


def _runtime() -> ModuleType:
    try:
        return import_module("onnxruntime")
    except ImportError as error:
        raise InputError(
            "this model needs onnxruntime: in firstguess's checkout, pip install '.[onnx]'"
        ) from error


def _provider(device: str) -> tuple[str, dict[str, Any]]:
    available, target = _runtime().get_available_providers(), torch.device(device)
    if target.type == "cpu":
        return "CPUExecutionProvider", {}
    if target.type != "cuda" or "CUDAExecutionProvider" not in available:
        raise InputError(
            f"the installed onnxruntime cannot run on {device}: "
            "set `device` to cpu, or for CUDA replace it with onnxruntime-gpu"
        )
    options = {"device_id": target.index or 0, "arena_extend_strategy": "kSameAsRequested"}
    return "CUDAExecutionProvider", options


@lru_cache(maxsize=1)  # Per process, so that a Dask worker opens the file once for all its tasks.
def _open(path: Path, device: str) -> Any:
    runtime, provider = _runtime(), _provider(device)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # These would hold on to a forecast's gigabytes all through the analysis.
    options.enable_cpu_mem_arena = options.enable_mem_pattern = False
    try:
        session = runtime.InferenceSession(path, options, providers=[provider])
    except Exception as error:
        raise InputError(
            f"{path} does not load, perhaps being cut short: {_first_line(error)}"
        ) from error
    if provider[0] not in session.get_providers():  # It falls back to the CPU with only a warning.
        raise RunError(f"onnxruntime could not start on {device}: check its CUDA libraries")
    return session


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
