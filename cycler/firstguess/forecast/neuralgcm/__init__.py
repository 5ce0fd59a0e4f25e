"""NeuralGCM (Kochkov et al. 2024): a dynamical core with learned physics, run by its library."""

from __future__ import annotations

import logging
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.forecast.carried import Maps, maps_of, state_of
from firstguess.forecast.inputs import check_inputs
from firstguess.forecast.neuralgcm import boundaries
from firstguess.forecast.neuralgcm.checkpoint import PAGE, Array, Checkpoint, read_checkpoint
from firstguess_obsproc.channels import DEFAULT_CHANNELS, LEVELS, Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs the GPU too.

STEP = timedelta(hours=6)
NAMES = {
    "z": "geopotential",
    "t": "temperature",
    "q": "specific_humidity",
    "u": "u_component_of_wind",
    "v": "v_component_of_wind",
    "clwc": "specific_cloud_liquid_water_content",
    "ciwc": "specific_cloud_ice_water_content",
    "sst": "sea_surface_temperature",
    "sic": "sea_ice_cover",
}
_WATER = ("q", "clwc", "ciwc")


@dataclass(frozen=True, eq=False)
class NeuralGcm:
    weights: Path
    device: str
    grid: Grid
    levels: tuple[int, ...]
    variables: tuple[str, ...]  # on those levels
    height: Tensor  # (lat, lon): m, of its ground
    land: Tensor
    step = STEP
    history = 1

    @property
    def carried(self) -> Channels:
        aloft = (Channel(variable, level) for variable in self.variables for level in self.levels)
        return (*(c for c in aloft if c not in DEFAULT_CHANNELS), *boundaries.SEA)

    @property
    def channels(self) -> Channels:
        return DEFAULT_CHANNELS + self.carried

    def supply(self, guess: State) -> State:
        """Carried channels for a first guess that lacks them. Clouds form within hours."""
        maps = dict.fromkeys(self.carried, torch.zeros_like(guess.values[:, 0]))
        maps |= boundaries.other_levels(maps_of(guess), self.levels)
        maps |= boundaries.usual_sea(guess.time, self.grid, guess.values)
        return state_of(maps, guess, self.carried)

    @torch.no_grad()
    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        (state,), library = states, _loaded(self.weights, _stamp(self.weights), self.device)
        before, later = maps_of(state), state.time + self.step
        members = [self._advance(library, before, n, state.time) for n in range(state.members)]
        after = {c: torch.stack([one[c] for one in members]).to(state.values) for c in members[0]}
        # Above its top, the library only repeats its highest layer, geopotential included.
        below = {c: field for c, field in after.items() if (c.level or 0) >= library.top}
        after |= boundaries.other_levels(below, self.levels)
        diagnosed = self._diagnosed(before, state.time), self._diagnosed(after, later)
        after |= boundaries.continued(before, *diagnosed, self.step)
        return replace(state_of(after, state, self.channels), time=later)

    def _advance(self, library: _Library, maps: Maps, member: int, time: datetime) -> Maps:
        def theirs(channels: Sequence[Channel]) -> Array:
            """(level, lon, lat), from the south."""
            return torch.stack([maps[c][member] for c in channels]).flip(1).mT.cpu().numpy()

        columns = {v: [Channel(v, level) for level in self.levels] for v in self.variables}
        inputs = {NAMES[variable]: theirs(column) for variable, column in columns.items()}
        sea = {NAMES[channel.variable]: theirs([channel]) for channel in boundaries.SEA}
        outputs = library.forecast(inputs, sea, time)
        forecast: Maps = {}
        for variable, column in columns.items():
            values = torch.tensor(outputs[NAMES[variable]]).mT.flip(1)
            forecast.update(
                zip(column, values.relu() if variable in _WATER else values, strict=True)
            )
        return forecast

    def _diagnosed(self, maps: Maps, time: datetime) -> Maps:
        like = maps[DEFAULT_CHANNELS[-1]]
        surface = boundaries.diagnosed_surface(maps, self.height.to(like), self.land.to(like))
        return surface | boundaries.usual_sea(time, self.grid, like)


def find_neuralgcm(weights: Path | None, device: str) -> NeuralGcm:
    if weights is None:
        raise InputError(f"neuralgcm needs published weights: set `weights` to a file from {PAGE}")
    checkpoint = read_checkpoint(weights)
    levels = tuple(checkpoint.axes["level"].astype(int).tolist())
    if missing := [str(level) for level in LEVELS if level not in levels]:
        raise InputError(f"{weights}: lacks the levels {', '.join(missing)} hPa; see {PAGE}")
    reads = _loaded(weights, _stamp(weights), device).model.input_variables
    grid = Grid(checkpoint.axes["latitude"][::-1], checkpoint.axes["longitude"])
    z, land = (
        torch.tensor(checkpoint.maps[name]).float().T.flip(0)
        for name in ("geopotential_at_surface", "land_sea_mask")
    )
    variables = tuple(variable for variable, name in NAMES.items() if name in reads)
    return NeuralGcm(weights, device, grid, levels, variables, z / GRAVITY, land)


