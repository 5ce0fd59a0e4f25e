"""`firstguess report`."""

from __future__ import annotations

from pathlib import Path

import click

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("directories", metavar="DIR...", nargs=-1, required=True, type=_PATH)
@click.option(
    "--truth",
    multiple=True,
    type=_PATH,
    metavar="PATH",
    help="Reference fields, such as ERA5: a file, a Zarr store or a folder. May be repeated.",
)
@click.option(
    "--out",
    type=_PATH,
    metavar="FILE",
    help="The page.  [default: DIR/report.html, or comparison.html for several runs]",
)
@click.option(
    "--days",
    type=click.IntRange(1),
    metavar="N",
    help="Cover the last N days of each run.  [default: a year]",
)
def command(
    directories: tuple[Path, ...], truth: tuple[Path, ...], out: Path | None, days: int | None
) -> None:
    """Write a page that shows whether to trust a run. Several runs are compared."""
    from firstguess.verify.history import DAYS
    from firstguess.verify.refresh import REPORT
    from firstguess.verify.report import write_report

    out = out or (Path("comparison.html") if directories[1:] else directories[0] / REPORT)
    for name, verdict in write_report(directories, out, truth, days or DAYS).items():
        click.echo(f"{name}: {verdict.headline}")
        for finding in verdict.findings:
            if finding.level:
                click.echo(f"  {finding.sentence}")
    click.echo(f"Wrote {out}")
