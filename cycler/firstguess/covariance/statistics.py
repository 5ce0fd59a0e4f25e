"""The sizes and shapes of background errors, as sums of separable terms."""

from __future__ import annotations

from dataclasses import dataclass, field

PROFILE_HPA = (50, 150, 300, 500, 850, 1000)


@dataclass(frozen=True)
class Term:
    length_km: float  # the horizontal correlation is exp(-r² / 2 length²)
    depth: float = 1.0  # likewise in ln p, for a Matérn 5/2 correlation
    deviation: tuple[float, ...] | float = 1.0  # at PROFILE_HPA, or at every level


Terms = tuple[Term, ...]


@dataclass(frozen=True)
class Statistics:
    """Independent sources of error. Each variable's error is the sum of those that reach it."""

    # m/s in each wind component. Heights follow by geostrophy, temperatures by hydrostatics.
    rotational: Terms
    divergent: Terms  # m/s
    height: Terms  # m, with no wind; temperatures and surface pressures follow
    tropics: float  # rotational errors on the equator, as a share of those beyond 30 degrees
    # What is left in each variable, in its units; for q and tcwv, as a share of the value.
    residual: dict[str, Terms] = field(default_factory=dict)


def _residual(size: float, short_km: float) -> dict[str, Terms]:
    """Variables for which two horizontal scales are all that is known."""
    deviations = {"u10m": 1.0, "v10m": 1.0, "u100m": 1.0, "v100m": 1.0, "t2m": 1.5, "msl": 90.0}
    deviations |= {"q": 0.16, "r": 10.0, "tcwv": 0.07, "w": 0.08, "vo": 2e-5}
    return {
        variable: (Term(short_km, 0.2, size * deviation), Term(3 * short_km, 0.3, size * deviation))
        for variable, deviation in deviations.items()
    }


# A short forecast from a well-observed analysis.
FORECAST = Statistics(
    rotational=(
        Term(980, 1.0, (1.3, 1.5, 1.6, 1.3, 1.1, 1.0)),
        Term(570, 0.55, (1.4, 2.2, 3.6, 2.9, 1.9, 2.4)),
        Term(300, 0.25, (1.4, 2.0, 3.8, 2.8, 2.4, 1.9)),
    ),
    divergent=(Term(550, 0.2, (1.0, 1.6, 1.7, 1.3, 1.2, 1.3)),),
    height=(Term(1200, 0.9, (23, 19, 15, 11, 9, 8)),),
    tropics=0.55,
    residual=_residual(1.0, 250) | {"t": (Term(320, 0.18, (1.1, 1.2, 0.8, 0.8, 1.7, 2.0)),)},
)

# The difference between two unrelated days: the error of a cold start.
CLIMATE = Statistics(
    rotational=(
        Term(1500, 2.5, (7.0, 7.0, 8.0, 6.0, 4.0, 4.0)),
        Term(700, 1.4, (4.0, 9.0, 14.0, 10.0, 6.0, 5.5)),
        Term(450, 0.6, (2.0, 4.0, 6.0, 4.0, 3.5, 3.0)),
    ),
    divergent=(Term(700, 0.4, (1.5, 3.0, 2.5, 1.5, 2.0, 2.5)),),
    height=(Term(2500, 1.2, (90, 55, 40, 25, 18, 18)),),
    tropics=0.45,
    residual=_residual(2.0, 450) | {"t": (Term(700, 0.3, (2.0, 1.5, 1.2, 1.5, 3.0, 3.5)),)},
)
