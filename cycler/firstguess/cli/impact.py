"""`firstguess impact`."""

from __future__ import annotations

from pathlib import Path

import click


@click.command()
@click.argument("directory", metavar="RUN_DIR", type=Path)
@click.option(
    "--out", required=True, type=Path, metavar="TABLE.parquet", help="The table to write."
)
@click.option(
    "--hours",
    type=click.IntRange(1, 120),
    help="The forecast's length.  [default: 24, or the most that a short run allows]",
)
@click.option("--start", metavar="T", help="The first cycle.  [default: the run's second]")
@click.option(
    "--end", metavar="T", help="The last cycle.  [default: the last that can be verified]"
)
@click.option(
    "--truth",
    multiple=True,
    type=Path,
    metavar="PATH",
    help="Fields to verify against, such as ERA5.  [default: the run's own analyses]",
)
@click.option("--stations", type=Path, metavar="FILE", help="Stations to sum as one network.")
def command(
    directory: Path,
    out: Path,
    hours: int | None,
    start: str | None,
    end: str | None,
    truth: tuple[Path, ...],
    stations: Path | None,
) -> None:
    """Find how much each observation changed the error of a later forecast.

    Each cycle is analysed again, so this takes longer than those cycles did.
    """
    from firstguess.config.run import as_time
    from firstguess.operate.impact import write_impacts
    from firstguess.verify import tables

    first, last = (None if time is None else as_time(time) for time in (start, end))
    impacts = write_impacts(directory, out, hours, (first, last), truth, stations)
    for axis in ("network", "variable"):
        click.echo(f"{tables.impacts(impacts, axis)}\n")
    click.echo(tables.impact_note(impacts))
    click.echo(f"Wrote {out}. `firstguess report` now maps the impacts, and sums them by place.")
