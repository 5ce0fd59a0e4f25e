"""`firstguess train`."""

from __future__ import annotations

from typing import Any

import click

_HEADLINES = ("z500", "t850", "u300", "v300", "q700", "msl")


@click.command()
@click.argument("config")
@click.option("--archive", multiple=True, metavar="PATH", help="Fields to learn from; repeatable.")
@click.option("--from-run", metavar="DIR", help="A run to learn from, or to tune the model of.")
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set any other key.")
@click.option("--out", metavar="FILE", help="The bundle to write.  [default: model.safetensors]")
def command(config: str, assignments: tuple[str, ...], **flags: Any) -> None:
    """Train a forecast model or a latent method, or go on with a training that was stopped.

    CONFIG is a YAML file or a preset's name, such as train-bundled. Flags override it.
    """
    from firstguess.config.loading import load_settings, parse_assignments
    from firstguess.config.training import TrainSettings

    overrides = parse_assignments(assignments) | {k: v for k, v in flags.items() if v}
    settings = load_settings(TrainSettings, config, overrides)

    from firstguess.operate.fine_tuning import fine_tune
    from firstguess.training.run import train

    run = settings.from_run
    scores = fine_tune(run, settings) if run and settings.tunes else train(settings)
    scores.pop("withheld", None)  # It has been logged.
    if not scores:  # Under torchrun, only the first process has them.
        return
    if settings.kind != "forecast":
        heading = "" if settings.kind == "errors" else " On held-out times:"
        click.echo(f"Wrote {settings.out}.{heading}")
        for part, figures in scores.items():
            click.echo(f"{part}: " + ", ".join(f"{k} {v:.3g}" for k, v in figures.items()))
        return
    click.echo(f"Wrote {settings.out}. Root mean square errors on held-out times, in SI units:")
    click.echo(f"{'lead':6}{'channel':8}{'model':>11}{'persistence':>13}{'ratio':>7}")
    for lead, channels in scores.items():
        for name in [n for n in channels if len(channels) <= 8 or n in _HEADLINES] or channels:
            model, other = channels[name]["model"], channels[name]["persistence"]
            ratio = f"{model / other:.2f}" if other else "-"
            click.echo(f"{lead:6}{name:8}{model:11.4g}{other:13.4g}{ratio:>7}")
