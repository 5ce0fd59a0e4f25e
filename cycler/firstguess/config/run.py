"""The whole configuration of a run: the cycle's keys, and those that say when and where."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from firstguess.config.cycle import CycleSettings
from firstguess.config.gdas import GdasSettings
from firstguess.config.settings import Settings
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.times import parse_time

MAX_FORECAST_HOURS = 1080  # 45 days
CARRIED_DAYS = 10  # enough for weekly analyses of the sea


def as_time(value: object) -> datetime:
    """A time in UTC from text, a number such as 1989010106, or a datetime."""
    if not isinstance(value, datetime):
        time = parse_time(str(value))
    else:
        time = value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
    if not 1800 <= time.year < 3000:
        raise InputError(f"{value} falls in the year {time.year}: write it as YYYYMMDDHH")
    return time


def _valid_time(value: object) -> datetime:
    try:
        return as_time(value)
    except InputError as error:
        raise ValueError(str(error)) from None


Time = Annotated[datetime, BeforeValidator(_valid_time)]


class ScheduleSettings(Settings):
    delay_hours: float = Field(default=3, ge=0, le=8760)
    """A cycle is due this long after its time. Its window closes after 3 hours."""
    cutoff_hours: float = Field(default=9, ge=0, le=8760)
    """Late files are awaited until this long after the cycle's time."""
    settle_seconds: float = Field(default=60, ge=0, le=86_400)
    """Until the cut-off, a file that changed more recently than this counts as still growing."""
    poll_seconds: float = Field(default=300, ge=0.1, le=86_400)
    """How often `serve` looks for work."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.cutoff_hours < self.delay_hours:
            raise ValueError("cutoff_hours is less than delay_hours; raise it")
        return self


class KeepSettings(Settings):
    restarts: int = Field(default=6, ge=2)
    """How many of the latest cycles keep their restart."""
    checkpoint_days: int | None = Field(default=7, ge=1, le=36_500)
    """Of the older restarts, one is kept in each period of this many days. `null`: none is."""
    days: int | None = Field(default=None, ge=1, le=36_500)
    """Whole cycles are removed once this much older than the latest. Unset: never."""


class Config(CycleSettings):
    obs: tuple[Path, ...] = ()
    """Observations: files, folders, globs and strftime templates."""
    columns: dict[str, str] = Field(default_factory=dict)
    """What the headings of [tables](observations.md#saying-what-a-column-means) mean, such as
    `{Lufttemperatur: t (C), Akku: skip}`."""
    start: Time | None = None
    """The first analysis time. Unset: the earliest observations' cycle or, with templates and
    downloads, the latest cycle that is due."""
    end: Time | None = None
    """The last analysis time. Unset: now."""
    first_guess: tuple[Path, ...] = ()
    """Fields valid at the start, in one file or several."""
    cold_start: Path | None = None
    """Fields of any date, as a rough guess. With neither, the run starts from climatology."""
    carried: tuple[Path, ...] = ()
    """Files, folders, globs and strftime templates from which each cycle refreshes the sea and land
    fields that its model [carries](models.md#carried-channels)."""
    carried_days: float = Field(default=CARRIED_DAYS, ge=0, le=400)
    """A field in those files that is older than this is not used."""
    out: Path = Path("out")
    """The run directory."""
    on_missing: Literal["fail", "forecast-only"] = "fail"
    """`fail` or `forecast-only`: what happens at the cut-off when observations are absent or cut
    short."""
    report: bool = True
    """Whether `report.html` in the run directory is kept up to date."""
    forecast_hours: tuple[Annotated[int, Field(gt=0, le=MAX_FORECAST_HOURS)], ...] = ()
    """Leads, such as `[24, 72]`. Each cycle writes its forecast for them, later cycles score it
    against their observations, and the report shows the scores."""
    label: str | None = Field(default=None, max_length=200)
    """A line at the top of the report, to say what the run is."""
    hook: tuple[str, ...] = ()
    """A program and its arguments, run after each cycle with the cycle's folder added last."""
    hook_seconds: float = Field(default=600, gt=0, le=86_400)
    """The hook is killed after this long."""
    cluster: str | None = None
    """The address of a Dask scheduler, such as `tcp://head:8786`. Unset: this process works."""
    schedule: ScheduleSettings = ScheduleSettings()
    keep: KeepSettings = KeepSettings()
    gdas: GdasSettings | None = None
    """Naming this section, or any key of it, has observations and a first guess downloaded."""

    @field_validator("columns", mode="before")
    @classmethod
    def _known_meanings(cls, given: object) -> dict[str, str]:
        """A mapping, or text as --columns takes it."""
        from firstguess_obsproc.readers.tabular.headings import declare, parse_columns

        try:
            if isinstance(given, Mapping):
                columns = {str(heading): str(meaning) for heading, meaning in given.items()}
            else:
                items = given if isinstance(given, list | tuple) else [given] * (given is not None)
                columns = parse_columns(map(str, items))
            declare(columns)
        except InputError as error:
            raise ValueError(str(error)) from None
        return columns

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.first_guess and self.cold_start:
            raise ValueError("first_guess and cold_start are both set; choose one")
        if self.start and (self.start.minute or self.start.second):
            raise ValueError(f"start is {self.start:%H:%M:%S} UTC; cycles fall on whole hours")
        if self.start and self.end and self.end < self.start:
            raise ValueError("end is before start; exchange them")
        if odd := [hours for hours in self.forecast_hours if hours % self.interval]:
            raise ValueError(f"forecast_hours has {odd[0]}; give multiples of the interval")
        if len(set(self.forecast_hours)) < len(self.forecast_hours):
            raise ValueError("forecast_hours lists a lead twice")
        return self

    @property
    def step(self) -> timedelta:
        return timedelta(hours=self.interval)
