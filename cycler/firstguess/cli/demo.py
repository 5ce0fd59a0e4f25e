"""`firstguess demo`."""

from __future__ import annotations

from pathlib import Path

import click


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="demo",
    show_default=True,
    metavar="DIR",
    help="The run directory. An earlier demo in it is replaced.",
)
@click.pass_context
def command(context: click.Context, out: Path) -> None:
    """Cycle two days of simulated weather, with no downloads."""
    click.echo("This weather is simulated, and so are the stations and satellites that report it.")

    from firstguess.cli.run import command as run
    from firstguess.core.truth import load_truth
    from firstguess.demo.case import score_table, write_case
    from firstguess.store.layout import name_of
    from firstguess.store.reading import list_cycles

    truth = load_truth()
    config = write_case(out, truth)
    click.echo(f"Wrote its input files to {config.parent}. Now running: firstguess run {config}")
    redo_from = name_of(truth[0].time) if list_cycles(out) else None
    context.invoke(run, config=str(config), redo_from=redo_from)
    click.echo("\nRoot mean square errors against the simulated truth, background > analysis:")
    for line in score_table(out, truth):
        click.echo(line)
    click.echo(f"\nThe analyses are {out}/*/analysis.grib2. The plots are in {out}/report.html")
