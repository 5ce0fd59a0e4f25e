"""`firstguess run`."""

from __future__ import annotations

from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from firstguess.cli._process import tune_for_cycles
from firstguess.core.progress import Task

if TYPE_CHECKING:
    from firstguess.config.run import Config

_LISTS = ("--obs", "--first-guess")


class ListingCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Let `--obs a b` mean `--obs a --obs b`, because that is what a shell makes of a glob."""
        repeated, option = list[str](), ""
        for arg in args:
            if arg.startswith("-"):
                option = arg.partition("=")[0]
            elif option in _LISTS and repeated[-1] != option:
                repeated.append(option)
            repeated.append(arg)
        return super().parse_args(ctx, repeated)


@click.command(cls=ListingCommand)
@click.argument("config", required=False)
@click.option("--obs", multiple=True, metavar="PATH...", help="Files, folders, globs, templates.")
@click.option("--columns", multiple=True, metavar="H=M", help="What a heading means: 'Temp=t (C)'.")
@click.option("--start", metavar="T", help="The first analysis time, such as 1989010106 (UTC).")
@click.option("--end", metavar="T", help="The last analysis time.  [default: now]")
@click.option("--first-guess", multiple=True, metavar="FILE", help="Fields valid at the start.")
@click.option("--cold-start", metavar="FILE", help="Fields of any date, as a rough guess.")
@click.option("--method", metavar="M", help="The analysis method, such as ensf or letkf.")
@click.option("--model", metavar="M", help="The forecast model, such as bundled or persistence.")
@click.option("--withhold", metavar="FILE", help="Stations to score and never use, one a line.")
@click.option("--seed", metavar="N", help="Fixes every random number.")
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set any other key.")
@click.option("--out", metavar="DIR", help="The run directory.  [default: out]")
@click.option("--redo-from", metavar="T", help="Replace this cycle and remove all later ones.")
@click.option(
    "--streams",
    type=click.IntRange(1, 99),
    metavar="N",
    help="Split a replay into N overlapping runs in DIR, side by side, for `reanalyse` to join.",
)
@click.option(
    "--overlap",
    type=click.IntRange(0, 365),
    default=10,
    show_default=True,
    metavar="DAYS",
    help="How long each stream spins up beside the one before it.",
)
def command(
    config: str | None,
    assignments: tuple[str, ...],
    redo_from: str | None,
    streams: int | None,
    overlap: int,
    **flags: Any,
) -> None:
    """Make every cycle that is due and not yet done.

    CONFIG is a YAML file or a preset's name, and comes before --obs. Flags override it.
    """
    tune_for_cycles()
    from firstguess.config.run import as_time
    from firstguess.core.errors import RunError
    from firstguess.operate.runner import open_runner
    from firstguess.operate.schedule import stop_on_signals
    from firstguess.operate.streams import run_streams

    settings = read_settings(config, assignments, flags)
    if streams:
        if redo_from:
            raise click.UsageError("--redo-from takes one run: give a stream's folder as --out")
        run_streams(settings, streams, timedelta(days=overlap))
        return
    redo = None if redo_from is None else as_time(redo_from)
    with (
        open_runner(settings) as runner,
        stop_on_signals(runner),
        Task("starting", logged=False) as cycles,
    ):
        runner.progress = partial(_show, cycles)
        runner.catch_up(redo)
    if runner.stopping and not runner.finished:
        raise RunError("stopped by a signal; run the same command, without --redo-from, to go on")


def read_settings(
    config: str | None, assignments: tuple[str, ...], flags: dict[str, Any]
) -> Config:
    from firstguess.config.loading import load_settings, parse_assignments
    from firstguess.config.run import Config

    overrides = {key: value for key, value in flags.items() if value not in (None, ())}
    if overrides.keys() & {"first_guess", "cold_start"}:  # Either flag replaces the file's guess.
        overrides = {"first_guess": (), "cold_start": None} | overrides
    return load_settings(Config, config, parse_assignments(assignments) | overrides)


def _show(task: Task, made: int, due: int, work: str) -> None:
    task.n, task.total = made, due
    task.set_description_str(work)
