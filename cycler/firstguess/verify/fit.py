"""Whether recent analyses fit the observations as they should. The limits are rules of thumb."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from firstguess.verify.columns import Columns
from firstguess.verify.findings import Finding, Severity
from firstguess.verify.labels import QUANTITIES
from firstguess.verify.sums import GROUPS, USED, WITHHELD, sort_rows, tally
from firstguess_obsproc.grid import Floats

COLUMNS = ("lat", "lon", "omb", "oma", "spread", "expected")
FEWEST = 30  # values of a quantity, before it is judged

# Values that lie close together, like a sounding's, share their errors. So sampling noise is
# measured between boxes.
_BOX_DEGREES = 3
_BOXES = (180 // _BOX_DEGREES, 360 // _BOX_DEGREES)
_FEWEST_BOXES = 4
_CONFIDENCE = 0.999  # High, because some fifty figures are judged in every cycle.
_COVERAGE_BOXES = (12, 24)  # of equal area, 1,300 km across at the equator


@dataclass(frozen=True)
class Check:
    """A figure for each quantity, which should stay low."""

    caution: float
    bad: float
    failed: str  # what is said when it is over a limit
    passed: str = ""
    form: str = "{:.2f} times"
    level: Severity = Severity.CAUTION  # between the two limits

    def __call__(self, figures: Floats, least: Floats, names: Sequence[str]) -> Iterator[Finding]:
        """`least` is each figure's lower confidence limit."""
        over = sorted(np.flatnonzero(least > self.caution).tolist(), key=lambda n: -figures[n])
        if over:
            worst = ", ".join(f"{names[n]} {self.form.format(figures[n])}" for n in over[:3])
            more = f", and {len(over) - 3} more" if over[3:] else ""
            level = Severity.BAD if figures[over[0]] > self.bad else self.level
            yield Finding(level, f"{self.failed}: {worst}{more}")
        elif self.passed and not np.isnan(least).all():
            doubt = ", as far as the sample can tell" if (figures > self.caution).any() else ""
            yield Finding(Severity.GOOD, self.passed + doubt)


_GAIN = Check(
    1.02,
    1.25,
    "at withheld stations the analysis is worse than the background",
    "at withheld stations the analysis is no worse than the background, to within 2%",
)
_DISTANCE = Check(
    2.5,
    5,
    "the analysis misses withheld stations by far more than their own error",
    "the analysis is within 2.5 observation errors of the withheld stations",
    "{:.1f} times",
)
_GROSS = Check(0.05, 0.25, "many withheld values are too far off to be scored", form="{:.0%}")
_FIT = Check(1.02, 1.25, "the analysis moved away from the observations that it used")
_OVERCONFIDENT = Check(
    1.5,
    2,
    "the filter is overconfident, for O−B is larger than it expects",
    "O−B is no more than 1.5 times the size that the filter expects",
    "{:.1f} times",
)
_UNDERCONFIDENT = Check(
    2,
    np.inf,
    "the filter expects a far larger O−B than it finds",
    form="{:.1f} times",
    level=Severity.NOTE,
)
_REJECTED = Check(
    0.1,
    0.25,
    "many observations fail the departure checks",
    "the departure checks reject under 10% of each quantity",
    "{:.0%}",
)
REFERENCE = Check(
    1.02,
    1.25,
    "against the reference the analysis is worse than the background",
    "against the reference the analysis is no worse than the background, to within 2%",
)


def fit_findings(tables: Sequence[Columns], withholds: bool) -> Iterator[Finding]:
    """`tables` are the recent cycles' feedback, with `COLUMNS`."""
    sums = _box_sums(tables)
    names = [quantity.name for quantity in QUANTITIES]

    def ratio(group: int, above: str, below: str) -> tuple[Floats, Floats, list[str]]:
        """Of two counts, or of two root mean squares."""
        is_share = below == "checked"
        counts = sums["checked" if is_share else "scored"][group]
        figures = _ratio(sums[above][group], sums[below][group], counts) ** (1 if is_share else 0.5)
        return figures[0], figures[1], names

    gain = ratio(WITHHELD, "oma", "omb")
    if np.isnan(gain[1]).all():
        cause = "too few withheld stations reported" if withholds else "no stations are withheld"
        yield Finding(Severity.NOTE, f"{cause}, so no independent observation checks the analysis")
    yield from _GAIN(*gain)
    yield from _DISTANCE(*ratio(WITHHELD, "oma", "error"))
    yield from _GROSS(*ratio(WITHHELD, "outliers", "checked"))
    yield from _FIT(*ratio(USED, "oma", "omb"))
    yield from _OVERCONFIDENT(*ratio(USED, "omb", "expected"))
    yield from _UNDERCONFIDENT(*ratio(USED, "expected", "omb"))
    yield from _REJECTED(*ratio(USED, "outliers", "checked"))


def coverage_finding(table: Columns) -> Finding:
    withheld, scored, _ = sort_rows(table)
    lat, lon = (table[name][scored & ~withheld] for name in ("lat", "lon"))
    limits = [(-1, 1), (0, 360)]
    counts = np.histogram2d(np.sin(np.radians(lat)), lon % 360, _COVERAGE_BOXES, limits)[0]
    coverage = np.mean(counts > 0)
    share = f"{int(100 * coverage)}%" if coverage >= 0.01 else "under 1%"
    level = Severity.GOOD if coverage >= 0.5 else Severity.NOTE
    return Finding(level, f"the latest cycle has observations in {share} of 1,300 km boxes")


def _box_sums(tables: Sequence[Columns]) -> dict[str, Floats]:
    """Counts and sums of squares (group, quantity, box)."""
    table = {name: np.concatenate([cycle[name] for cycle in tables]) for name in tables[0]}
    withheld, scored, outlier = sort_rows(table)
    rows = scored | outlier
    shape = (len(GROUPS), len(QUANTITIES), *_BOXES)
    angles = (table["lat"][rows] + 90, table["lon"][rows] % 360)
    place = ((angle // _BOX_DEGREES).astype(int) for angle in angles)
    indices = [withheld[rows], table["quantity"][rows], *place]
    terms = {
        name: np.where(scored, table[name].astype(float) ** 2, 0)
        for name in ("omb", "oma", "spread", "expected")
    }
    terms |= {"error": terms["expected"] - terms.pop("spread")}
    terms |= {"scored": scored, "outliers": outlier, "checked": rows}
    sums = tally(shape, indices, [term[rows] for term in terms.values()])
    return {name: sums[..., n].reshape(*shape[:2], -1) for n, name in enumerate(terms)}


def _ratio(numerator: Floats, denominator: Floats, counts: Floats) -> Floats:
    """The ratio of two totals, and its lower confidence limit: (2, quantity) from (quantity, box).

    This is the ratio estimator of a cluster sample (Cochran 1977), with limits on its logarithm.
    """
    boxes = np.count_nonzero(counts, axis=1)
    enough = (counts.sum(1) >= FEWEST) & (boxes >= _FEWEST_BOXES)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(enough, numerator.sum(1) / denominator.sum(1), np.nan)
        scatter = np.square(numerator - ratio[:, None] * denominator).sum(1) * boxes / (boxes - 1)
        noise = np.sqrt(scatter) / numerator.sum(1)  # relative
        least = ratio * np.exp(-stdtrit(boxes - 1, _CONFIDENCE) * noise)
    return np.array([ratio, np.where(ratio == 0, 0, least)])
