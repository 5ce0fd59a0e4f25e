"""`firstguess reanalyse`."""

from __future__ import annotations

from pathlib import Path

import click

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("run_dirs", nargs=-1, required=True, type=_PATH, metavar="RUN_DIR...")
@click.option("--out", required=True, type=_PATH, metavar="STORE.zarr", help="Made, or added to.")
@click.option("--start", metavar="T", help="The first time.  [default: the first cycle's]")
@click.option("--end", metavar="T", help="The last time.  [default: the last cycle's]")
@click.option(
    "--lag",
    type=click.IntRange(0, 120),
    default=24,
    show_default=True,
    metavar="HOURS",
    help="Of later observations, at least. 0 just gathers the analyses.",
)
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    default=1,
    show_default=True,
    metavar="N",
    help="Processes that smooth windows, unless --set cluster=ADDRESS names a Dask scheduler.",
)
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Such as device.")
def command(
    run_dirs: tuple[Path, ...],
    out: Path,
    start: str | None,
    end: str | None,
    lag: int,
    workers: int,
    assignments: tuple[str, ...],
) -> None:
    """Smooth finished runs with their later observations, and write them as one Zarr store."""
    from firstguess.config.loading import parse_assignments
    from firstguess.config.run import as_time
    from firstguess.operate.reanalysis import reanalyse

    first, last = (None if time is None else as_time(time) for time in (start, end))
    reanalyse(run_dirs, out, first, last, lag, parse_assignments(assignments), workers)
