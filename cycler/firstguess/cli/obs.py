"""`firstguess obs`."""

from __future__ import annotations

import logging
from pathlib import Path

import click

from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)


@click.command()
@click.argument("files", nargs=-1, required=True, type=Path)
@click.option(
    "--out",
    required=True,
    type=Path,
    metavar="TABLE",
    help="The table to write, ending in .csv or .parquet.",
)
@click.option(
    "--columns",
    multiple=True,
    metavar="HEADING=MEANING",
    help="What a table's heading means, such as 'Temp=t (C)' or 'Notes=skip'. May be repeated.",
)
def command(files: tuple[Path, ...], out: Path, columns: tuple[str, ...]) -> None:
    """Decode observations into a table.

    FILES are prepbufr, WMO BUFR, GRIB, CSV, Parquet or a public archive's files (GHCNh, ISD,
    IGRA 2, NNJA-AI and others), plain, gzipped or in a tar or zip. The table has one row for each
    value, in SI units, before quality control.
    """
    from firstguess_obsproc.readers import Decoded, read_observations
    from firstguess_obsproc.readers.tabular.headings import key, parse_columns, split
    from firstguess_obsproc.writers.table import check_destination, write_table

    check_destination(out)
    if out.exists() and any(file.exists() and file.samefile(out) for file in files):
        raise InputError(f"{out}: is also an input; give --out another name")
    meanings = parse_columns(columns)
    decoded = Decoded.concatenate([read_observations(file, None, meanings) for file in files])
    write_table(out, decoded.observations)
    for heading, meaning in decoded.columns:
        log.info("column %r = %s", heading[:60], meaning)
    known = {name for heading, _ in decoded.columns for name in (key(heading), split(heading)[0])}
    absent = [f"no table has a column {name!r}" for name in meanings if key(name) not in known]
    for warning in (*decoded.warnings, *absent):
        log.warning("%s", warning)
    for outcome, counts in decoded.messages.as_dict().items():
        for what, number in counts.items():
            click.echo(f"{outcome:8}{number:>10,}  {what}")
    click.echo(f"{'wrote':8}{len(decoded.observations):>10,}  values to {out}")
