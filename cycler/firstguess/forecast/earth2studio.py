"""Any earth2studio prognostic model that steps fields on a latitude-longitude grid."""

from __future__ import annotations

import os
import re
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from difflib import get_close_matches
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from firstguess.core.state import State
from firstguess.forecast.inputs import batches, check_inputs, empty_forecast, stack
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields.gaps import MASKED
from firstguess_obsproc.grid import Grid

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # Some of its models start onnxruntime.

Coords = OrderedDict[str, NDArray[Any]]
AXES = ("lead_time", "variable", "lat", "lon")


@dataclass(frozen=True)
class Earth2Studio:
    name: str
    weights: Path | None
    device: str
    grid: Grid
    reads: Channels
    channels: Channels  # those that it reads, then any others of its output that were asked for
    step: timedelta
    history: int
    lead: np.timedelta64  # the label of the forecast that is one step ahead

    @torch.no_grad()
    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        model = _loaded(self.name, self.weights, self.device)
        forecast = empty_forecast(self, states[-1])
        for members in batches(states[-1]):
            frames = stack(states, members, self.reads, self.device)
            output, coords = _advance(model, frames, states[-1].time)
            # Some models give several lead times, or their variables in another order.
            lead = list(coords["lead_time"]).index(self.lead)
            output = output.reshape(len(frames), *output.shape[-4:])[:, lead]
            names = _names(coords)
            for position, channel in enumerate(self.channels):
                field = output[:, names.index(channel.name)]
                if channel.variable in MASKED and channel in self.reads:  # GenCast's sea, say
                    before = frames[:, -1, self.reads.index(channel)]
                    field = field.where(field.isfinite(), before.to(field))
                forecast.values[members, position] = field
        return forecast


def find_earth2studio(
    name: str, weights: Path | None, channels: Channels | None, device: str
) -> Earth2Studio:
    """This loads the model, because only a loaded model gives its coordinates."""
    model = _loaded(name, weights, device)

    def refuse(reason: str) -> InputError:
        return InputError(f"earth2studio's {name} cannot be cycled: {reason}; choose another model")

    signature = model.input_coords()
    if isinstance(signature, tuple) or getattr(model, "forcing_coords", lambda: None)() is not None:
        raise refuse("it takes more than one array of fields")
    inputs, outputs = _coords(signature), _coords(model.output_coords(signature))
    for coords in (inputs, outputs):
        if tuple(axis for axis in coords if axis not in ("batch", "time")) != AXES:
            raise refuse(f"its axes are {', '.join(coords)}, not {', '.join(AXES)}")
    try:
        grid = Grid(inputs["lat"], inputs["lon"])
        if grid != Grid(outputs["lat"], outputs["lon"]):
            raise ValueError("its forecast is on another grid than its input")
    except ValueError as error:
        raise refuse(str(error)) from error
    names, given = _names(inputs), _names(outputs)
    if unknown := [name for name in names if not _is_channel(name)]:
        raise refuse(f"it reads {', '.join(unknown)}, which firstguess cannot carry")
    if absent := [name for name in names if name not in given]:
        raise refuse(f"it reads {', '.join(absent)} and does not forecast them")
    leads = inputs["lead_time"] - inputs["lead_time"][-1]
    ahead = outputs["lead_time"] - inputs["lead_time"][-1]
    step = -leads[-2] if len(leads) > 1 else ahead[0]  # Aurora 1.5 gives every hour of its six.
    if (np.diff(leads) != step).any() or step not in ahead:
        raise refuse("its input times are not one step apart")
    reads = tuple(Channel.parse(name) for name in names)
    extra = tuple(c for c in channels or () if c not in reads and c.name in given)
    seconds = timedelta(seconds=float(step / np.timedelta64(1, "s")))
    times = seconds, len(leads), inputs["lead_time"][-1] + step
    return Earth2Studio(name, weights, device, grid, reads, reads + extra, *times)


@lru_cache(maxsize=1)  # Per process, so that a Dask worker loads the model once for all its tasks.
def _loaded(name: str, weights: Path | None, device: str) -> Any:
    if weights is not None and not weights.is_dir():
        raise InputError(f"{weights} is not a folder: name the one that holds {name}'s package")
    try:
        models = import_module("earth2studio.models.px")
    except ImportError as error:
        raise InputError(
            f"{error}: in firstguess's checkout, pip install '.[earth2studio]'"
        ) from error
    known = [key for key, value in vars(models).items() if hasattr(value, "load_model")]
    if name not in known:
        near = get_close_matches(name, known) or sorted(known)
        raise InputError(f"earth2studio has no model {name!r}: try {', '.join(near)}")
    kind = getattr(models, name)
    try:
        if weights is None:
            package = kind.load_default_package()
        else:
            package = import_module("earth2studio.models.auto").Package(str(weights))
        return kind.load_model(package).to(device)
    except (ImportError, FileNotFoundError) as error:
        raise InputError(f"earth2studio could not load {name}: {error}") from error


def _advance(model: Any, frames: Tensor, time: datetime) -> tuple[Tensor, Coords]:
    signature = model.input_coords()
    coords = _coords(signature)
    if "batch" in coords:
        coords["batch"] = np.arange(len(frames))
    if "time" in coords:
        coords["time"] = np.array([time.astimezone(UTC).replace(tzinfo=None)], "datetime64[ns]")
    frames = frames.view([len(labels) for labels in coords.values()])
    if isinstance(signature, dict):  # Before version 1, tensors travel beside their coordinates.
        output, coords = model(frames, coords)
    else:
        array = import_module("earth2studio.utils.cupy").from_torch(frames, coords)
        output, coords = model(array).e2s.to_torch()
    return output, coords


def _coords(signature: Any) -> Coords:
    """From a dictionary (before version 1) or a DataArray."""
    axes = signature if isinstance(signature, dict) else signature.dims
    return OrderedDict((axis, np.asarray(signature[axis])) for axis in axes)


def _names(coords: Coords) -> list[str]:
    """Version 1 writes `tp06` as `tp:sum:6h`."""
    sums = (re.fullmatch(r"(\w+):sum:(\d+)h|.*", str(label)) for label in coords["variable"])
    return [f"{m[1]}{int(m[2]):02}" if m[1] else m[0] for m in sums if m]


def _is_channel(name: str) -> bool:
    try:
        return Channel.parse(name).name == name
    except InputError:
        return False
