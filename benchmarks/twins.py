"""Score every method in the Lorenz-96 twins: python benchmarks/twins.py [TWIN...] [--seeds N]

The methods' settings were chosen on seeds from 100 up. Exits with 1 if a target is missed.
"""

import argparse
import sys
from statistics import fmean

from firstguess.twin.options import Options
from firstguess.twin.registry import run_twin

METHODS = ("ensf", "letkf", "enkf", "ensf-published")
# Of the mean error and of spread / error. The published figures have two digits.
TARGETS = {
    ("lorenz96", "letkf"): lambda rmse, ratio: round(rmse, 2) <= 0.22,
    ("lorenz96-arctan", "ensf-published"): lambda rmse, ratio: 0.16 <= rmse <= 0.22,
    ("lorenz96-arctan", "ensf"): lambda rmse, ratio: rmse <= 0.06 and 0.8 <= ratio <= 1.25,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("twins", nargs="*", default=["lorenz96", "lorenz96-arctan"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    arguments, missed = parser.parse_args(), False
    print(f"{'twin':16}{'method':15}{'rmse':>7}  {'range':14}{'spread/rmse':>12}{'s a run':>9}")
    for twin in arguments.twins:
        for method in arguments.methods:
            scores = [run_twin(twin, method, seed, Options()) for seed in range(arguments.seeds)]
            errors = [score["rmse"] for score in scores]
            rmse, ratio = fmean(errors), fmean(score["spread"] for score in scores) / fmean(errors)
            met = (twin, method) not in TARGETS or TARGETS[twin, method](rmse, ratio)
            missed |= not met
            print(
                f"{twin:16}{method:15}{rmse:7.3f}  {min(errors):.3f} to {max(errors):.3f}"
                f"{ratio:12.2f}{min(score['seconds'] for score in scores):9.1f}",
                "" if met else "MISSED",
                flush=True,
            )
    return int(missed)


sys.exit(main())
