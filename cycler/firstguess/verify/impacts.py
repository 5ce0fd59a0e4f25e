"""The sums of the latest `firstguess impact`, which a run keeps for its report."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess.observing.names import REGIONS, region_of
from firstguess.store.layout import FEEDBACK, WORK
from firstguess.store.reading import DamagedError, StoredCycle, list_cycles, read_note
from firstguess.verify.labels import QUANTITIES, quantity_of
from firstguess.verify.places import BOXES, box_map, box_of
from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations

NOTE, UNIT = "impact", "J/kg"


@dataclass
class Impacts:
    """Changes of a forecast's error, summed over cycles. Negative ones are gains."""

    hours: int
    reference: str  # what the forecasts were verified against
    cycles: dict[str, str] = field(default_factory=dict)  # by name, the feedback's checksum
    error: float = 0  # of the forecasts from the backgrounds
    change: float = 0  # to that of the forecasts from the analyses
    # By network, variable and place: the count of values, their impact, how many helped, and the
    # variance that chance gives the impact, taking each box in each cycle as one sample.
    sums: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    maps: dict[str, list[float]] = field(default_factory=dict)  # (box,), by network

    @property
    def total(self) -> float:
        return sum(impact for _, impact, *_ in self.sums["network"].values())

    def add(
        self, cycle: StoredCycle, table: Observations, network: NDArray[np.str_], impact: Floats
    ) -> None:
        self.cycles[cycle.path.name] = cycle.record()["files"][FEEDBACK]
        quantity = quantity_of(table.variable, table.surface)
        axes = {"network": network, "variable": np.take([q.name for q in QUANTITIES], quantity)}
        axes["place"] = np.take(REGIONS, region_of(table.lat, table.lon))
        box = box_of(table)
        for axis, column in axes.items():
            sums = self.sums.setdefault(axis, {})
            names, group = np.unique(column, return_inverse=True)
            for number, name in enumerate(names.tolist()):
                rows = group == number
                boxes = np.bincount(box[rows], impact[rows], BOXES)
                more = [rows.sum(), boxes.sum(), (impact[rows] < 0).sum(), boxes @ boxes]
                sums[name] = np.add(more, sums.get(name, 0)).tolist()
                if axis == "network":
                    self.maps[name] = (boxes + self.maps.get(name, 0)).tolist()

    def box_maps(self) -> list[dict[str, Any]]:
        maps = {"all networks": np.sum(list(self.maps.values()), 0)} | self.maps
        means = {name: np.where(x, x, np.nan) / len(self.cycles) for name, x in maps.items()}
        return [box_map(name, f"Impact in a cycle: {name}", UNIT, x) for name, x in means.items()]

    def save(self, directory: Path) -> None:
        (directory / WORK).mkdir(exist_ok=True)
        with replacing(directory / WORK / f"{NOTE}.json") as partial:
            partial.write_text(json.dumps(vars(self)))


def read_impacts(directory: Path) -> Impacts | None:
    """None if there are none, or if one of their cycles has since been made differently."""
    try:
        impacts = Impacts(**read_note(directory, NOTE))
        summed = (cycle for cycle in list_cycles(directory) if cycle.path.name in impacts.cycles)
        same = all(c.record()["files"][FEEDBACK] == impacts.cycles[c.path.name] for c in summed)
    except (TypeError, DamagedError):
        return None
    return impacts if same else None
