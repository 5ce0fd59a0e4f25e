"""`firstguess report`."""

from __future__ import annotations

from pathlib import Path

import click

region_option = click.option(
    "--region",
    metavar="S,N,W,E",
    help="Score only within these edges, as in 35N,70N,10W,40E; or north, tropics or south.",
)
stations_option = click.option(
    "--stations", type=Path, metavar="FILE", help="Score only at these stations, one a line."
)


@click.command()
@click.argument("directories", metavar="DIR...", nargs=-1, required=True, type=Path)
@click.option(
    "--truth",
    multiple=True,
    type=Path,
    metavar="PATH",
    help="Reference fields, such as ERA5: a file, a Zarr store or a folder. May be repeated.",
)
@click.option(
    "--out",
    type=Path,
    metavar="FILE",
    help="The page.  [default: DIR/report.html, or comparison.html for several runs]",
)
@click.option(
    "--days",
    type=click.IntRange(1),
    metavar="N",
    help="Cover the last N days of each run.  [default: a year]",
)
@region_option
@stations_option
def command(
    directories: tuple[Path, ...],
    truth: tuple[Path, ...],
    out: Path | None,
    days: int | None,
    region: str | None,
    stations: Path | None,
) -> None:
    """Write a page that shows whether to trust a run.

    Further runs are compared with the first, at the observations that they share with it.
    """
    from firstguess.verify import tables
    from firstguess.verify.history import DAYS
    from firstguess.verify.places import Scope
    from firstguess.verify.refresh import REPORT
    from firstguess.verify.report import write_report

    out = out or (Path("comparison.html") if directories[1:] else directories[0] / REPORT)
    scope = Scope.of(region, stations)
    conclusions = write_report(directories, out, truth, days or DAYS, scope)
    for name, verdict in conclusions.verdicts.items():
        click.echo(f"{name}: {verdict.headline}")
        for finding in verdict.findings:
            if finding.level:
                click.echo(f"  {finding.sentence}")
    if len(conclusions.verdicts) > 1:
        click.echo(f"At the observations that they share {scope.words or 'anywhere'}:")
        for sentence in tables.winners(conclusions.differences):
            click.echo(f"  {sentence}")
    click.echo(f"Wrote {out}")
