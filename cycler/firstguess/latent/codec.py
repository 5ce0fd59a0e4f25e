"""An autoencoder's weights for a run, and its use on whole ensembles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from firstguess.config.training import AutoencoderSettings
from firstguess.core.bundle import DATA, Bundle, read_bundle, restore
from firstguess.latent.autoencoder import Autoencoder
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

WEIGHTS = DATA / "autoencoder.safetensors"
_CPU_BATCH, _GPU_BATCH = 2**21, 2**28  # values in a batch of members

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Codec:
    """An autoencoder as an analysis uses it: between states and latents (member, latent)."""

    encoder: Function
    decoder: Function
    batch: int  # members at a time
    variance: Tensor | None = None  # (latent,): the static covariance's diagonal
    pooled: Function = lambda moments: moments  # averages over neighbours, if latents have any
    neighbours: int = 1  # how many independent latents that average is worth
    of_errors: bool = False  # whether it learned forecast errors, and not states

    @classmethod
    def of(cls, network: Autoencoder) -> Codec:
        """For states (member, channel, lat, lon). On a processor, a batch stays in its cache."""
        values = len(network.channels) * network.grid.lat.size * network.grid.lon.size
        return cls(
            encoder=lambda states: network.encode(network.inner(states)).mean,
            decoder=lambda latent: network.outer(network.decode(latent)),
            batch=max((_CPU_BATCH if network.mean.is_cpu else _GPU_BATCH) // values, 1),
            variance=network.variance,
            pooled=partial(_pooled, network),
            neighbours=4,
            of_errors=network.shape.learn == "errors",
        )

    def encode(self, states: Tensor) -> Tensor:
        return torch.cat([self.encoder(part) for part in states.split(self.batch)])

    def decode(self, latent: Tensor) -> Tensor:
        return torch.cat([self.decoder(part) for part in latent.split(self.batch)])


def load_autoencoder(path: Path | None, grid: Grid, channels: Channels) -> Autoencoder:
    """Load the weights at `path`, or the bundled ones."""
    bundle = read_bundle(path or WEIGHTS, "autoencoder", channels)
    advice = remedy(grid, channels, "train-autoencoder")
    check_fit(bundle, str(path or "the bundled autoencoder"), grid, channels, advice)
    return restore(
        bundle,
        path or WEIGHTS,
        lambda design: Autoencoder(grid, bundle.channels, AutoencoderSettings(**design["shape"])),
    )


def check_fit(bundle: Bundle, name: str, grid: Grid, channels: Channels, advice: str) -> None:
    faults = [f"a {bundle.grid}, not a {grid}"] * (bundle.grid != grid)
    if odd := sorted(channel.name for channel in {*bundle.channels} ^ {*channels}):
        listed = ", ".join(odd[:4]) + (", ..." if odd[4:] else "")
        faults.append(f"other channels (they differ in {listed})")
    if faults:
        raise InputError(f"{name} is for {' and '.join(faults)}. {advice}")


def remedy(grid: Grid, channels: Channels, preset: str) -> str:
    names = ",".join(channel.name for channel in channels)
    spacing = f" --set grid={grid.spacing:g}" if grid.lat[0] == 90 else ""  # or the archive's own
    return (
        f"Train weights with `firstguess train {preset} --archive ARCHIVE{spacing} "
        f"--set 'channels=[{names}]' --out latent.safetensors`, "
        "then add --set latent.weights=latent.safetensors"
    )


def _pooled(network: Autoencoder, moments: Tensor) -> Tensor:
    """Average (..., latent) over each latent's neighbours, to reduce sampling error."""
    planes = (part.permute(0, 3, 1, 2) for part in network.levels(moments) if part.numel())
    pooled = (F.avg_pool2d(F.pad(plane, (1, 1, 1, 1), "replicate"), 3, 1) for plane in planes)
    return torch.cat([plane.permute(0, 2, 3, 1).flatten(1) for plane in pooled], 1)
