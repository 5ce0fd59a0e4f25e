"""Finding the files that a model's authors publish, and reading their statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError

# Bounds on any climate's global means. They catch exchanged files and other models' orders.
MEANS = {Channel("t2m"): (260, 300), Channel("msl"): (99e3, 103e3), Channel("z", 500): (50e3, 58e3)}


@dataclass(frozen=True)
class Release:
    model: str
    page: str
    networks: tuple[str, ...]  # any one of these will do
    companions: tuple[str, ...] = ()

    def find(self, weights: Path | None) -> list[Path]:
        """The network's file and its companions, given that file or the folder that holds it."""
        wanted = [" or ".join(self.networks), *self.companions]
        if weights is None or not weights.exists():
            where = f"{weights} does not exist, and " if weights else ""
            raise InputError(
                f"{where}{self.model} needs published weights: put {', '.join(wanted)} "
                f"from {self.page} in a folder, and set `weights` to it"
            )
        folder, networks = weights.parent, [weights]
        if weights.is_dir():
            folder = weights
            networks = [folder / name for name in self.networks if (folder / name).is_file()]
        if len(networks) > 1:
            names = " and ".join(path.name for path in networks)
            raise InputError(f"{folder} holds {names}: set `weights` to the file that you mean")
        missing = [] if networks else wanted[:1]
        missing += [name for name in self.companions if not (folder / name).is_file()]
        if missing:
            raise InputError(f"{folder} lacks {', '.join(missing)}: download from {self.page}")
        return [*networks, *(folder / name for name in self.companions)]


@dataclass(frozen=True, eq=False)
class Normalisation:
    mean: Tensor  # (channel, 1, 1)
    std: Tensor

    @classmethod
    def read(cls, files: Sequence[Path], channels: Channels, page: str) -> Normalisation:
        """From files of means and standard deviations, without values past the last channel."""
        mean, std = (_read_vector(path, len(channels), page) for path in files)
        for channel, (low, high) in MEANS.items():
            if not low < (value := float(mean[channels.index(channel)])) < high:
                raise InputError(
                    f"{files[0]} gives {channel} a mean of {value:g} {channel.units}, "
                    f"so it is not this model's file of means: download that from {page}"
                )
        # Means in place of deviations would pass any test of sign alone.
        if not (std > 0).all() or std[channels.index(Channel("t2m"))] > 50:
            raise InputError(f"{files[1]} is not this model's deviations: download from {page}")
        return cls(mean[:, None, None], std[:, None, None])

    def apply(self, fields: Tensor) -> Tensor:
        """In place, on (..., channel, lat, lon)."""
        return fields.sub_(self.mean.to(fields.device)).div_(self.std.to(fields.device))

    def undo(self, fields: Tensor) -> Tensor:
        """In place."""
        return fields.mul_(self.std.to(fields.device)).add_(self.mean.to(fields.device))


def _read_vector(path: Path, size: int, page: str) -> Tensor:
    try:
        values = np.lib.format.open_memmap(path, mode="r")  # Neither unpickles nor reads it all.
        vector = np.array(values.squeeze()[:size], dtype=np.float32) if values.size < 1000 else None
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} is not a NumPy array: download it again from {page}") from error
    if vector is None or vector.shape != (size,) or not np.isfinite(vector).all():
        raise InputError(
            f"{path} has shape {values.shape} where {size} finite numbers are needed: "
            f"download the file that goes with these weights from {page}"
        )
    return torch.from_numpy(vector)
