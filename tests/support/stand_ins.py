"""Stand-ins for published weights: the true file, tensor and parameter names, with simple sums.

Each output depends on its position in the file, so that a wrong order shows. The orders here are
written out from the models' own documentation, apart from the ones under test.
"""

import sys
import types
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from unittest import mock

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper

from firstguess.core.state import State
from firstguess.forecast.persistence import Persistence
from firstguess.forecast.registry import load_model
from firstguess_obsproc.channels import Channel, parse_channels
from firstguess_obsproc.grid import Grid

TIME = datetime(1989, 1, 1, 6, tzinfo=UTC)
COARSE = Grid.regular(15)

DOWNWARD = [50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000]
FENGWU = ["u10m", "v10m", "t2m", "msl"] + [f"{v}{p}" for v in "zquvt" for p in DOWNWARD]
PANGU = [f"{v}{p}" for v in "zqtuv" for p in DOWNWARD[::-1]] + ["msl", "u10m", "v10m", "t2m"]
FOURCASTNET = (  # noqa: SIM905
    "u10m v10m t2m sp msl t850 u1000 v1000 z1000 u850 v850 z850 u500 v500 z500 t500 z50 r500 r850 "
    "tcwv u100m v100m u250 v250 z250 t250"
).split()


def climate(name):
    """A rough global mean and deviation."""
    channel = Channel.parse(name)
    σ = (channel.level or 1000) / 1013
    return {
        "z": (-9.81 * 7700 * np.log(σ), 1000 / σ**0.7),
        "t": (max(288 * σ**0.19, 215), 15),
        "q": (0.007 * σ**2.5, 0.002 * σ**2.5),
        "r": (60, 25),
        "t2m": (279, 21),
        "msl": (100_980, 1340),
        "sp": (96_600, 9600),
        "tcwv": (18, 16),
    }.get(channel.variable, (1 - σ, 10))


def statistics(names):
    """Means and deviations (channel, 1, 1)."""
    return torch.tensor([climate(name) for name in names]).float().T[..., None, None]


def weather(model, members=1, time=TIME, seed=0):
    """Plausible states for the model to start from, all different. Big ones take little memory."""
    mean, deviation = statistics([channel.name for channel in model.channels])
    rows, columns = model.grid.shape
    shape = (members, len(mean), rows, 1 if columns > 500 else columns)
    generator, states = torch.Generator().manual_seed(seed), []
    for lag in reversed(range(model.history)):
        values = mean + 0.1 * deviation * torch.randn(shape, generator=generator)
        values = values.expand(-1, -1, -1, columns)
        states.append(State(values, model.grid, model.channels, time - lag * model.step))
    return states


def _save(path, nodes, inputs, outputs, constants):
    def described(shapes):
        return [helper.make_tensor_value_info(n, TensorProto.FLOAT, s) for n, s in shapes.items()]

    constants = [numpy_helper.from_array(value, name) for name, value in constants.items()]
    graph = helper.make_graph(nodes, "stand-in", described(inputs), described(outputs), constants)
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)])
    path.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(model, path)


def write_fengwu(folder, shape=(721, 1440), name="fengwu_v1.onnx"):
    """Normalised channel c becomes 0.75 newer + 0.25 older + c / 1000. The rest is the older."""
    nodes = [
        helper.make_node("Split", ["input"], ["older", "newer"], axis=1),
        helper.make_node("Sub", ["older", "newer"], ["difference"]),
        helper.make_node("Mul", ["difference", "quarter"], ["change"]),
        helper.make_node("Sum", ["newer", "change", "offset"], ["next"]),
        helper.make_node("Concat", ["next", "older"], ["output"], axis=1),
    ]
    offset = np.arange(69, dtype=np.float32).reshape(69, 1, 1) / 1000
    constants = {"quarter": np.array(0.25, np.float32), "offset": offset}
    size = ["batch", 138, *shape]
    _save(folder / name, nodes, {"input": size}, {"output": size}, constants)
    for file, values in zip(("data_mean.npy", "data_std.npy"), statistics(FENGWU), strict=True):
        np.save(folder / file, values.flatten().double().numpy())
    return folder


def write_pangu(folder, shape=(721, 1440), hours=6):
    """Field n, counting through the upper air and then the surface, grows by n / 10,000."""
    nodes = [
        helper.make_node("Mul", ["input", "upper"], ["output"]),
        helper.make_node("Mul", ["input_surface", "surface"], ["output_surface"]),
    ]
    factor = 1 + np.arange(69, dtype=np.float32) / 10_000
    constants = {"upper": factor[:65].reshape(5, 13, 1, 1), "surface": factor[65:].reshape(4, 1, 1)}
    upper, surface = [5, 13, *shape], [4, *shape]
    inputs = {"input": upper, "input_surface": surface}
    outputs = {"output": upper, "output_surface": surface}
    _save(folder / f"pangu_weather_{hours}.onnx", nodes, inputs, outputs, constants)
    return folder


