"""Biases of each station's barometer and of each aircraft's thermometer, learned as a run goes.

They are running means of observation minus analysis. Soundings are never corrected, and so anchor
the analysis. A report counts only as far as the background is known without it, so a lone station
cannot take the model's error for its own.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.platforms import ANONYMOUS
from firstguess_obsproc.superobs import Index

_PREFIX = "biases/"  # in a restart's memory
_MEMORY = 0.975  # of a cycle's evidence, in the next: about ten days
_FORGOTTEN = 0.02  # evidence below which a platform is dropped
_SIGNIFICANT = 2.5  # standard errors that a mean must exceed to be taken for a bias
_TOLERATED = 0.25  # and a share of the report's error that is never worth correcting
_LOUDEST = 4.0  # cycles' evidence, from however many reports
_SURPRISE = 4.0  # farthest that a residual counts from a known mean, in the report's errors
_LARGEST = 12.0  # residual that counts, in the report's errors


@dataclass(frozen=True)
class Biases:
    """Arrays of shape (platform,), sorted by key."""

    key: Index = field(default_factory=lambda: np.zeros(0, np.int64))
    mean: Floats = field(default_factory=lambda: np.zeros(0))  # in the variable's units
    evidence: Floats = field(default_factory=lambda: np.zeros(0))  # worth this many sure cycles
    error: Floats = field(default_factory=lambda: np.zeros(0))  # of one report

    def of(self, table: Observations) -> Floats:
        """What to take from each report's value."""
        bias = np.zeros(len(table))
        if len(self.key):
            rows, key = _platforms(table)
            index = np.searchsorted(self.key, key).clip(max=len(self.key) - 1)
            chance = self.error**2 * (_SIGNIFICANT**2 / self.evidence + _TOLERATED**2)
            shrunk = self.mean * (1 - (chance / (self.mean**2 + 1e-30)) ** 2).clip(min=0)
            bias[rows] = np.where(self.key[index] == key, shrunk[index], 0)
        return bias

    def after(self, table: Observations, residual: Floats, error: Floats, spread: Floats) -> Biases:
        """`residual` is uncorrected observation minus analysis; `spread` the background's error."""
        rows, key = _platforms(table)
        residual, error, spread = residual[rows], error[rows], spread[rows]
        keys, index = np.unique(np.r_[self.key, key], return_inverse=True)
        old, new = np.split(index, [len(self.key)])
        sureness = error**2 / (error**2 + spread**2)
        # A cycle's many reports from one platform share much of their error.
        count = np.bincount(new, minlength=len(keys))[new]
        weight = sureness * np.sqrt(count).clip(max=_LOUDEST) / count
        known, age = (np.bincount(old, x, len(keys))[new] for x in (self.mean, self.evidence))
        limit = error * np.where(age > 1, _SURPRISE, np.inf)
        residual = residual.clip(known - limit, known + limit)
        weights = np.r_[_MEMORY * self.evidence, weight]
        evidence = np.bincount(index, weights).astype(float)
        mean, error = (
            np.bincount(index, weights * np.r_[before, now]) / evidence
            for before, now in (
                (self.mean, residual.clip(-_LARGEST * error, _LARGEST * error)),
                (self.error, error),
            )
        )
        kept = evidence > _FORGOTTEN
        return Biases(keys[kept], mean[kept], evidence[kept], error[kept])

    def to_memory(self) -> dict[str, Tensor]:
        return {_PREFIX + name: torch.tensor(column) for name, column in vars(self).items()}

    @classmethod
    def from_memory(cls, memory: Mapping[str, Tensor]) -> Biases:
        names = (name for name in vars(cls()) if _PREFIX + name in memory)
        return cls(**{name: memory[_PREFIX + name].cpu().numpy() for name in names})


def _platforms(table: Observations) -> tuple[Index, Index]:
    """The rows that can be corrected, and a lasting number for each one's station and variable."""
    rows = np.flatnonzero(types.ask(table, lambda one, part: one.corrected_by_station(part), bool))
    stations = table.station.take(rows).dictionary_encode()
    numbers = np.fromiter(map(_number, stations.dictionary.to_pylist()), np.int64)
    number = numbers[np.asarray(stations.indices, np.int64)]
    return rows[number >= 0], (32 * number + table.variable[rows])[number >= 0]


@lru_cache(maxsize=2**15)
def _number(station: str) -> int:
    """-1 for a name that many share."""
    if (name := station.upper()) in ANONYMOUS:
        return -1
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=7).digest())
