"""`firstguess verify`."""

from __future__ import annotations

import json
from math import isnan
from pathlib import Path

import click

from firstguess.cli import run
from firstguess.cli.report import region_option, stations_option


@click.command(cls=run.ListingCommand)
@click.argument("forecasts", metavar="FORECAST...", nargs=-1, required=True, type=Path)
@click.option(
    "--obs",
    multiple=True,
    required=True,
    metavar="PATH...",
    help="Files, folders, globs, templates.",
)
@click.option("--columns", multiple=True, metavar="H=M", help="What a heading means: 'Temp=t (C)'.")
@click.option("--start", metavar="T", help="When the forecast starts, if its files do not say.")
@region_option
@stations_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, in SI units.")
def command(
    forecasts: tuple[Path, ...],
    start: str | None,
    region: str | None,
    stations: Path | None,
    as_json: bool,
    **keys: tuple[str, ...],
) -> None:
    """Score forecasts against observations, beside persistence.

    Each FORECAST is a GRIB or NetCDF file, a Zarr store, a folder of those, or a run with
    forecast_hours. They come before --obs. Persistence needs the fields that a forecast began from:
    if its file has no lead 0, name that analysis too.
    """
    from firstguess.config.loading import load_settings
    from firstguess.config.run import Config, as_time
    from firstguess.operate.verification import verify
    from firstguess.store.layout import iso
    from firstguess.verify import labels, tables
    from firstguess.verify.places import Scope

    scope = Scope.of(region, stations)
    config = load_settings(Config, None, keys)
    result = verify(forecasts, config, scope, None if start is None else as_time(start))
    if as_json:
        scores = []
        for key, figures in result.scores.items():
            errors = {name: figures[name] for name in ("bias", "forecast", "persistence")}
            row = key._asdict() | {"level": key.level or None, "count": round(figures["count"])}
            scores.append(row | {name: None if isnan(x) else x for name, x in errors.items()})
        starts = list(map(iso, result.starts))
        summary = {"starts": starts, "gross": result.gross, "scores": scores}
        click.echo(json.dumps(summary, indent=1))
        return
    for by_level in (True, False):
        if (table := tables.forecasts(result.scores, by_level)).rows:
            click.echo(f"{table}\n")
    count, period = len(result.starts), labels.span(result.starts[0], result.starts[-1])
    click.echo(
        f"Root mean square errors of {labels.counted(count, 'forecast')} from {period},"
        f" at observations {scope.words or 'everywhere'}.\nPersistence is in brackets. "
        f"Left out: {labels.counted(result.gross, 'gross value')}."
    )
