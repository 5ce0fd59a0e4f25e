"""An observing network as uneven as the real one, and what it reports of the truth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.instruments import operator_for
from firstguess_obsproc.grid import Floats, cartesian, lat_lon
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.thermo import standard_pressure

SOUNDING_HPA = (850, 700, 500, 400, 300, 200, 100)
# Airports, as latitude and longitude: every flight joins two of them.
_HUBS = np.array(
    [(41, 286), (34, 242), (51, 0), (25, 55), (36, 140), (1, 104), (-34, 151), (-23, 314)]
)

# For each kind of report: the variable, its error and NCEP's report type.
_Measures = tuple[tuple[Variable, float, int], ...]
_T, _U, _V = Variable.T, Variable.U, Variable.V
_SOUNDING: _Measures = ((_T, 0.8, 120), (Variable.GH, 10, 120), (_U, 2, 220), (_V, 2, 220))
_LAND: _Measures = ((Variable.MSL, 100, 181), (_T, 2, 181))
_SHIP: _Measures = ((Variable.MSL, 100, 180), (_U, 2.5, 280), (_V, 2.5, 280))
_AIRCRAFT: _Measures = ((_T, 1, 131), (_U, 2.5, 231), (_V, 2.5, 231))


@dataclass(frozen=True)
class Locations:
    names: list[str]
    lat: Floats
    lon: Floats
    elevation: Floats


class Stations:
    """Dense on northern land, thin in the south and at sea. One sounding in eight is withheld."""

    def __init__(self, terrain: Terrain, random: Generator) -> None:
        lat = terrain.grid.lat[:, None]
        people = np.cos(np.radians(lat)) * (0.25 + np.exp(-(((lat - 42) / 22) ** 2)))
        lowland = terrain.land * (terrain.height < 1200)
        self._soundings = _drawn("R", 320, people * (lowland + 0.04), terrain, random)
        self._land = _drawn("L", 500, people * lowland, terrain, random)
        self._ships = _drawn("S", 200, people * (terrain.land == 0), terrain, random)
        self._terrain = terrain
        self.withheld = self._soundings.names[::8]

    def observe(self, truth: State, random: Generator) -> Observations:
        reports = [
            *_reports(self._land, _LAND, np.nan),
            *_reports(self._ships, _SHIP, np.nan),
            *_reports(_flights(300, random), _AIRCRAFT, 250e2),
        ]
        for level in SOUNDING_HPA:
            reports += _reports(self._soundings, _SOUNDING, 100.0 * level)
        table = Observations.concatenate(reports)
        table = table[table.surface | ~(table.pressure > standard_pressure(table.elevation))]
        exact = operator_for(table, truth, self._terrain.on(truth.grid))(truth.values)[0].numpy()
        value = exact + table.error * random.standard_normal(len(table), dtype=np.float32)
        time = np.full(len(table), int(truth.time.timestamp()), "datetime64[s]")
        return replace(table, time=time, value=value)


def _drawn(
    prefix: str, count: int, density: Floats, terrain: Terrain, random: Generator
) -> Locations:
    chance = density.ravel() / density.sum()
    cells = random.choice(chance.size, count, replace=False, p=chance)
    row, column = np.unravel_index(cells, terrain.grid.shape)
    names = [f"{prefix}{number:04}" for number in range(count)]
    elevation = terrain.height[row, column].clip(min=0) * (terrain.land[row, column] > 0)
    return Locations(names, terrain.grid.lat[row], terrain.grid.lon[column], elevation)


def _flights(count: int, random: Generator) -> Locations:
    """Aircraft scattered about the great circles between airports."""
    ends = cartesian(*_HUBS.T)[random.integers(len(_HUBS), size=(2, count))]
    along = random.uniform(size=(count, 1))
    position = along * ends[0] + (1 - along) * ends[1] + random.normal(0, 200, (count, 3))
    lat, lon = lat_lon(*position.T)
    return Locations([f"A{number:04}" for number in range(count)], lat, lon, np.full(count, np.nan))


def _reports(sites: Locations, measures: _Measures, pressure: float) -> Iterator[Observations]:
    """Still without times and values. With no pressure they are at the surface."""
    for variable, error, report_type in measures:
        yield Observations.of(
            value=np.zeros(len(sites.names)),
            time=0,
            station=sites.names,
            lat=sites.lat,
            lon=sites.lon,
            elevation=sites.elevation,
            pressure=pressure,
            surface=np.isnan(pressure),
            variable=variable,
            error=error,
            report_type=report_type,
        )
