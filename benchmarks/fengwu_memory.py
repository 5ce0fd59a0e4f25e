"""Time and peak memory of two cycles of a 69 x 721 x 1440 state through the ONNX adapter.

    python benchmarks/fengwu_memory.py DATA [--set KEY=VALUE]...

DATA holds prepbufr/prepqm8901*.gz and grib/gfs.t12z.pgrbf120.2p5deg.grib2. The graph is a stand-in
with FengWu's inputs and outputs, so FengWu's own weights and activations come on top.
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.stand_ins import write_fengwu

TARGET_GB = 12


def main(data: Path, options: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        weights, out = write_fengwu(Path(scratch, "weights")), Path(scratch, "out")
        command = [sys.executable, "-m", "firstguess", "run", "--model", "fengwu"]
        command += ["--set", f"weights={weights}", "--obs", str(data / "prepbufr/prepqm8901*.gz")]
        command += ["--cold-start", str(data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2")]
        command += ["--start", "1989010106", "--end", "1989010112", "--out", str(out), *options]
        began = perf_counter()
        subprocess.run(command, check=True)
        seconds = perf_counter() - began
        for path in sorted(out.glob("*/cycle.json")):
            timings = json.loads(path.read_text())["timings"]
            size = sum(file.stat().st_size for file in path.parent.iterdir()) / 1e9
            stages = ", ".join(f"{stage} {taken:.0f} s" for stage, taken in timings.items())
            print(f"{path.parent.name}  {size:.2f} GB on disk  {stages}")

    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"two cycles  {seconds:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU")
    print(f"peak memory {peak:.1f} GB in the largest process (target {TARGET_GB} GB)")


if __name__ == "__main__":
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])
