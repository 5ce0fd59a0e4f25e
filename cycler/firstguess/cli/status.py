"""`firstguess status`."""

import json
from pathlib import Path

import click


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(directory: Path, as_json: bool) -> None:
    """Say how a run is doing.

    Exits with 0 if all is well, 1 if something needs attention, and 2 if DIR is not a run.
    """
    from firstguess.config.timetable import utc_now
    from firstguess.operate.status import as_text, run_status

    status = run_status(directory, utc_now())
    click.echo(json.dumps(status, indent=1) if as_json else as_text(status))
    click.get_current_context().exit(0 if status["ok"] else 1)
