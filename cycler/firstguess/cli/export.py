"""`firstguess export`."""

from __future__ import annotations

from pathlib import Path

import click

_TARGETS = ("ai-models", "anemoi", "fengwu", "pangu", "fourcastnet", "wps", "netcdf")


@click.command()
@click.argument("cycle_dir", type=Path)
@click.option(
    "--for",
    "target",
    required=True,
    type=click.Choice(_TARGETS, case_sensitive=False),
    help="The program that will read it.",
)
@click.option("--out", required=True, type=Path, help="A file; for fengwu and pangu, a folder.")
@click.option("--member", type=int, help="One member, counted from 0, in place of the mean.")
@click.option(
    "--fill",
    multiple=True,
    type=Path,
    help="GRIB, NetCDF or Zarr with the fields that the analysis lacks. May be repeated.",
)
@click.option("--grid", help="Degrees, or a reduced Gaussian grid such as N320 or O96.")
def command(
    cycle_dir: Path,
    target: str,
    out: Path,
    member: int | None,
    fill: tuple[Path, ...],
    grid: str | None,
) -> None:
    """Write an analysis as the input of another model."""
    from firstguess.export import export

    export(cycle_dir, target, out, member=member, fill=fill, grid=grid)
