"""Pangu-Weather (Bi et al. 2023), from its published ONNX files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from firstguess.core.state import State
from firstguess.forecast.inputs import check_inputs, empty_forecast, stack
from firstguess.forecast.layouts import PANGU_CHANNELS, PANGU_LEVELS, PANGU_UPPER, QUARTER_DEGREE
from firstguess.forecast.onnx import Graph
from firstguess.forecast.published import Release
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

RELEASE = Release(
    "pangu", "https://github.com/198808xc/Pangu-Weather", networks=("pangu_weather_6.onnx",)
)


@dataclass(frozen=True)
class Pangu:
    graph: Graph
    step: timedelta
    grid: Grid = QUARTER_DEGREE
    channels = PANGU_CHANNELS
    history = 1

    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        forecast = empty_forecast(self, states[0])
        split = len(PANGU_UPPER)
        # The graph has no batch axis, and takes physical units.
        for index, member in enumerate(forecast.values):
            fields = stack(states, slice(index, index + 1), self.channels, "cpu")[0, 0]
            upper = fields[:split].view(-1, len(PANGU_LEVELS), *self.grid.shape)
            upper, surface = self.graph.run({"input": upper, "input_surface": fields[split:]})
            member[:split], member[split:] = upper.flatten(0, 1), surface
        return forecast


def find_pangu(weights: Path | None, device: str) -> Pangu:
    (network,) = RELEASE.find(weights)
    # The four networks look alike from outside: only the name says how far one steps.
    if not (name := re.fullmatch(r"pangu_weather_(1|3|6|24)\.onnx", network.name.lower())):
        raise InputError(
            f"{network}: the step is read from the name, so keep the published one: "
            "pangu_weather_1.onnx, or the same with 3, 6 or 24"
        )
    graph = Graph(network, device)
    graph.check(RELEASE.page)
    return Pangu(graph, timedelta(hours=int(name[1])))
