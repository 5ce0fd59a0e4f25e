"""The `gdas` section of the configuration."""

from pathlib import Path
from typing import Literal, get_args
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from firstguess.config.settings import Settings

Satellites = Literal["occultations", "winds", "atms", "amsua", "mhs"]


class GdasSettings(Settings):
    nomads: str | None = "https://nomads.ncep.noaa.gov"
    """NCEP's server of the last days' observations and fields. `null` leaves an archive out."""
    gdex: str | None = "https://data.gdex.ucar.edu"
    """NCAR's archive of observations."""
    nnja: str | None = "https://noaa-reanalyses-pds.s3.amazonaws.com"
    """NOAA and NASA's archive of observations."""
    aws: str | None = "https://noaa-gfs-bdp-pds.s3.amazonaws.com"
    """NOAA's archive of fields on AWS."""
    google: str | None = "https://storage.googleapis.com/global-forecast-system"
    """Its copy on Google Cloud."""
    satellites: tuple[Satellites, ...] = get_args(Satellites)
    """The satellite files that are fetched beside prepbufr. A missing one is only a warning."""
    carried: bool = True
    """Whether the carried fields that no file of `carried` gives are fetched, for a model that has
    any."""
    cache: Path | None = None
    """The folder for downloads. Unset: `.cache` in the run directory."""
    cache_gb: float = Field(default=4, ge=0)
    """Beyond this size, the oldest downloads that are not in use are removed."""
    timeout_seconds: float = Field(default=60, gt=0, le=3600)
    """A server that is silent for this long has failed."""
    attempts: int = Field(default=4, ge=1, le=10)
    """Tries of one request before the next archive is asked."""

    @field_validator("nomads", "gdex", "nnja", "aws", "google")
    @classmethod
    def _web_address(cls, text: str | None) -> str | None:
        if text is None:
            return None
        url = text.strip().rstrip("/")
        parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and not set(url) & set(" ?#@")
        if not (plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0):
            raise ValueError("write it as https://HOST/FOLDER, with no password or query, or null")
        return url
