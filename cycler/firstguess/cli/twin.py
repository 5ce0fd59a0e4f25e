"""`firstguess twin`."""

import json
from pathlib import Path
from typing import Any

import click

_SIZES = ("dimension", "members", "cycles", "truths")


@click.command()
@click.argument("name")
@click.option(
    "--method",
    help="ensf, letkf, enkf, latent-ensf, latent-enkf, latent-letkf, vae-3dvar, ld-ensf, oi, "
    "oi-cycled or none. Add -published to a score filter for its paper's form.  "
    "[default: the experiment's own]",
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Sets all noise.")
@click.option("--quick", is_flag=True, help="A size that takes seconds.")
@click.option("--paper", is_flag=True, help="The paper's size and networks. It takes days.")
@click.option("--dimension", type=click.IntRange(min=4), help="Variables in a Lorenz-96 state.")
@click.option("--members", type=click.IntRange(2, 256), help="Members of the ensemble.")
@click.option("--cycles", type=click.IntRange(1, 10**6), help="Analyses to make.")
@click.option("--truths", type=click.IntRange(min=1), help="Held-out runs to average over.")
@click.option("--updates", type=click.IntRange(min=1), help="Shorten each training to this many.")
@click.option("--scattered", is_flag=True, help="Observe at random points, not on a lattice.")
@click.option("--archive", multiple=True, type=Path, metavar="PATH", help="The fields of era5.")
@click.option(
    "--cache", type=Path, metavar="DIR", help="For weights.  [default: ~/.cache/firstguess]"
)
@click.option("--out", type=Path, metavar="FILE", help="The maps of single-obs, as PNG.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    name: str,
    method: str | None,
    seed: int,
    quick: bool,
    paper: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Score a method against a known truth.

    NAME is lorenz96, lorenz96-arctan, tsunami, kolmogorov, sphere, era5 or single-obs. A network
    that a method needs is trained on first use, and kept.
    """
    if quick and paper:
        raise click.UsageError("give either --quick or --paper")

    from firstguess.twin.options import Options
    from firstguess.twin.registry import run_twin

    options["preset"] = "quick" if quick else "paper" if paper else "default"
    scores = run_twin(name.lower(), method and method.lower(), seed, Options(**options))
    if as_json:
        click.echo(json.dumps(scores))
        return
    shape = ", ".join(f"{key} {scores.pop(key):,}" for key in _SIZES if key in scores)
    kind = "simulated reports of the archive" if options["archive"] else "simulated"
    click.echo(f"{scores.pop('twin')} ({kind}) with {scores.pop('method')}: {shape}")
    del scores["seed"]
    for key, value in scores.items():
        click.echo(f"{key} {_shown(value)}")


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        nested = any(isinstance(inner, dict) for inner in value.values())
        parts = (f"{key} {_shown(inner)}" for key, inner in value.items())
        return "".join(f"\n  {part}" for part in parts) if nested else ", ".join(parts)
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
