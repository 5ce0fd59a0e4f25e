"""The command line. Each public module here defines one click command, called `command`."""

from __future__ import annotations

import importlib
import logging
import pkgutil
import sys
import time
from functools import partial
from typing import Any

import click
from tqdm import tqdm

import firstguess
from firstguess.core.errors import describe
from firstguess_obsproc.errors import InputError

_DEBUG = "firstguess.debug"


def _note_debug(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        context.meta[_DEBUG] = True
        logging.getLogger("firstguess").setLevel(logging.DEBUG)


_DEBUG_OPTION = click.Option(
    ["--debug"],
    is_flag=True,
    expose_value=False,
    callback=_note_debug,
    help="Show a traceback with an error.",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        names = (module.name for module in pkgutil.iter_modules(__path__))
        return sorted(name for name in names if not name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        command.name = cmd_name
        if _DEBUG_OPTION not in command.params:
            command.params.append(_DEBUG_OPTION)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        _log_to_stderr(ctx)
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if ctx.meta.get(_DEBUG):
                logging.getLogger("firstguess").exception("stopped by an error")
            tqdm.write(f"error: {describe(error)}", sys.stderr)
            ctx.exit(2 if isinstance(error, InputError) else 1)


class _Stderr(logging.Handler):
    """Writes above any progress bars."""

    def emit(self, record: logging.LogRecord) -> None:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        try:
            tqdm.write(f"{stamp} {level}{self.format(record)}", sys.stderr)
        except OSError:  # A log on a full disk must not stop the work.
            self.handleError(record)


def _log_to_stderr(context: click.Context) -> None:
    handler = _Stderr()
    for name in ("firstguess", "firstguess_obsproc"):
        logger = logging.getLogger(name)
        logger.setLevel(logging.DEBUG if context.meta.get(_DEBUG) else logging.INFO)
        logger.addHandler(handler)
        context.call_on_close(partial(logger.removeHandler, handler))


@click.group(
    cls=_Commands,
    params=[_DEBUG_OPTION],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(firstguess.__version__)
def main() -> None:
    """Cycle raw weather observations into analyses that forecast models can start from."""
