"""FengWu (Chen et al. 2023), from its published ONNX files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from firstguess.core.state import State
from firstguess.forecast.inputs import check_inputs, empty_forecast, stack
from firstguess.forecast.layouts import FENGWU_CHANNELS, QUARTER_DEGREE
from firstguess.forecast.onnx import Graph
from firstguess.forecast.published import Normalisation, Release
from firstguess_obsproc.grid import Grid

RELEASE = Release(
    "fengwu",
    "https://github.com/OpenEarthLab/FengWu",
    networks=("fengwu_v1.onnx", "fengwu_v2.onnx"),
    companions=("data_mean.npy", "data_std.npy"),
)


@dataclass(frozen=True)
class FengWu:
    graph: Graph
    normalisation: Normalisation
    grid: Grid = QUARTER_DEGREE
    channels = FENGWU_CHANNELS
    step = timedelta(hours=6)
    history = 2

    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        forecast = empty_forecast(self, states[-1])
        for index, member in enumerate(forecast.values):  # One member's activations fill a GPU.
            frames = stack(states, slice(index, index + 1), self.channels, "cpu")
            (output,) = self.graph.run({"input": self.normalisation.apply(frames).flatten(1, 2)})
            member.copy_(output[0, : len(self.channels)])  # The authors discard the second half.
            del frames, output
        self.normalisation.undo(forecast.values)
        return forecast


def find_fengwu(weights: Path | None, device: str) -> FengWu:
    network, *statistics = RELEASE.find(weights)
    graph = Graph(network, device)
    graph.check(RELEASE.page)
    return FengWu(graph, Normalisation.read(statistics, FENGWU_CHANNELS, RELEASE.page))
