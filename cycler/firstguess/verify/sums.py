"""A cycle's feedback reduced to sums, from which any period's statistics follow by addition."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess.verify.columns import HEIGHTS, LAYERS, Columns, has_fate, layer_of, read_columns
from firstguess.verify.labels import PLATFORMS, QUANTITIES, TYPICAL, platform_of
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.qc import Fate, Mask
from firstguess_obsproc.thermo import standard_height

GROUPS = ("used", "withheld")
USED, WITHHELD = range(2)

# Withheld values skip the departure checks, and one wrong digit can outweigh all the rest. The
# limit is in observation errors, so that runs with different spreads are held to the same one.
GROSS = 10.0

_TERMS = 9  # in the order of `_summed`


def record_type(members: int) -> np.dtype[np.void]:
    """One cycle's sums. Departures are in the units that the report shows."""
    each = (len(GROUPS), len(QUANTITIES))
    return np.dtype(
        [
            ("by_layer", "<f4", (*each, len(LAYERS), _TERMS)),
            ("by_platform", "<f4", (*each, len(PLATFORMS), _TERMS)),
            ("satellite_winds", "<f4", (*each, len(LAYERS), _TERMS)),
            # In per cent of the typical value at each one's height.
            ("by_height", "<f4", (len(GROUPS), len(TYPICAL), len(HEIGHTS), _TERMS)),
            ("ranks", "<i4", (*each, members + 1)),
            ("outliers", "<i4", each),  # failed the departure checks or, if withheld, gross
            ("fates", "<i4", (len(PLATFORMS), len(Fate))),
        ]
    )


def sum_feedback(folder: Path, members: int) -> bytes:
    names = "report_type pressure omb oma spread expected rank crps"
    table = read_columns(folder, names.split())
    table["platform"] = platform_of(table["report_type"], table["variable"])
    table["group"], scored, outlier = sort_rows(table)

    sums = np.zeros((), record_type(members))
    rows = {name: column[scored] for name, column in table.items()}
    groups = [rows["group"], rows["quantity"]]
    for name, indices in {
        "fates": [table["platform"], table["fate"]],
        "outliers": [table["group"][outlier], table["quantity"][outlier]],
        "ranks": [*groups, rows["rank"].astype(int)],
    }.items():
        sums[name] = tally(sums[name].shape, indices)[..., 0]

    shape = (len(GROUPS), len(QUANTITIES), len(PLATFORMS), len(LAYERS))
    scale = np.array([quantity.scale for quantity in QUANTITIES]).take(rows["quantity"])
    terms = _summed(rows, scale, shape, [*groups, rows["platform"], layer_of(rows["pressure"])])
    sums["by_layer"], sums["by_platform"] = terms.sum(2), terms.sum(3)
    sums["satellite_winds"] = terms[:, :, PLATFORMS.index("satellite winds")]
    sums["by_height"] = np.stack([_by_height(rows, quantity) for quantity in TYPICAL], 1)
    return sums.tobytes()


def tally(shape: tuple[int, ...], indices: Sequence[Any], terms: Iterable[Any] = (None,)) -> Floats:
    """Each term's sums (*shape, term), given the rows' indices along each axis. None counts."""
    cell = np.ravel_multi_index(indices, shape, mode="clip")
    sums = [np.bincount(cell, term, prod(shape)).reshape(shape) for term in terms]
    return np.stack(sums, -1, dtype=float)


def sort_rows(table: Columns) -> tuple[Mask, Mask, Mask]:
    """Which are withheld, which are scored, and which are too far off for that."""
    withheld = table["fate"] == Fate.WITHHELD
    error = np.sqrt(np.maximum(table["expected"] ** 2 - table["spread"] ** 2, 0))
    gross = withheld & (np.minimum(abs(table["omb"]), abs(table["oma"])) > GROSS * error)
    scored = has_fate(table, Fate.USED, Fate.WITHHELD) & ~gross
    return withheld, scored, gross | has_fate(table, Fate.BACKGROUND, Fate.BUDDY)


def _by_height(rows: Columns, quantity: int) -> Floats:
    """(group, height, term). Heights are those of the standard atmosphere."""
    chosen = np.flatnonzero(rows["quantity"] == quantity)
    rows = {name: column[chosen] for name, column in rows.items()}
    height, shape = standard_height(rows["pressure"]), (len(GROUPS), len(HEIGHTS))
    layer = np.digitize(height / 1000, np.add(HEIGHTS[1:], HEIGHTS[:-1]) / 2)
    return _summed(rows, 100 / TYPICAL[quantity](height), shape, [rows["group"], layer])


@dataclass(frozen=True)
class Moments:
    """Arrays of one shape. They are NaN where there is nothing to average."""

    count: Floats
    mean_omb: Floats
    mean_oma: Floats
    omb: Floats  # root mean squares, like the next four
    oma: Floats
    spread: Floats
    expected: Floats
    assumed_error: Floats
    diagnosed_error: Floats  # Desroziers et al. (2005): E[(O−A)(O−B)] = R
    crps: Floats

    @classmethod
    def of(cls, sums: NDArray[np.floating], fewest: int = 1) -> Moments:
        """From sums (..., term)."""
        count, *terms = np.moveaxis(sums.astype(float), -1, 0)
        means = np.array(terms) / np.where(count >= fewest, count, np.nan)
        omb, oma, crps, omb2, oma2, spread2, expected2, product = means
        squares = np.array([omb2, oma2, spread2, expected2, expected2 - spread2, product])
        rms = np.sqrt(np.where(squares >= 0, squares, np.nan))
        return cls(count, omb, oma, rms[0], rms[1], rms[2], rms[3], rms[4], rms[5], crps)


def _summed(rows: Columns, scale: Floats, shape: tuple[int, ...], indices: Sequence[Any]) -> Floats:
    """(*shape, term)"""
    omb, oma, crps, spread, expected = (
        rows[name] * scale for name in ("omb", "oma", "crps", "spread", "expected")
    )
    terms = [None, omb, oma, crps, omb**2, oma**2, spread**2, expected**2, omb * oma]
    return tally(shape, indices, terms)
