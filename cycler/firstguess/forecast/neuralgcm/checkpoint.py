"""Reading NeuralGCM's checkpoints, which are pickles, without running anything that they name."""

from __future__ import annotations

import pickle
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.errors import InputError

PAGE = "https://neuralgcm.readthedocs.io"
MAX_BYTES = 2**30
_MAX_POINTS = 2048  # along one axis

# Its configuration is in gin's language, which can import modules and name other files.
_COMMENT = re.compile(r"^#[^\r\n]*", re.MULTILINE)
_REACHING_OUT = re.compile(r"\b(?:import|include)\b|path\b(?![\s\\]*=[\s\\]*None\b)")

Array = NDArray[Any]


@dataclass(frozen=True)
class Checkpoint:
    config: str
    parameters: dict[str, dict[str, Array]]
    axes: dict[str, Array]  # level, latitude and longitude
    maps: dict[str, Array]  # (longitude, latitude)
    units: dict[str, str]  # of the maps

    def as_published(self) -> dict[str, Any]:
        """What the library builds a model from."""
        plane = ("longitude", "latitude")
        maps = {
            name: {"dims": plane, "data": values, "attrs": {"units": self.units[name]}}
            for name, values in self.maps.items()
        }
        dataset = {
            "coords": {name: {"dims": (name,), "data": axis} for name, axis in self.axes.items()},
            "data_vars": maps,
        }
        return {"model_config_str": self.config, "params": self.parameters, "aux_ds_dict": dataset}


def read_checkpoint(path: Path) -> Checkpoint:
    remedy = f"set `weights` to a checkpoint from {PAGE}"
    if not path.is_file():
        raise InputError(f"{path}: {'is not a' if path.exists() else 'no such'} file; {remedy}")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: is over the limit of {MAX_BYTES >> 20} MB; {remedy}")
    with path.open("rb") as file:
        try:
            return _checked(_Unpickler(file).load())
        except _Refused as error:
            raise InputError(f"{path}: {error}; {remedy}") from None
        except Exception:  # A damaged pickle can raise anything.
            raise InputError(f"{path}: is cut short, or is not NeuralGCM's; {remedy}") from None


class _Refused(Exception):
    pass


class _Dtype:
    """Numbers only. NumPy's own constructors would also build arrays of pointers."""

    def __init__(self, code: str, *_: object) -> None:
        if not re.fullmatch(r"[biuf][1248]", code):
            raise _Refused("it holds an array of something other than numbers")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _Array:
    def __init__(self, *_: object) -> None:
        self.values: Array | None = None

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        *_, shape, kind, by_column, data = state
        flat = np.frombuffer(data, kind.dtype)
        self.values = flat.reshape(shape, order="F" if by_column else "C")


def _from_buffer(data: bytes, kind: _Dtype, shape: tuple[int, ...], order: str) -> _Array:
    return _from_jax(None, None, (shape, kind, order == "F", data), None)


def _from_jax(_: object, __: object, state: tuple[Any, ...], ___: object) -> _Array:
    array = _Array()
    array.__setstate__(state)
    return array


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # A pickle can set attributes on what it is given, so it gets throw-away functions.
        match module.partition(".")[0], name:
            case "numpy", "dtype":
                return _Dtype
            case "numpy", "ndarray" | "_reconstruct":
                return lambda *_: _Array()
            case "numpy", "_frombuffer":
                return lambda *arguments: _from_buffer(*arguments)
            case "jax", "_reconstruct_array":
                return lambda *arguments: _from_jax(*arguments)
        called = ascii(f"{module}.{name}"[:80])
        raise _Refused(f"it asks for {called}, and only arrays and plain values are loaded")


def _checked(content: Any) -> Checkpoint:
    config, dataset = content["model_config_str"], content["aux_ds_dict"]
    if word := _REACHING_OUT.search(_COMMENT.sub("", config)):
        raise _Refused(f"its configuration reaches outside the file, by `{word[0]}`")
    parameters = {
        layer: {name: _numbers(array) for name, array in arrays.items()}
        for layer, arrays in content["params"].items()
    }
    names = ("longitude", "latitude", "level")
    axes = {name: _numbers(dataset["coords"][name]["data"]) for name in names}
    maps = {name: _numbers(entry["data"]) for name, entry in dataset["data_vars"].items()}
    shape = (len(axes["longitude"]), len(axes["latitude"]))
    needed = {"geopotential_at_surface", "land_sea_mask"}
    if not (parameters and needed <= maps.keys() and all(m.shape == shape for m in maps.values())):
        raise ValueError("no model")
    units = {name: dataset["data_vars"][name].get("attrs", {}).get("units", "") for name in maps}
    return Checkpoint(config, parameters, axes, maps, {k: str(v)[:40] for k, v in units.items()})


def _numbers(data: Any) -> Array:
    """From an array, or from lists that are at most two deep."""
    if isinstance(data, _Array):
        values = np.asarray(data.values)
    elif len(data) > _MAX_POINTS:
        raise _Refused(f"its grid has over {_MAX_POINTS} points along one axis")
    elif isinstance(data[0], list) and not isinstance(data[0][0], list):
        values = np.stack([_numbers([float(x) for x in row]) for row in data])
    else:
        values = np.array([x if isinstance(x, int) else float(x) for x in data])
    if not np.isfinite(values).all():
        raise _Refused("some of its numbers are not finite")
    return values
