"""The latent methods in the papers' experiments, beside the filters on the whole state.

    python benchmarks/latent_twins.py [TWIN...] [--archive PATH...] [--cache DIR] [--speed]

Networks are trained on first use. era5 needs the archive. --speed instead times LD-EnSF against
the full solver, with the paper's 100 members. Exits with 1 if a target is missed.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from firstguess.twin.options import Options
from firstguess.twin.registry import run_twin

# `ensf` is left out: with these linear operators it is `letkf`.
FLOW = ("none", "oi", "letkf", "ensf-published", "ld-ensf", "ld-ensf-published")
ENCODED = ("latent-ensf", "latent-ensf-published", "latent-enkf", "latent-letkf")
METHODS = {
    "tsunami": (*FLOW, *ENCODED),
    "kolmogorov": FLOW,
    "sphere": FLOW,
    "era5": (*FLOW[:4], "oi-cycled", *ENCODED, "vae-3dvar"),
    "single-obs": ("vae-3dvar", "letkf"),
}
LDNET_ERRORS = {"tsunami": 0.06, "kolmogorov": 0.10, "sphere": 0.15}
LD_ENSF_ERRORS = {"tsunami": 0.035, "kolmogorov": 0.10}


def targets(twin: str, scores: dict) -> dict[str, bool]:
    if twin == "single-obs":
        pairs = [
            (site[key], site[f"formula_{key}"])
            for site in scores["vae-3dvar"]["sites"].values()
            for key in ("increment", "deviation")
        ]
        return {"within 10% of the formulas": all(abs(a / b - 1) <= 0.1 for a, b in pairs)}
    rmse = {method: score["rmse"] for method, score in scores.items()}
    if twin == "era5":
        return {"latent-ensf beats interpolation": rmse["latent-ensf"] < rmse["oi"]}
    ld = scores["ld-ensf"]
    met = {
        "LDNet error": ld["ldnet_rmse"] <= LDNET_ERRORS[twin],
        "ld-ensf halves the free error": rmse["ld-ensf"] < rmse["none"] / 2,
        "the parameters' error falls": ld["parameter_error"] < ld["first_parameter_error"],
    }
    if twin in LD_ENSF_ERRORS:
        met["ld-ensf error"] = ld["rmse"] <= LD_ENSF_ERRORS[twin]
        met["the spread matches the error"] = 0.7 <= ld["spread"] / ld["rmse"] <= 1.4
    if twin == "tsunami":
        met["latent-ensf 0.15"] = rmse["latent-ensf"] <= min(0.15, rmse["ensf-published"] / 3)
    return met


def shown(value: object) -> object:
    if isinstance(value, dict):
        return {key: shown(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [shown(inner) for inner in value]
    return float(f"{value:.3g}") if isinstance(value, float) else value


def skill(twin: str, size: Options) -> dict[str, bool]:
    scores = {}
    for method in METHODS[twin]:
        scores[method] = run_twin(twin, method, 0, size)
        print(shown(scores[method]), flush=True)
    if twin in LDNET_ERRORS:  # LD-EnSF is cheap enough to be judged on every held-out truth.
        for method in ("ld-ensf", "none"):
            scores[method] = run_twin(twin, method, 0, replace(size, truths=40))
            print(shown(scores[method]), flush=True)
    return targets(twin, scores)


def speed(twin: str, size: Options) -> dict[str, bool]:
    size = replace(size, members=100, truths=1)
    run_twin(twin, "ensf-published", 0, replace(size, preset="quick"))  # compiles the kernels
    latent = run_twin(twin, "ld-ensf", 0, replace(size, truths=10))["seconds"]
    alone = run_twin(twin, "none", 0, size)["seconds"]
    print(f"{twin}: ld-ensf {latent:.4f} s; the solver alone {alone:.1f} s: {alone / latent:.0f}")
    cycled = run_twin(twin, "ensf-published", 0, size)["seconds"]
    print(f"{twin}: cycled with the published filter {cycled:.1f} s: {cycled / latent:.0f}")
    return {"200 times as fast as that cycle": cycled >= 200 * latent}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("twins", nargs="*")
    parser.add_argument("--archive", nargs="+", type=Path, default=[])
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--speed", action="store_true")
    args, missed = parser.parse_args(), False
    for twin in args.twins or (LDNET_ERRORS if args.speed else METHODS):
        size = Options() if twin == "single-obs" else Options(cache=args.cache)
        if twin == "era5":
            size = replace(size, archive=tuple(args.archive))
        for target, met in (speed if args.speed else skill)(twin, size).items():
            print(f"{twin}: {target}: {'met' if met else 'MISSED'}", flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
