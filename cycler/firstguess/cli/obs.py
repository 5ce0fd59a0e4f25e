"""firstguess obs"""

from __future__ import annotations

from pathlib import Path

import click

from firstguess_obsproc.errors import InputError


@click.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path, readable=False))
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path, readable=False),
    metavar="TABLE",
    help="The table to write, ending in .csv or .parquet.",
)
def command(files: tuple[Path, ...], out: Path) -> None:
    """Decode observations into a table.

    FILES are prepbufr, WMO BUFR, GRIB, CSV or Parquet, plain, gzipped or in a tar. The table has
    one row for each value, in SI units, before quality control.
    """
    from firstguess_obsproc.readers import Decoded, read_observations
    from firstguess_obsproc.writers.table import check_destination, write_table

    check_destination(out)
    if out.exists() and any(file.exists() and file.samefile(out) for file in files):
        raise InputError(f"{out}: is also an input; give --out another name")
    decoded = Decoded.concatenate([read_observations(file) for file in files])
    write_table(out, decoded.observations)
    for outcome, counts in decoded.messages.as_dict().items():
        for what, number in counts.items():
            click.echo(f"{outcome:8}{number:>10,}  {what}")
    click.echo(f"{'wrote':8}{len(decoded.observations):>10,}  values to {out}")
