"""`firstguess twin`."""

import json
from dataclasses import asdict

import click


@click.command()
@click.argument("name")
@click.option(
    "--method", default="ensf", show_default=True, help="ensf, ensf-published, letkf or enkf."
)
@click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Sets the truth and all noise."
)
@click.option("--dimension", type=click.IntRange(min=4), help="Variables in the state.")
@click.option("--members", type=click.IntRange(2, 256), help="Members of the ensemble.")
@click.option("--cycles", type=click.IntRange(1, 10**6), help="Analyses to make.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(name: str, method: str, seed: int, as_json: bool, **size: int | None) -> None:
    """Score a method against a simulated truth.

    NAME is lorenz96 or lorenz96-arctan. Sizes default to those of the published experiment.
    """
    from rich.console import Console
    from rich.progress import Progress

    from firstguess.twin.experiment import Size, run
    from firstguess.twin.registry import load_twin

    name, method = name.lower(), method.lower()
    experiment = load_twin(name, method, seed, Size(**size))
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(name, total=experiment.cycles)
        score = run(experiment, lambda: bar.advance(task))
    sizes = {
        "dimension": experiment.truth.values.numel(),
        "members": experiment.ensemble.members,
        "cycles": experiment.cycles,
    }
    if as_json:
        click.echo(
            json.dumps({"twin": name, "method": method, "seed": seed} | sizes | asdict(score))
        )
    else:
        shape = ", ".join(f"{key} {value:,}" for key, value in sizes.items())
        click.echo(f"{name} (simulated) with {method}: {shape}")
        click.echo(f"rmse {score.rmse:.4f}, spread {score.spread:.4f}, {score.seconds:.1f} s")
