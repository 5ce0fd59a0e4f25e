"""The biases of series such as a sounder's channels, each linear in a few predictors (Dee 2004).

A series that is new, or whose bias has jumped, is first fitted to its own departures, so that none
is ever checked or analysed uncorrected. `analysis/varbc.py` then refines the coefficients.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.state import State
from firstguess.observing import instruments
from firstguess.observing.columns import Sampler, channels_of
from firstguess.observing.instrument import Instrument
from firstguess.observing.sites import split
from firstguess_obsproc import types
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask

TERMS = 8  # of each series. The first is a constant.
_PREFIX = "varbc/"  # in a restart's memory
# In the variable's default error: the coefficients' sizes, their drift in a cycle, and a jump.
# Nothing is known of the constant, so it takes all of a mean departure that no anchor shares.
_SIZES, _DRIFT, _JUMP = np.array([1000, *[10.0] * (TERMS - 1)]), 0.05, 2.5
_FEWEST = 50  # values that a new series is fitted to. With fewer it is only monitored.
_INDEPENDENT = 200  # The background's errors are broad, so no more departures than this count.


@dataclass(frozen=True)
class Coefficients:
    """Channels see the same air and so err alike. Taken apart, they would soon stop learning."""

    key: Index = field(default_factory=lambda: np.zeros(0, np.int64))  # (series,)
    mean: Floats = field(default_factory=lambda: np.zeros((0, TERMS)))
    covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # of the raveled mean

    def __getitem__(self, chosen: Mask | Index) -> Coefficients:
        terms = np.arange(self.mean.size).reshape(-1, TERMS)[chosen].ravel()
        return Coefficients(self.key[chosen], self.mean[chosen], self.covariance[terms][:, terms])

    def updated(self, new: Coefficients) -> Coefficients:
        old = self[~np.isin(self.key, new.key)]
        covariance = block_diag(old.covariance, new.covariance)
        return Coefficients(np.r_[old.key, new.key], np.r_[old.mean, new.mean], covariance)

    def to_memory(self) -> dict[str, Tensor]:
        return {_PREFIX + name: torch.tensor(x) for name, x in vars(self).items() if len(x)}

    @classmethod
    def from_memory(cls, memory: Mapping[str, Tensor]) -> Coefficients:
        names = (name for name in vars(cls()) if _PREFIX + name in memory)
        stored = cls(**{name: memory[_PREFIX + name].cpu().numpy() for name in names})
        if stored.covariance.ndim == 3:  # Older restarts have a block for each series.
            return replace(stored, covariance=block_diag(*stored.covariance))
        return stored


@dataclass(frozen=True)
class Correction:
    """Of one cycle's departures, before the analysis."""

    predictors: csr_array  # (row, series × term)
    prior: Coefficients

    @property
    def bias(self) -> Floats:
        return np.asarray(self.predictors @ self.prior.mean.ravel())

    def __getitem__(self, rows: Mask) -> Correction:
        return Correction(self.predictors[rows], self.prior)


def key_of(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=7).digest())


def correct(
    departures: Observations, passive: Mask, background: State, known: Coefficients
) -> tuple[Correction, Mask]:
    """With the rows that cannot be corrected yet."""
    rows, values = _predictors(departures, background)
    names, series = types.named_series(departures[rows])
    key = np.array([key_of(name) for name in names], np.int64)
    mean, unit = np.zeros((len(key), TERMS)), np.zeros((len(key), 1))
    carried = np.isin(key, known.key)
    uncorrected = np.zeros(len(departures), bool)
    for n, members in enumerate(split(np.arange(len(rows)), series)):
        unit[n] = error = types.variables()[departures.variable[rows[members[0]]]].error
        active = members[~passive[rows[members]]]
        sample = active if len(active) else members
        x, d = values[sample], departures.value[rows[sample]].astype(float)
        mean[n] = known.mean[known.key == key[n]].sum(0)
        if len(sample) < _FEWEST:
            uncorrected[rows[members]] = not carried[n]
        elif not carried[n] or _has_jumped(d - x @ mean[n], error):
            mean[n], carried[n] = _fitted(x, d, error), False
    covariance = np.diag(np.square(unit * np.where(carried[:, None], _DRIFT, _SIZES)).ravel())
    terms = np.flatnonzero(carried.repeat(TERMS))
    covariance[np.ix_(terms, terms)] += known[
        (key[carried, None] == known.key).nonzero()[1]
    ].covariance
    column = (TERMS * series[:, None] + np.arange(TERMS)).ravel()
    matrix = csr_array((values.ravel(), (rows.repeat(TERMS), column)), (len(departures), mean.size))
    return Correction(matrix, Coefficients(key, mean, covariance)), uncorrected


def _predictors(table: Observations, background: State) -> tuple[Index, Floats]:
    """The rows that have any, and their values (row, term)."""
    every, values = [np.zeros(0, np.int64)], [np.zeros((0, TERMS))]
    space = background.grid, background.channels, str(background.values.device)
    for instrument, rows, part in instruments.shares(table):
        if type(instrument).bias_predictors is Instrument.bias_predictors:
            continue
        sampler = Sampler(
            channels_of(instrument.fields, background.channels), part.lat, part.lon, *space
        )
        given = torch.as_tensor(instrument.bias_predictors(part, sampler.columns(background))).cpu()
        if given.ndim != 2 or len(given) != len(rows) or len(given.T) >= TERMS:
            raise InputError(f"{instrument.type.name}: bias predictors must be (row, up to 7)")
        values.append(np.eye(1, TERMS).repeat(len(rows), 0))
        values[-1][:, 1 : 1 + len(given.T)] = given.nan_to_num(0, 0, 0).numpy()
        every.append(rows)
    return np.concatenate(every), np.concatenate(values)


def _has_jumped(departure: Floats, error: float) -> bool:
    centre = np.median(departure)
    return bool(abs(centre) > max(_JUMP * error, np.median(np.abs(departure - centre))))


def _fitted(predictors: Floats, departure: Floats, error: float) -> Floats:
    """A ridge regression with Cauchy's weights, which cloud and gross errors hardly move."""
    coefficients = np.eye(TERMS)[0] * np.median(departure)
    ridge = np.diag((error * _SIZES) ** -2)
    for _ in range(4):
        residual = departure - predictors @ coefficients
        scale = max(np.median(np.abs(residual)) / 0.6745, error)
        weighted = (
            predictors.T * min(_INDEPENDENT / len(residual), 1) / (scale**2 + residual**2 / 4)
        )
        coefficients = np.linalg.solve(weighted @ predictors + ridge, weighted @ departure)
    return np.asarray(coefficients)
