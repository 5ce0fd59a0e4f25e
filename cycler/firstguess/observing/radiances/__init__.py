"""Microwave sounders in the cycle. `observing/microwave` has their physics and their channels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.sparse import csr_array

from firstguess.config.cycle import CycleSettings
from firstguess.config.radiances import ENTRY
from firstguess.core.mapping import Map
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.columns import Columns
from firstguess.observing.instrument import Assessment, Cloud, Instrument, Operator
from firstguess.observing.microwave import Sounder
from firstguess.observing.radiances import boxes, clouds
from firstguess.observing.radiances.operator import Radiances, added_errors
from firstguess.observing.radiances.spots import Spots, by_channel, sounders_of
from firstguess.observing.stacking import stacked
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import KM_PER_DEGREE, Floats, Grid
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.thermo import Array
from firstguess_obsproc.types.radiance import NOISE, RADIANCES
from firstguess_obsproc.usage import Usage

# Channels that NOAA's GSI left out in 2024, on NOAA-15, 18 and 19, Metop-A and B, and Aqua.
FAILED = (
    *("amsua/206/6", "amsua/206/11", "amsua/206/14", "amsua/209/5", "amsua/209/8-9"),
    *("amsua/223/7-8", "amsua/4/7-8", "amsua/3/1-7", "amsua/3/15", "mhs/223/3"),
    *("amsua/784/1-7", "amsua/784/14-15"),
)
_LOWEST_PEAK = 80_000  # Pa. Channels that see deeper mostly see the surface, and only find cloud.
_STEEPEST = 75  # degrees from the zenith
_BOX, _SMALLEST_BOX_KM = 1.25, 145  # in the state's spacing
# Two layers of air, between pressures in Pa, and their usual temperatures. A bias varies with them
# by some tenths of what it varies by across the scan.
_AIR_MASSES, _AIR_MASS_K = ((30_000, 110_000, 262.0), (0, 25_000, 215.0)), 100.0
_BAND_DEGREES = 10


class RadianceInstrument(Instrument):
    type, fields = RADIANCES, ("t",)

    def usage(self, table: Observations, settings: CycleSettings) -> NDArray[np.uint8]:
        usage, chosen = np.zeros(len(table), np.uint8), settings.radiances
        entries = (FAILED, chosen.use, chosen.monitor, chosen.ignore)
        for sounder, rows in sounders_of(table):
            # (satellite, channel). The last of each stands for any that is unknown.
            rules = np.full((1025, max(sounder.channels) + 2), Usage.USE, np.uint8)
            for number, channel in sounder.channels.items():
                rules[:, number] = Usage.MONITOR * ((channel.peak or 1e5) > _LOWEST_PEAK)
            for texts, choice in zip(entries, (Usage.IGNORE, *Usage), strict=True):
                for entry in filter(None, map(ENTRY.fullmatch, texts)):
                    if Sounder.named(entry["instrument"]) is sounder:
                        rules[_selection(entry.groupdict())] = choice
            satellite, channel_number = table["satellite"][rows], table["channel"][rows]
            rule = rules[satellite.clip(-1, 1024), channel_number.clip(-1, len(rules.T) - 1)]
            (first, last), position = sounder.usable_positions, table["scan_position"][rows]
            usage[rows] = np.where((position < first) | (position > last), Usage.IGNORE, rule)
        return usage

    def thin(
        self, table: Observations, sound: Mask, passive: Mask, like: State, settings: CycleSettings
    ) -> tuple[Mask, Mapping[str, NDArray[Any]]]:
        width = settings.radiances.box_km or max(
            _SMALLEST_BOX_KM, _BOX * KM_PER_DEGREE * like.grid.spacing
        )
        return boxes.averaged(table, sound & _in_view(table), passive, width / KM_PER_DEGREE)

    def assess(self, table: Observations, channels: Channels, terrain: Terrain) -> Assessment:
        error, pressure = np.full((2, len(table)), np.inf)
        for sounder, rows in sounders_of(table):
            added, number = added_errors(sounder.name, channels), table["channel"][rows]
            squares = {
                n: c.error**2 - NOISE**2 + added[n] ** 2 for n, c in sounder.channels.items()
            }
            error[rows] = np.sqrt(table.error[rows] ** 2 + by_channel(squares, number).clip(min=0))
            peaks = {n: channel.peak or 1e5 for n, channel in sounder.channels.items()}
            pressure[rows] = by_channel(peaks, number)
        modelled = np.isfinite(error) & _in_view(table)
        return Assessment(modelled, np.maximum(error, table.error), pressure)

    def operator(
        self, table: Observations, grid: Grid, channels: Channels, terrain: Terrain, device: str,
        mapper: Map = map,
    ) -> Operator:  # fmt: skip
        space = grid, channels, terrain, device, mapper
        return stacked([(Radiances(spots, *space), spots.rows) for spots in Spots.each(table)])

    def bias_predictors(self, table: Observations, columns: Columns) -> Floats:
        """Legendre's polynomials of the scan, to the fourth, and the air's temperature by latitude.

        A spot's own temperature holds the background's error, which would be taken for a bias.
        """
        predictors = np.zeros((len(table), 4 + len(_AIR_MASSES)))
        for sounder, rows in sounders_of(table):
            across = np.interp(table["scan_position"][rows], sounder.usable_positions, (-1, 1))
            predictors[rows, :4] = legvander(across, 4)[:, 1:] / np.arange(1, 5)
        band = ((table.lat + 90) // _BAND_DEGREES).astype(np.intp)
        for column, (top, bottom, usual) in zip(predictors.T[4:], _AIR_MASSES, strict=True):
            if (within := (columns.pressure >= top) & (columns.pressure <= bottom)).any():
                t = columns["t"][0][:, within].mean(1).cpu().numpy()
                by_band = np.bincount(band, t) / np.bincount(band).clip(min=1)
                column[:] = (by_band[band] - usual) / _AIR_MASS_K
        return predictors

    def cloud(
        self, departures: Observations, observed: Array, slopes: csr_array, background: State,
        one_sided: bool,
    ) -> Cloud:  # fmt: skip
        return clouds.examine(departures, observed, slopes, background, one_sided)


def _in_view(table: Observations) -> Mask:
    return np.asarray(np.abs(table["zenith_angle"]) < _STEEPEST)


def _selection(entry: Mapping[str, str | None]) -> tuple[slice, slice]:
    """Of satellites and of channels."""
    satellite = None if entry["satellite"] == "all" else entry["satellite"]
    ranges = (satellite, satellite), (entry["first"], entry["last"] or entry["first"])
    one, other = (slice(int(a), int(b) + 1) if a and b else slice(None) for a, b in ranges)
    return one, other
