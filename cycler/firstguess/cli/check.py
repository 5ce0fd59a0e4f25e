"""`firstguess check`."""

from __future__ import annotations

from typing import Any

import click

from firstguess.cli import run

_OPTIONS = [option for option in run.command.params if option.name not in ("streams", "overlap")]


@click.command(cls=run.ListingCommand, params=_OPTIONS)
def command(
    config: str | None, assignments: tuple[str, ...], redo_from: str | None, **flags: Any
) -> None:
    """Say what a run would find and what is wrong, without making a cycle.

    It takes the arguments of one `run`. Exits with 2 if the run would fail, and otherwise with 0.
    """
    from firstguess.config.run import as_time
    from firstguess.operate.preflight import preflight

    settings = run.read_settings(config, assignments, flags)
    errors = 0
    for finding in preflight(settings, None if redo_from is None else as_time(redo_from)):
        click.echo(f"{finding.level:8}{finding.topic:14}{' '.join(finding.text.splitlines())}")
        errors += finding.level == "error"
    if errors:
        click.echo(f"error: the run would fail; mend the {errors} marked as errors", err=True)
        click.get_current_context().exit(2)
