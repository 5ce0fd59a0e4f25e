"""How fast a run learns its errors, and from which cycles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.effects import Effects, Evidence, Factor, multipliers, steps
from firstguess.covariance.localised import Localised
from firstguess.covariance.statistics import Statistics, background_factors
from firstguess_obsproc.grid import Floats

_ROUNDS = (6, 2, 2)  # of learning in a run's first cycles; later ones have one
_COLD_ROUNDS = 3
_MOMENTUM = 0.5  # between the rounds of one cycle, for weak modes converge slowly
_SLOWEST = 0.35  # share of a full step that a long run takes in each cycle
_MEMORY = 8.0  # cycles
_FASTEST = 2.0  # the most that one cycle multiplies or divides a settled variance by
_HALF_TRUSTED = 50  # stations
_ODDS_LIMIT, _ODDS_STIFFNESS = 2.5, 30.0
_DECODED_RANGE = (0.01, 25.0)


@dataclass(frozen=True)
class Findings:
    """Sums of squares of one solve's whitened solution, real and simulated."""

    static: Evidence
    report_factors: Sequence[Factor]
    reports: Evidence
    localised: Mapping[Localised, tuple[float, float]]


class Learner:
    """The statistics, as the rounds of one cycle change them."""

    def __init__(self, statistics: Statistics, background: BackgroundErrors, stations: int) -> None:
        """`stations` counts those that the cycle can learn from."""
        self.statistics, self._background, self._age = statistics, background, statistics.cycles
        self.trust = stations**2 / (stations**2 + _HALF_TRUSTED**2)
        young = round(self._age) < len(_ROUNDS) and self.trust > 0.5
        self.rounds = _ROUNDS[round(self._age)] if young else 1
        if young and background.cold:
            self.rounds = _COLD_ROUNDS
        self._first, self._last = statistics, dict[str, Effects]()

    @property
    def lasting(self) -> Statistics:
        """For the next cycle. A cold start's errors say nothing of a forecast's."""
        if self._background.cold:
            return replace(self._first, reports=self.statistics.reports)
        return self.statistics

    def learn(self, findings: Findings) -> None:
        old, background = self.statistics, self._background
        share = background.added_share(old)
        real, simulated = findings.static.real, findings.static.simulated
        rate = max((1 + self._age) ** -0.4, _SLOWEST)

        effects, odds = old.background, old.ensemble_odds
        if background.size is None:
            factors = background_factors(background.basis.modes)
            evidence = Evidence(share * real, share * simulated)
            effects = self._stepped("background", factors, effects, evidence, rate)
        ensemble = background.members and findings.localised.get(background.members)
        if ensemble and background.static_share is None:
            likeness = (((1 - share) * x).sum() for x in (real, simulated))
            pairs = self.trust * np.array([ensemble, tuple(likeness)]) + _ODDS_STIFFNESS
            ours, theirs = np.log(pairs[:, 0] / pairs[:, 1]).clip(-0.5, 0.5)
            odds = float(np.clip(odds + 2 * rate * (ours - theirs), -_ODDS_LIMIT, _ODDS_LIMIT))
        decoded = old.decoded
        if background.decoded and background.size is None:
            ours, theirs = (
                self.trust * np.array(findings.localised[background.decoded]) + _ODDS_STIFFNESS
            )
            decoded *= float(np.clip(ours / theirs, 0.6, 1.6)) ** (2 * rate)
        reports = self._stepped(
            "reports", findings.report_factors, old.reports, findings.reports, rate
        )
        self.statistics = replace(
            old,
            background=effects,
            reports=reports,
            ensemble_odds=odds,
            decoded=float(np.clip(decoded, *_DECODED_RANGE)),
            cycles=self._age + self.trust,
        )

    def _stepped(
        self,
        name: str,
        factors: Sequence[Factor],
        effects: Effects,
        evidence: Evidence,
        rate: float,
    ) -> dict[str, Floats]:
        last = self._last.get(name, {})
        prior = getattr(self._background.prior, name)
        strayed = {k: effects.get(k, 0) - prior.get(k, 0) for k in {*effects, *prior}}
        found = steps(factors, strayed, evidence, self.trust, min(1 + self._age, _MEMORY))
        self._last[name] = {
            k: rate * step + _MOMENTUM * last.get(k, 0) for k, step in found.items()
        }
        share = 1.0
        if self._first.settled:
            change = multipliers(factors, self._last[name])
            largest = np.log(max(change.max(), 1 / change.min(), _FASTEST))
            share = float(np.log(_FASTEST) / largest)

        return {k: effects.get(k, 0) + share * step for k, step in self._last[name].items()}