def coarse_fengwu(weights, grid=None, channels=None, device="cpu"):
    """A plug-in: the FengWu adapter on files made for the coarse grid."""
    return replace(load_model("fengwu", weights, None, channels, device), grid=COARSE)


def coarse_pangu(weights):
    return replace(load_model("pangu", weights), grid=COARSE)


def poleless(**keys):
    """A plug-in: persistence of FourCastNet's channels, on a grid with no south pole."""
    return Persistence(Grid(COARSE.lat[:-1], COARSE.lon), parse_channels(FOURCASTNET))


def afno_shapes(channels, width=768, depth=12, tokens=16_200):
    size = width // 8
    block = {
        f"{norm}.{part}": (width,) for norm in ("norm1", "norm2") for part in ("weight", "bias")
    }
    block |= {"filter.w1": (2, 8, size, size), "filter.b1": (2, 8, size)}
    block |= {"filter.w2": (2, 8, size, size), "filter.b2": (2, 8, size)}
    block |= {"mlp.fc1.weight": (4 * width, width), "mlp.fc1.bias": (4 * width,)}
    block |= {"mlp.fc2.weight": (width, 4 * width), "mlp.fc2.bias": (width,)}
    return {
        "pos_embed": (1, tokens, width),
        "patch_embed.proj.weight": (width, channels, 8, 8),
        "patch_embed.proj.bias": (width,),
        **{f"blocks.{i}.{name}": shape for i in range(depth) for name, shape in block.items()},
        "norm.weight": (width,),
        "norm.bias": (width,),
        "head.weight": (64 * channels, width),
    }


def afno_weights(channels, width=16, depth=2):
    generator = torch.Generator().manual_seed(channels)
    return {
        name: torch.randn(shape, generator=generator) * (0.03 if "proj" in name else 0.3)
        for name, shape in afno_shapes(channels, width, depth).items()
    }


def write_fourcastnet(folder, weights):
    """As NVIDIA's: prefixed names, a stray entry, a YAML number and statistics to spare."""
    number = type("ScalarFloat", (float,), {"__module__": "ruamel.yaml.scalarfloat"})
    anchor = type("Anchor", (), {"__module__": "ruamel.yaml.anchor", "__slots__": ("value",)})
    rate = number(5e-4)
    rate._width, rate._yaml_anchor = 4, anchor()
    rate._yaml_anchor.value = None
    modules = {name: types.ModuleType(name) for name in ("ruamel", "ruamel.yaml")}
    for kind in (number, anchor):
        modules[kind.__module__] = types.SimpleNamespace(**{kind.__name__: kind})
    checkpoint = {
        "iters": 1,
        "model_state": {f"module.{n}": w for n, w in (weights | {"ged": torch.ones(1)}).items()},
        "optimizer_state_dict": {"state": {}, "param_groups": [{"initial_lr": rate}]},
    }
    folder.mkdir(parents=True, exist_ok=True)
    with mock.patch.dict(sys.modules, modules):
        torch.save(checkpoint, folder / "backbone.ckpt")
    names = [*FOURCASTNET[: weights["patch_embed.proj.weight"].shape[1]], "t2m"]
    for file, values in zip(
        ("global_means.npy", "global_stds.npy"), statistics(names), strict=True
    ):
        np.save(folder / file, values[None].double().numpy())
    return folder


class Prognostic:
    """Follows earth2studio's interface before version 1. Variable n of its output grows by n."""

    reads = ("z500", "t2m", "u100m", "u100")
    gives = ("tp06", "t850", "u100", "u100m", "t2m", "z500")
    hours = (-6, 0)
    lat = COARSE.lat

    @classmethod
    def load_default_package(cls):
        return None

    @classmethod
    def load_model(cls, package):
        return cls()

    def to(self, device):
        return self

    def input_coords(self):
        return {
            "batch": np.empty(0),
            "time": np.empty(0),
            "lead_time": np.array(self.hours, "timedelta64[h]"),
            "variable": np.array(self.reads),
            "lat": self.lat,
            "lon": COARSE.lon,
        }

    def output_coords(self, coords):
        leads = np.array([6, 12], "timedelta64[h]")
        return coords | {"lead_time": leads, "variable": np.array(self.gives)}

    def __call__(self, x, coords):
        assert x.shape == tuple(map(len, coords.values()))
        self.__class__.last_time = coords["time"][0]
        blend = 0.75 * x[:, :, -1] + 0.25 * x[:, :, 0]
        fields = [
            blend[:, :, self.reads.index(name if name in self.reads else "t2m")] + n
            for n, name in enumerate(self.gives)
        ]
        first = torch.stack(fields, 2)
        return torch.stack([first, first * torch.nan], 2), self.output_coords(coords)


def install_prognostic(monkeypatch, name, **changes):
    """Make `earth2studio:NAME` that model. Loaded models are kept, so give each its own name."""
    kind = type(name, (Prognostic,), changes)
    monkeypatch.setitem(
        sys.modules, "earth2studio.models.px", types.SimpleNamespace(**{name: kind})
    )
    return kind


def hours_ago(state, hours):
    return replace(state, time=state.time - timedelta(hours=hours))
