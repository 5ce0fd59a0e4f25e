"""The keys of `firstguess train`."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, field_validator, model_validator

from firstguess.config import as_time
from firstguess.settings import Settings
from firstguess_obsproc.channels import SINGLE_LEVEL, UPPER_AIR, parse_channels
from firstguess_obsproc.errors import InputError


class Shape(Settings):
    patch: int = Field(2, ge=1, le=16)
    """Grid points along each side of a token."""
    width: int = Field(96, ge=8, le=2048, multiple_of=4)
    """Features in a token."""
    depth: int = Field(4, ge=1, le=48)
    """Blocks."""


class Stage(Settings):
    updates: int = Field(ge=1, le=10**8)
    """Steps of the optimiser."""
    rollout: int = Field(1, ge=1, le=40)
    """Model steps that each sample is forecast and scored for."""
    learning_rate: float = Field(0.003, gt=0, le=1)
    """The peak: it is reached after a short warm-up and falls to zero by the stage's end."""


class TrainSettings(Settings):
    kind: Literal["forecast"] = "forecast"
    """What the network is for."""
    archive: tuple[Path, ...] = Field((Path("archive"),), min_length=1)
    """GRIB files, NetCDF files, Zarr stores and folders of them."""
    simulate_days: int | None = Field(None, ge=1, le=36_500)
    """Simulate this many days into the archive's folder, where they are not there yet."""
    out: Path = Path("model.safetensors")
    """The bundle to write."""
    channels: tuple[str, ...] | None = Field(None, min_length=1)
    """Unset: FengWu's 69 if the archive has them, else all that it has."""
    grid: float | None = Field(None, ge=0.25, le=22.5)
    """Spacing in degrees. Unset: the archive's grid."""
    step_hours: int = Field(6, ge=1, le=24)
    """The model's step."""
    hold_out_from: datetime | None = None
    """States from this time on are scored and never learned from. Unset: the last tenth."""
    network: Shape = Shape()
    stages: tuple[Stage, ...] = Field((Stage(updates=2000),), min_length=1)
    """Run in order: usually one of single steps, then a short one with a longer rollout."""
    batch: int = Field(4, ge=1, le=4096)
    """Samples in an update, over all devices."""
    noise: float = Field(0, ge=0, le=2)
    """Smooth noise on the inputs, as a share of each channel's deviation from its zonal mean."""
    emphasis: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """Weights of variables in the loss, such as `{z: 2}`. The others have one."""
    precision: Literal["float32", "bfloat16", "float16"] = "float32"
    """Of the network's layers in training. Fields and weights are always float32."""
    device: Literal["cpu", "cuda"] = "cpu"
    """Under torchrun each process takes the GPU of its local rank."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Fixes the first weights, the order of samples and the noise."""
    cache_gb: float = Field(3, ge=0)
    """Memory in each process for states that were read. The others are read anew each time."""
    checkpoint_every: int = Field(200, ge=1)
    """Updates between checkpoints, and between lines of the log."""

    @field_validator("hold_out_from", mode="before")
    @classmethod
    def _utc(cls, value: object) -> datetime | None:
        try:
            return None if value is None else as_time(value)
        except InputError as error:
            raise ValueError(str(error)) from None

    @field_validator("channels")
    @classmethod
    def _known_channels(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        try:
            return names and tuple(dict.fromkeys(c.name for c in parse_channels(names)))
        except InputError as error:
            raise ValueError(str(error)) from None

    @field_validator("emphasis")
    @classmethod
    def _known_variables(cls, weights: dict[str, float]) -> dict[str, float]:
        if unknown := [name for name in weights if name not in UPPER_AIR | SINGLE_LEVEL]:
            known = ", ".join(UPPER_AIR | SINGLE_LEVEL)
            raise ValueError(f"{unknown[0]} is no variable: use {known}")
        return weights

    @model_validator(mode="after")
    def _one_folder(self) -> Self:
        if self.simulate_days and len(self.archive) > 1:
            raise ValueError("simulate_days needs archive to be one folder")
        return self