@contextmanager
def _root_logger_kept() -> Iterator[None]:
    """It logs to the root logger. A bare one would get a handler, and double our lines."""
    logging.root.addHandler(handler := logging.NullHandler())
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


class _Library:
    """The only place that imports JAX."""

    @_root_logger_kept()
    def __init__(self, checkpoint: Checkpoint, device: str) -> None:
        import jax
        import neuralgcm

        kind, _, number = device.partition(":")
        try:
            self._device = jax.devices("cpu" if kind == "cpu" else "gpu")[int(number or 0)]
        except (RuntimeError, IndexError):
            raise InputError(f"JAX sees no device {device}: install its CUDA build") from None
        self.model = neuralgcm.PressureLevelModel.from_checkpoint(checkpoint.as_published())
        self.top = 1000 * float(self.model.model_coords.vertical.centers[0])  # hPa
        steps = int(np.timedelta64(STEP) // self.model.timestep)

        dolph = _dolph_weights(steps)

        def step(model: Any, inputs: Any, sea: Any, key: Any) -> Any:
            """The filtered mean of a whole step stands for the state halfway, and goes on."""
            start, weights = model.encode(inputs, sea, key), jax.numpy.asarray(dolph)

            def advance(n: Any, both: tuple[Any, Any]) -> tuple[Any, Any]:
                now, weight = model.advance(both[0], sea), weights[n + 1] * (n < steps)
                mean = jax.tree.map(lambda total, x: total + weight * x, both[1], now.state)
                state = jax.tree.map(partial(jax.numpy.where, n == steps - 1), mean, now.state)
                return replace(now, state=state), mean

            first = jax.tree.map(lambda x: weights[0] * x, start.state)
            end, _ = jax.lax.fori_loop(0, 3 * steps // 2, advance, (start, first))
            return model.decode(end, sea)

        # Tracing finds parameters that do not fit the configuration, and computes nothing.
        shape = tuple(len(checkpoint.axes[name]) for name in ("level", "longitude", "latitude"))
        inputs = dict.fromkeys(self.model.input_variables, np.zeros(shape, np.float32))
        sea = dict.fromkeys(self.model.forcing_variables, np.zeros((1, *shape[1:]), np.float32))
        self._step = jax.jit(step)
        with jax.default_device(self._device):
            self._step.eval_shape(*self._arguments(inputs, sea, datetime.now(UTC)))

    @_root_logger_kept()
    def forecast(
        self, inputs: dict[str, Array], sea: dict[str, Array], time: datetime
    ) -> dict[str, Array]:
        import jax

        with jax.default_device(self._device):
            return dict(jax.device_get(self._step(*self._arguments(inputs, sea, time))))

    def _arguments(
        self, inputs: dict[str, Array], sea: dict[str, Array], time: datetime
    ) -> tuple[Any, ...]:
        import jax

        when = np.datetime64(time.astimezone(UTC).replace(tzinfo=None), "ns")
        clock = {"sim_time": np.float32(self.model.datetime64_to_sim_time(when))}
        # Each state has noise of its own, whichever batch or process it is forecast in.
        key = jax.random.key(zlib.crc32(inputs["temperature"].tobytes()) >> 1)
        return self.model, inputs | clock, sea | clock, key


def _dolph_weights(steps: int) -> Array:
    """A digital filter over `steps` + 1 states, which stops periods under its span (Lynch 1997).

    It removes the gravity waves that encoding a state stirs up.
    """
    angle = np.pi * np.arange(steps + 1) / (steps + 1)
    response = np.polynomial.Chebyshev.basis(steps)(np.cos(angle) / np.cos(np.pi / steps))
    weights = np.cos(2 * np.outer(np.arange(steps + 1) - steps / 2, angle)) @ response
    return np.asarray(weights / weights.sum(), np.float32)


def _stamp(weights: Path) -> int:
    return weights.stat().st_ctime_ns


@lru_cache(maxsize=1)  # Per process, so that a Dask worker compiles once for all its tasks.
def _loaded(weights: Path, changed: int, device: str) -> _Library:
    checkpoint = read_checkpoint(weights)
    try:
        return _Library(checkpoint, device)
    except ImportError as error:
        raise InputError(f"{error}: in firstguess's checkout, pip install '.[neuralgcm]'") from None
    except InputError:
        raise
    except Exception as error:  # gin, Haiku and JAX each have their own
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(f"{weights}: NeuralGCM cannot build it ({cause}); see {PAGE}") from error
