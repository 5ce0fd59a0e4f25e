"""One self-contained page that says whether to trust a run's analyses."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

import firstguess
from firstguess.config.timetable import utc_now
from firstguess.store.reading import open_cycles
from firstguess.verify import charts, labels, tables
from firstguess.verify.comparison import Difference, compare_runs
from firstguess.verify.history import DAYS, History, open_runs, shared_times
from firstguess.verify.impacts import read_impacts
from firstguess.verify.intervals import CONFIDENCE
from firstguess.verify.maps import cycle_maps, land_map
from firstguess.verify.places import Scope
from firstguess.verify.sums import GROSS, GROUPS
from firstguess.verify.suspects import FEWEST_CYCLES, MAX_SUSPECTS, PERIOD, find_suspects
from firstguess.verify.truth import Truth, score_runs
from firstguess.verify.verdict import Verdict, judge
from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive

_PAGE = Path(__file__).parent / "page"
_SCRIPTS = ("scales.js", "charts.js", "maps.js", "controls.js")
_EVERYWHERE = Scope()
_MAP_BYTES = 11_000_000  # for all the runs; each run's charts and tables take about 1 MB more


@dataclass(frozen=True)
class Conclusions:
    verdicts: dict[str, Verdict]  # by the runs' names
    differences: list[Difference]


def write_report(
    run_dirs: Sequence[Path],
    out: Path,
    truth: Sequence[Path] = (),
    days: int = DAYS,
    scope: Scope = _EVERYWHERE,
) -> Conclusions:
    """Write the page, whole or not at all. Several runs are compared at the `scope`."""
    runs = open_runs(run_dirs, days)
    if out.is_dir() or not out.parent.is_dir():
        cause = "is a folder" if out.is_dir() else f"there is no folder {out.parent}"
        raise InputError(f"{out}: {cause}; give --out a file's name, such as page.html")
    truths = score_runs(runs, open_archive(truth)) if truth else [Truth() for _ in runs]
    return _write(runs, truths, scope, out)


def rewrite_report(directory: Path, out: Path) -> None:
    """For the run's own writer, which also clears out the digests that are no longer needed."""
    (run,) = open_runs([directory])
    _write([run], [Truth()], _EVERYWHERE, out)
    run.cache.prune()


def _write(
    runs: Sequence[History], truths: Sequence[Truth], scope: Scope, out: Path
) -> Conclusions:
    differences = compare_runs(runs, scope)
    impacts = [read_impacts(run.directory) for run in runs]
    suspects = [find_suspects(run) for run in runs]
    verdicts = {
        run.name: judge(open_cycles(run.directory), utc_now(), truth)
        for run, truth in zip(runs, truths, strict=True)
    }
    drawn = charts.all_charts(runs, truths)
    data = {"charts": drawn, "land": land_map(), "platforms": labels.PLATFORMS}
    data["differences"] = [difference.map() for difference in differences]
    data["runs"] = [
        {
            "name": run.name,
            "maps": cycle_maps(run, _MAP_BYTES // len(runs)),
            "gaps": charts.gaps(run),
            "impacts": impact and impact.box_maps(),
        }
        for run, impact in zip(runs, impacts, strict=True)
    ]
    script = "\n".join((_PAGE / name).read_text("utf-8") for name in _SCRIPTS)
    page = _template().render(
        runs=runs,
        truths=truths,
        verdicts=verdicts,
        suspects=suspects,
        differences=differences,
        scope=scope,
        impacts=impacts,
        mismatches=_mismatches(runs),
        days_averaged=charts.days_averaged(runs),
        choices=_choices(drawn, truths),
        data=data,
        style=(_PAGE / "report.css").read_text("utf-8"),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )
    with replacing(out) as partial:
        partial.write_text(page, "utf-8", errors="replace")  # A path may hold any bytes.
    return Conclusions(verdicts, differences)


def _choices(drawn: list[charts.Json], truths: Sequence[Truth]) -> dict[str, dict[Any, str]]:
    """For each control, the values that some chart is shown for, and their names."""
    names: dict[str, dict[Any, str]] = {
        "quantity": {number: label.name for number, label in enumerate(labels.QUANTITIES)},
        "group": dict(enumerate(GROUPS)),
        "channel": {
            name: name.replace("_", " ") for c in drawn if (name := c["when"].get("channel"))
        },
        "scored": {c.name: labels.field_label(c).name for truth in truths for c in truth},
    }
    shown = {pair for chart in drawn for pair in chart["when"].items()}
    return {
        control: {value: name for value, name in options.items() if (control, value) in shown}
        for control, options in names.items()
    }


def _mismatches(runs: Sequence[History]) -> list[str]:
    """Why the runs' own figures, which are not paired, may not be compared."""
    if not shared_times(runs):
        return ["The runs share no cycle after their spin-up, so each is scored on its own."]
    causes = []
    if len({run.record.get("digests", {}).get("withhold") for run in runs}) > 1:
        causes.append("withheld different lists of stations")
    counts = [run.sums["fates"][run.scored].sum((1, 2)).tolist() for run in runs]
    if any(count != counts[0] for count in counts):
        causes.append("did not read the same observations")
    caveat = "Only this table and the Comparison allow for that."
    return [f"The runs {cause}. {caveat}" for cause in causes]


def _base64(content: bytes | str) -> str:
    return base64.b64encode(content.encode() if isinstance(content, str) else content).decode()


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_PAGE),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = _base64
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals.update(tables=tables, labels=labels, version=firstguess.__version__)
    environment.globals.update(CONFIDENCE=CONFIDENCE, GROSS=GROSS, PERIOD=PERIOD)
    environment.globals.update(FEWEST_CYCLES=FEWEST_CYCLES, MAX_SUSPECTS=MAX_SUSPECTS)
    return environment.get_template("template.html")
