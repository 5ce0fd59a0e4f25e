"""`firstguess status`."""

import json
from pathlib import Path

import click


@click.command()
@click.argument("directory", metavar="DIR", type=Path)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--all-files", is_flag=True, help="Test every cycle for damage, not just the latest.")
@click.option(
    "--accept-outages",
    "accepts",
    is_flag=True,
    help="Take the feeds that are out as gone for good, from the next cycle on.",
)
def command(directory: Path, as_json: bool, all_files: bool, accepts: bool) -> None:
    """Say how a run is doing.

    Exits with 0 if all is well, 1 if something needs attention, and 2 if DIR is not a run.
    """
    from firstguess.config.timetable import utc_now
    from firstguess.operate.status import accept_outages, as_text, run_status

    if accepts:
        feeds = accept_outages(directory)
        click.echo(f"no longer expected at their usual size: {'; '.join(feeds) or 'none'}")
        return
    status = run_status(directory, utc_now(), all_files=all_files)
    click.echo(json.dumps(status, indent=1) if as_json else as_text(status))
    click.get_current_context().exit(0 if status["ok"] else 1)
