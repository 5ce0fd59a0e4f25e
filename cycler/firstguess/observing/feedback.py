"""What became of each observation, and the figures that sum it up."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from torch import Tensor

from firstguess.core.state import State
from firstguess.observing.departures import Departures
from firstguess_kernels.backend import parallel, together
from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate, Fates, Mask
from firstguess_obsproc.thermo import Array

_FEWEST = 30  # reports of a variable, before their statistics are worth a warning
_TOO_LARGE = 2.0  # rms departure over its expected size
_TOO_MANY = 0.25  # share rejected by the background and buddy checks
_BATCH = 4000  # reports whose members fit the cache
_DRAWN = 32 * _BATCH  # reports whose noise is held at once


@dataclass(frozen=True)
class Expected:
    """What the analysis assumed of each departure."""

    error: Floats  # the report's, as learned
    spread: Floats  # the background's
    weight: Floats  # its precision in the analysis, as a share of a sound report's


def feedback_table(
    table: Observations,
    fate: Fates,
    withheld: Mask,
    departures: Departures,
    expected: Expected,
    analysis: State,
    members: State,
    random: np.random.Generator,
) -> pa.Table:
    """Every row of `table`; figures are null for those never compared with the background."""
    rank, crps = _ensemble_scores(departures, expected.error, members, random)
    columns: dict[str, Array] = {
        "omb": departures.table.value,
        "oma": departures.after(analysis),
        "spread": expected.spread,
        "expected": np.hypot(expected.spread, expected.error),
        "rank": rank,
        "crps": crps,
        "bias": departures.bias,
        "weight": expected.weight,
    }
    pressure = table.pressure.copy()
    pressure[departures.rows] = departures.table.pressure
    result = replace(table, pressure=pressure).to_arrow()
    result = result.append_column("fate", pa.array([f.name.lower() for f in Fate]).take(fate))
    result = result.append_column("withheld", pa.array(withheld))
    position = np.full(len(table), -1)
    position[departures.rows] = np.arange(len(departures.rows))
    index = pa.array(position, mask=position < 0)
    for name, column in columns.items():
        values = pa.array(column.astype(np.int16 if name == "rank" else np.float32))
        result = result.append_column(name, values.take(index))
    return result


def _ensemble_scores(
    departures: Departures, error: Floats, ensemble: State, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Rank and fair CRPS of each report among members that are given its error."""
    n, (rank, crps) = ensemble.members, np.empty((2, len(error)))
    gaps = np.arange(1 - n, n, 2, dtype=np.float32) / (n * (n - 1))
    mean = np.full(n, 1 / n, np.float32)

    def draw(top: int) -> Array:
        return random.standard_normal((len(error[top : top + _DRAWN]), n), np.float32)

    def seen() -> Array:
        return departures.H.at(ensemble).nan_to_num_(0, 0, 0).cpu().numpy()

    def score(first: int, last: int, top: int, noise: Array) -> None:
        for start in range(first * _BATCH, last * _BATCH, _BATCH):
            members = noise[start : start + _BATCH]  # (observation, member)
            rows = slice(top + start, top + start + len(members))
            part = equivalents[:, rows]
            members *= error[rows, None].astype(np.float32)
            members += (part - part.mean(0) - departures.table.value[rows]).T
            members.sort(axis=1)
            rank[rows] = np.einsum("om->o", members < 0, dtype=np.int16)
            crps[rows] = np.einsum("om,m", np.abs(members), mean) - np.einsum("om,m", members, gaps)

    noise, equivalents = together(ensemble.values, lambda: draw(0), seen)
    for top in range(0, len(error), _DRAWN):
        noise = draw(top) if top else noise
        parallel(score, -(-len(noise) // _BATCH), top, noise)
    return rank, crps


def summarise(feedback: pa.Table) -> dict[str, Any]:
    """Counts by fate, and root-mean-square departures of used and of withheld reports."""
    counts = {row["values"]: row["counts"] for row in feedback["fate"].value_counts().to_pylist()}
    return {
        "counts": {fate.name.lower(): counts.get(fate.name.lower(), 0) for fate in Fate},
        "departures": _by_variable(feedback, Fate.USED),
        "withheld": _by_variable(feedback, Fate.WITHHELD),
    }


def _by_variable(feedback: pa.Table, fate: Fate) -> dict[str, dict[str, float]]:
    names = ("omb", "oma", "expected")
    rows = feedback.select(["variable", *names]).filter(
        pc.equal(feedback["fate"], fate.name.lower())
    )
    figures: dict[str, dict[str, float]] = {}
    for variable in (variable.name for variable in types.variables().values()):
        if len(part := rows.filter(pc.equal(rows["variable"], variable))):
            rms = {name: np.sqrt(np.mean(np.square(part[name], dtype=float))) for name in names}
            figures[variable] = {"count": len(part)}
            figures[variable] |= {name: float(f"{size:.5g}") for name, size in rms.items()}
    return figures


def divergence_warnings(
    departures: Departures,
    expected: Expected,
    fate: Fates,
    voice: Floats,
    members: State,
    cold: bool,
) -> list[str]:
    """Signs that the filter trusts its background more than it should.

    `voice` is how much each departure counts. Groups that are held out have their own warnings.
    The size of a `cold` start's error is only a guess.
    """
    verdict, warnings = fate[departures.rows], []
    if names := [members.channels[index].name for index in _flat(members.values)]:
        warnings.append(f"the forecast has zero spread in {', '.join(names)}")
    table = departures.table
    size = np.abs(table.value) / np.hypot(expected.spread, expected.error)
    heard = (voice > 0) & (verdict != Fate.GROUP)
    for code, variable in types.variables().items():
        rows = np.flatnonzero((table.variable == code) & heard)
        if len(rows) < _FEWEST:
            continue
        name, weights = variable.name, voice[rows]
        rejected = np.average(verdict[rows] != Fate.USED, weights=weights)
        # The median of |N(0, 1)| is 0.6745. Gross errors do not move it.
        if not cold and np.average(size[rows] > 0.6745 * _TOO_LARGE, weights=weights) > 0.5:
            ratio = np.quantile(size[rows], 0.5, weights=weights, method="inverted_cdf") / 0.6745
            warnings.append(f"departures of {name} are {ratio:.1f} times their expected size")
        if rejected > _TOO_MANY:
            warnings.append(f"{rejected:.0%} of {name} reports failed the departure checks")
    return warnings


def _flat(members: Tensor) -> list[int]:
    """The channels with no spread anywhere. One row nearly always tells."""

    def alike(x: Tensor) -> Tensor:
        return (x - x[0]).abs() <= 1e-6 * x[0].abs()

    suspects = alike(members[:, :, members.shape[2] // 2]).all(0).all(1).tolist()
    return [n for n, suspect in enumerate(suspects) if suspect and alike(members[:, n]).all()]
