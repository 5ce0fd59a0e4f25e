"""The keys of the configuration that decide what an analysis contains."""

from itertools import combinations
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from firstguess.config.radiances import RadianceSettings
from firstguess.config.settings import Settings
from firstguess.config.window import WindowSettings
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.usage import parse_entry


class EnsembleSettings(Settings):
    members: int = Field(16, ge=2, le=256)
    """Forecasts in the ensemble."""
    grid: float | None = Field(None, ge=0.25, le=45)
    """Spacing in degrees. Unset: the state's grid, or 2.5 where that is finer than 1 degree."""
    model: str | None = None
    """Forecasts the members, beside one control forecast by `model`. Unset: `bundled` if the state
    is finer than the ensemble or has carried channels, and otherwise `model` itself.
    `bundled` and `persistence` always forecast their own members."""
    model_error: float | None = Field(None, ge=0, le=10)
    """Fixes the size of the error that a forecast adds, and of a first guess's, as a multiple of
    the built-in one. Unset: its size and shapes are learned from the departures."""
    relaxation: float | None = Field(None, ge=0, le=1)
    """Fixes the share of the spread that is given back after the members' filter has reduced it.
    Unset: enough to match the analysis' estimated error, or 0.5 for a latent method that supplies
    the whole increment."""


class QcSettings(Settings):
    worst_mark: int = Field(3, ge=0, le=15)
    """Highest NCEP quality mark that is used. Surface reports also pass with mark 9."""
    reject: Path | None = None
    """A list of stations never to use, one identifier a line."""
    background: float = Field(5.0, gt=0)
    """Largest departure without support from neighbours, in expected deviations."""
    buddy: float = Field(4.0, gt=0)
    """Largest difference from the neighbours' estimate, in expected deviations."""
    use: tuple[str, ...] = ()
    """Report types to use although they are monitored by default, such as `[224, "134:q"]`.
    The second is one variable of a type."""
    monitor: tuple[str, ...] = ()
    """Report types to compare with the background and leave out of the analysis."""
    ignore: tuple[str, ...] = ()
    """Report types that are not even compared."""

    @field_validator("use", "monitor", "ignore", mode="before")
    @classmethod
    def _report_types(cls, entries: object) -> tuple[str, ...]:
        texts = tuple(map(str, entries if isinstance(entries, list | tuple) else [entries]))
        try:
            for text in texts:
                parse_entry(text)
        except InputError as error:
            raise ValueError(str(error)) from None
        return texts

    @model_validator(mode="after")
    def _one_usage_each(self) -> Self:
        lists = [set(map(parse_entry, own)) for own in (self.use, self.monitor, self.ignore)]
        for one, other in combinations(lists, 2):
            if both := one & other:
                raise ValueError(f"type {min(both)[0]} is in two of use, monitor and ignore")
        return self


class AnalysisSettings(Settings):
    horizontal_km: float = Field(1300, ge=50, le=10_000)
    """Half-width of the members' Gaspari-Cohn localisation, whose weight is zero at twice this.
    The hybrid solve uses a Gaussian of 0.7 times this length."""
    vertical: float = Field(1.0, ge=0.1)
    """The same in the vertical, in ln(pressure)."""
    static_share: float | None = Field(None, ge=0, le=1)
    """Of the error that a forecast inherits from its analysis, fixes the share that static modes
    describe. The members describe the rest. Unset: it is learned from the departures."""
    iterations: int = Field(120, ge=1, le=10_000)
    """The most conjugate-gradient steps in one solve."""
    errors: Path | None = None
    """Error statistics to start from, which `firstguess train` fitted. Unset: the built-in ones."""
    decoder: Path | None = None
    """A decoder from `firstguess train`, which adds a term to B. Unset: there is none, but
    `latent-3dvar` and `latent-4dvar` use the bundled ones, for FengWu's 69 channels."""
    bias_correction: bool = True
    """Whether the biases of barometers and of aircraft temperatures are learned and removed."""
    model_bias: bool = True
    """Whether the model's systematic error is learned from the increments, and taken out of its
    forecasts."""


class LatentSettings(Settings):
    weights: Path | None = None
    """An autoencoder or an LDNet, from `firstguess train`. Unset: the bundled autoencoder, for 69
    channels at 2.5 degrees."""
    score: Literal["calibrated", "paired", "softmax"] = "calibrated"
    """How the latent filters update: `calibrated`, or the papers' sampler with the `paired` or the
    `softmax` score."""
    scale: float = Field(500, ge=1, le=1e4)
    """Multiplies the latents in the papers' sampler, which shrinks its noise."""
    decode: Literal["increment", "state"] = "increment"
    """`increment` adds the difference of the decoded analysis and background to the background.
    `state` takes the decoded analysis, as the papers do."""
    covariance: Literal["ensemble", "static"] = "ensemble"
    """The diagonal B of `vae-3dvar`: the encoded members' variance (`ensemble`), or the one that
    the weights hold (`static`)."""
    iterations: int = Field(120, ge=1, le=10_000)
    """Adam's steps for the mean in `vae-3dvar`. The members take a quarter as many."""

    @property
    def names_an_autoencoder(self) -> bool:
        return bool(self.weights) or self.decode == "state" or self.covariance == "static"


class CycleSettings(Settings):
    model: str = "bundled"
    """The forecast model: `bundled`, `persistence`, `fengwu`, `pangu`, `fourcastnet`,
    `neuralgcm`, `earth2studio:NAME` or a plug-in."""
    weights: Path | None = None
    """The model's weights: a file or a folder."""
    method: str = "ensf"
    """The analysis method: `ensf`, `letkf`, `latent-ensf`, `latent-enkf`, `latent-letkf`,
    `latent-3dvar`, `latent-4dvar`, `vae-3dvar` or `ld-ensf`."""
    grid: float | None = Field(None, ge=0.25, le=45)
    """Spacing of the state in degrees. Unset: the model's own grid, or 2.5."""
    channels: tuple[str, ...] | None = Field(None, min_length=1)
    """The state's fields, such as `[z500, t850, msl]`. Unset: the model's, or FengWu's 69."""
    interval: Literal[6, 12, 24] = 6
    """Hours between analyses: 6, 12 or 24."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Fixes every random number, together with the cycle's time."""
    device: str = "cpu"
    """Where the tensors live: `cpu`, `cuda` or `cuda:N`."""
    terrain: Path | None = None
    """A GRIB or NetCDF file with the orography, and perhaps the land fraction. Unset: the first
    guess's, or else the bundled one."""
    withhold: Path | None = None
    """A list of stations that are scored and never used, one identifier a line."""
    ensemble: EnsembleSettings = EnsembleSettings()
    qc: QcSettings = QcSettings()
    analysis: AnalysisSettings = AnalysisSettings()
    latent: LatentSettings = LatentSettings()
    window: WindowSettings = WindowSettings()
    radiances: RadianceSettings = RadianceSettings()

    @field_validator("model", "method", "device")
    @classmethod
    def _plain_name(cls, name: str) -> str:
        name = name.strip()
        return name if ":" in name and not name.lower().startswith("cuda") else name.lower()

    @field_validator("channels")
    @classmethod
    def _known_channels(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if names is None:
            return None
        try:
            names = tuple(Channel.parse(name).name for name in names)
        except InputError as error:
            raise ValueError(str(error)) from None
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{', '.join(repeated)} is listed twice")
        return names
