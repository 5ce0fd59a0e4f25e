"""A cross-track sounder's channels and scan. Each file in `sounders/` describes one."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, Field, PositiveFloat, PositiveInt

from firstguess.core.errors import unknown

EARTH_RADIUS = 6_371_000.0
_FOLDER = Path(__file__).with_name("sounders")


class SounderChannel(BaseModel, frozen=True, extra="forbid"):
    centre: float = Field(gt=1, lt=1000)  # GHz
    offsets: tuple[PositiveFloat, ...] = ()  # The passbands lie at centre ± the first ± the second.
    width: PositiveFloat  # of one passband, GHz
    polarisation: Literal["V", "H"]  # at nadir
    error: PositiveFloat  # of a departure in clear air, K
    peak: PositiveFloat | None = None  # of the weighting function, Pa; None for the surface

    @property
    def frequencies(self) -> list[float]:
        """Two Gauss points in each passband, GHz. One would be wrong by up to 1.5 K."""
        steps = [(-step, step) for step in (*self.offsets, self.width / 12**0.5)]
        return [self.centre + sum(shifts) for shifts in product(*steps)]


class Sounder(BaseModel, frozen=True, extra="forbid"):
    name: str
    altitude: PositiveFloat  # m
    positions: PositiveInt  # in a scan, numbered from 1
    first_angle: float  # from nadir, degrees
    step: float  # degrees
    usable_positions: tuple[PositiveInt, PositiveInt]  # the first and the last
    channels: dict[int, SounderChannel]

    @staticmethod
    def names() -> list[str]:
        return sorted(path.stem for path in _FOLDER.glob("*.toml"))

    @staticmethod
    @cache
    def named(name: str) -> Sounder:
        if name not in Sounder.names():
            raise unknown("sounder", name, Sounder.names())
        return Sounder.read(_FOLDER / f"{name}.toml")

    @staticmethod
    def read(path: Path) -> Sounder:
        return Sounder(name=path.stem, **tomllib.loads(path.read_text("utf-8-sig")))

    def select(self, numbers: Iterable[int]) -> tuple[SounderChannel, ...]:
        try:
            return tuple(self.channels[int(number)] for number in numbers)
        except KeyError as error:
            raise unknown(f"{self.name} channel", str(error), map(str, self.channels)) from None

    def scan_angle(self, position: ArrayLike) -> NDArray[np.float64]:
        """In degrees, negative in the first half of the scan."""
        return self.first_angle + self.step * (np.asarray(position, np.float64) - 1)

    @property
    def sine_ratio(self) -> float:
        """The zenith angle's sine over the scan angle's."""
        return 1 + self.altitude / EARTH_RADIUS
