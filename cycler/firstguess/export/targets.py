"""What each consumer wants."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta

from firstguess.export import formats
from firstguess.forecast import layouts
from firstguess_obsproc.channels import DEFAULT_CHANNELS, LEVELS, Channel, Channels, parse_channels
from firstguess_obsproc.fields.humidity import Saturation

_RELATIVE_HUMIDITY = tuple(Channel("r", level) for level in LEVELS)
_NOW_AND_BEFORE = (timedelta(hours=6), timedelta(0))


@dataclass(frozen=True)
class Target:
    write: formats.Writer
    channels: Channels = ()  # wanted, in this order
    exact: bool = False  # an array has no room for more channels, and no use with fewer
    extension: Channels = ()  # appended to an exact target's channels if all of it is there
    lags: tuple[timedelta, ...] = (timedelta(0),)  # before the cycle's time, oldest first
    grid: str | None = "0.25"  # None keeps the analysis's
    saturation: Saturation = Saturation.ECMWF  # as in ERA5, on which the networks were trained
    elsewhere: str = ""  # what it also needs, that no channel holds


TARGETS = {
    "ai-models": Target(
        formats.era5_grib,
        DEFAULT_CHANNELS + _RELATIVE_HUMIDITY + parse_channels(["sp", "tcwv", "u100m", "v100m"]),
    ),
    "anemoi": Target(
        formats.era5_grib,
        (*DEFAULT_CHANNELS, Channel("sp"), *(Channel("w", level) for level in LEVELS)),
        lags=_NOW_AND_BEFORE,
        elsewhere="any land, sea or constant fields that the checkpoint reads",
    ),
    "fengwu": Target(
        formats.fengwu_arrays, layouts.FENGWU_CHANNELS, exact=True, lags=_NOW_AND_BEFORE
    ),
    "pangu": Target(formats.pangu_arrays, layouts.PANGU_CHANNELS, exact=True),
    "fourcastnet": Target(
        formats.fourcastnet_hdf5,
        layouts.FOURCASTNET_20,
        exact=True,
        extension=layouts.FOURCASTNET_26[len(layouts.FOURCASTNET_20) :],
    ),
    "wps": Target(
        formats.gfs_grib,
        (*(c for c in DEFAULT_CHANNELS if c.variable != "q"), *_RELATIVE_HUMIDITY, Channel("sp")),
        grid=None,
        saturation=Saturation.WATER,
        elsewhere="2 m humidity, skin temperature, terrain, land mask, sea ice, snow and soil "
        "(from a GFS file, with a Vtable that has no pressure levels)",
    ),
    "netcdf": Target(formats.cf_netcdf, grid=None),
}
