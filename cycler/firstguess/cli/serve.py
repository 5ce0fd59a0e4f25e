"""`firstguess serve`."""

import click


@click.command()
@click.argument("config")
def command(config: str) -> None:
    """Make each cycle as it falls due, until stopped.

    CONFIG is a YAML file or a preset's name. SIGTERM or Ctrl-C lets the cycle in hand finish.
    """
    from firstguess.config.loading import load_settings
    from firstguess.config.run import Config
    from firstguess.operate.schedule import serve

    serve(load_settings(Config, config))
