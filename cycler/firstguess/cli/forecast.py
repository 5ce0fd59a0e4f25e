"""`firstguess forecast`."""

from __future__ import annotations

from pathlib import Path

import click


@click.command()
@click.argument("cycle_dir", type=Path)
@click.option("--hours", required=True, type=int, help="The length of the forecast.")
@click.option(
    "--every",
    type=click.IntRange(min=1),
    metavar="HOURS",
    help="Between the times that are written.  [default: the model's step]",
)
@click.option("--out", type=Path, default="forecast.grib2", show_default=True, help="A GRIB file.")
@click.option("--model", metavar="M", help="Any forecast model.  [default: the run's]")
@click.option("--weights", metavar="PATH", help="That model's weights.")
@click.option(
    "--fill",
    multiple=True,
    type=Path,
    help="Files, a folder, a glob or a template, with fields that the analysis lacks.",
)
@click.option("--device", help="In place of the run's: cpu, cuda or cuda:N.")
def command(
    cycle_dir: Path,
    hours: int,
    every: int | None,
    out: Path,
    fill: tuple[Path, ...],
    **keys: str | None,
) -> None:
    """Run a forecast model from one of a run's analyses."""
    from firstguess.operate.outlook import forecast_to_file

    overrides = {key: value for key, value in keys.items() if value}
    forecast_to_file(cycle_dir, hours, every, out, overrides, [path.absolute() for path in fill])
