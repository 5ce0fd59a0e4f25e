"""The keys of `firstguess train`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveInt, field_validator, model_validator

from firstguess.config.run import Time
from firstguess.config.settings import Settings
from firstguess_obsproc.channels import SINGLE_LEVEL, UPPER_AIR, parse_channels
from firstguess_obsproc.errors import InputError

_OBSERVING = {"stations", "lattice", "relative_noise"}
_KEYS: dict[str, set[str]] = {
    "forecast": {"network", "emphasis"},
    "autoencoder": {"autoencoder", *_OBSERVING},
    "ldnet": {"ldnet", *_OBSERVING},
    "errors": set(),
    "decoder": {"decoder"},
}
# A run's model and analyses decide these.
_OF_THE_RUN = ("simulate_days", "channels", "grid", "step_hours", "network")


class NetworkSettings(Settings):
    patch: int = Field(2, ge=1, le=16)
    """Grid points along each side of a patch, which the network treats as one token."""
    width: int = Field(96, ge=8, le=2048, multiple_of=4)
    """Features in a token."""
    depth: int = Field(4, ge=1, le=48)
    """The number of blocks in the network."""
    sponge_hpa: int = Field(0, ge=0, le=300)
    """This level and those above are forecast but do not affect the others. 0 turns this off."""
    daily_cycle: bool = False
    """Take the daily cycle near the ground from formulas, and learn only what they miss."""


class AutoencoderSettings(Settings):
    learn: Literal["states", "errors"] = "states"
    """Whether `states` or forecast `errors` are encoded. Only 3D-Var and 4D-Var can use errors."""
    lead_hours: int = Field(24, ge=1, le=240)
    """Length of those forecasts, and of the differences that give the static covariance."""
    model: str = "bundled"
    """The model whose errors are learned."""
    weights: Path | None = None
    """That model's weights."""
    rows: int = Field(36, ge=4, le=720)
    """Rows in the finest latent grid. Each coarser grid has half as many."""
    latents: tuple[Annotated[int, Field(ge=0, le=1024)], ...] = Field(
        (24, 32, 32, 32), min_length=1
    )
    """Latent channels on each grid, finest first."""
    width: int = Field(48, ge=4, le=1024)
    """Features at each point."""
    depth: int = Field(1, ge=1, le=16)
    """Blocks on each grid."""
    kl: float = Field(0.005, gt=0, le=10)
    """Weight of the Kullback-Leibler term: twice the variance that a decoding may miss."""
    matching: float = Field(0.1, ge=0)
    """Weight of the distance between the two encoders' latents."""

    @model_validator(mode="after")
    def _fitting(self) -> Self:
        if not self.latents[-1]:
            raise ValueError("the coarsest grid has no latents: raise the last count, or drop it")
        if max(self.latents) > self.width:
            raise ValueError(f"{max(self.latents)} latents are more than the width: raise it")
        return self


class DecoderSettings(Settings):
    lead_hours: int = Field(24, ge=1, le=240)
    """Length of the forecasts whose errors are learned."""
    model: str = "bundled"
    """The model that makes them. With `from_run` it is the run's."""
    weights: Path | None = None
    """That model's weights."""
    patterns: int = Field(8, ge=1, le=64)
    """Patterns of error at each place, each with a latent field of its own."""


class LdnetSettings(Settings):
    steps: int = Field(8, ge=2, le=1000)
    """States in a run."""
    parameters: int = Field(8, ge=1, le=256)
    """How many principal components of a run's first state serve as its parameters."""
    latent: int = Field(12, ge=2, le=512)
    """Size of the latent state."""
    width: int = Field(128, ge=8, le=2048)
    """Features in the residual blocks."""
    depth: int = Field(2, ge=1, le=32)
    """Residual blocks."""
    modes: int = Field(64, ge=1, le=4096)
    """Spatial patterns that the fields are summed from."""
    state_features: int = Field(512, ge=1, le=16_384)
    """Size of the latent state's Fourier encoding."""
    parameter_waves: float = Field(0.5, ge=0)
    """The most waves that this encoding has over a parameter's range."""
    time_waves: float = Field(1, ge=0)
    """The most waves that this encoding has over the length of a run."""
    space_features: int = Field(1024, ge=1, le=16_384)
    """Size of the position's Fourier encoding."""
    space_waves: float = Field(16, gt=0)
    """The most waves that the position's encoding has from west to east."""
    ridge: float = Field(0.01, gt=0)
    """Regularises the least squares that end the reconstruction's training."""
    memory: int = Field(128, ge=4, le=4096)
    """Features in the LSTM."""


class Stage(Settings):
    updates: int = Field(ge=1, le=10**8)
    """Steps of the optimiser."""
    rollout: int = Field(1, ge=1, le=40)
    """Model steps that each sample is forecast and scored for."""
    learning_rate: float = Field(0.003, gt=0, le=1)
    """The peak: it is reached after a short warm-up and falls to zero by the stage's end."""


class TrainSettings(Settings):
    kind: Literal["forecast", "autoencoder", "decoder", "ldnet", "errors"] = "forecast"
    """A forecast model, the weights of the `latent-` methods, those of the learned term, those of
    `ld-ensf`, or error statistics."""
    archive: tuple[Path, ...] = Field((Path("archive"),), min_length=1)
    """GRIB files, NetCDF files, Zarr stores and folders of them."""
    from_run: Path | None = None
    """A run directory. Its `forecast` model is tuned on its reanalysis in `archive`. With no
    archive, a `decoder` is trained on its analyses, or its learned `errors` are saved."""
    simulate_days: int | None = Field(None, ge=1, le=36_500)
    """Simulate this many days into the archive's folder. Years that exist already are kept."""
    out: Path = Path("model.safetensors")
    """The bundle to write."""
    channels: tuple[str, ...] | None = Field(None, min_length=1)
    """Unset: FengWu's 69 if the archive has them, else all that it has."""
    grid: float | None = Field(None, ge=0.25, le=22.5)
    """Spacing in degrees. Unset: the archive's grid. Latent weights work on this grid only."""
    step_hours: int = Field(6, ge=1, le=24)
    """The step of a model or an ldnet."""
    hold_out_from: Time | None = None
    """States from this time on are scored and never learned from. Unset: the last tenth."""
    network: NetworkSettings = NetworkSettings()
    autoencoder: AutoencoderSettings = AutoencoderSettings()
    decoder: DecoderSettings = DecoderSettings()
    ldnet: LdnetSettings = LdnetSettings()
    stations: tuple[Path, ...] = ()
    """Files of reports. The observation encoder learns their places and variables."""
    lattice: tuple[PositiveInt, PositiveInt] | None = None
    """Rows and columns of stations, in place of `stations`. With neither, stations are random."""
    stages: tuple[Stage, ...] = Field((Stage(updates=2000),), min_length=1)
    """A list of `{updates, rollout, learning_rate}`, run in order; unset, one of 2,000 updates. A
    model's sample is forecast and scored for `rollout` steps (1). The rate (0.003) falls to zero in
    each. An ldnet has two: for its dynamics and reconstruction, and for its encoder."""
    batch: int = Field(4, ge=1, le=4096)
    """Samples in an update, over all devices."""
    noise: float = Field(0, ge=0, le=2)
    """Noise on a model's inputs or the stations' reports, as a share of each channel's deviation.
    Give a model about 0.15 if the archive is unlike the analyses that it will meet."""
    relative_noise: float = Field(0, ge=0, le=1)
    """More noise on the stations' reports, as a share of each value."""
    emphasis: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """Weights of variables in the loss, such as `{z: 2}`. The others have one."""
    precision: Literal["float32", "bfloat16", "float16"] = "float32"
    """The precision of the layers during training. Fields and weights are always float32."""
    device: Literal["cpu", "cuda"] = "cpu"
    """Under torchrun each process takes the GPU of its local rank."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Fixes the first weights, the order of samples and the noise."""
    cache_gb: float = Field(3, ge=0)
    """Memory in each process for states that were read. A forecast model reads the others anew
    each time. The other kinds learn from as many as fit, evenly spread."""
    checkpoint_every: int = Field(200, ge=1)
    """Updates between checkpoints, and between lines of the log."""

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
    def _consistent(self) -> Self:
        if self.simulate_days and len(self.archive) > 1:
            raise ValueError("simulate_days needs archive to be one folder")
        networks = bool(self.stations) + bool(self.lattice)
        if networks > 1 or (self.kind == "ldnet" and not networks):
            raise ValueError("set either stations or lattice, to say what is observed")
        if self.kind == "errors" and not self.from_run:
            raise ValueError("errors are learned by a run: name one with --from-run")
        if self.from_run and self.kind in ("autoencoder", "ldnet"):
            raise ValueError(f"from_run does not serve the kind {self.kind}: give only --archive")
        if self.tunes and "archive" not in self.model_fields_set:
            raise ValueError("a model is tuned on its run's reanalysis: name that with --archive")
        defaults = type(self).model_fields
        of_the_run = _OF_THE_RUN if self.tunes else ("archive", *_OF_THE_RUN)
        idle = dict.fromkeys(of_the_run if self.from_run else (), "with from_run")
        idle |= dict.fromkeys(sorted(self.foreign_keys), f"on the kind {self.kind}")
        for key, case in idle.items():
            if getattr(self, key) != defaults[key].get_default(call_default_factory=True):
                raise ValueError(f"{key} has no effect {case}: leave it out")
        return self

    @property
    def tunes(self) -> bool:
        """Whether a run's model is fine-tuned."""
        return self.kind == "forecast" and bool(self.from_run)

    @property
    def foreign_keys(self) -> set[str]:
        """Those that only other kinds use."""
        return set().union(*_KEYS.values()) - _KEYS[self.kind]
