"""Time and memory from a large prepbufr file to a table, beside earth2bufr's bare decoding.

    python benchmarks/ingest.py DATA [--megabytes 25 50 100]

The file is made by concatenating those in DATA/prepbufr. Each step runs in a new process and is
timed after its imports; the start of the decoding process is included. Memory is the sum of the
peaks of a step's processes.
"""

import argparse
import gzip
import itertools
import multiprocessing
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import earth2bufr

from firstguess_obsproc.readers import isolation, read_observations, time_span
from firstguess_obsproc.writers.table import write_table
from measuring import heading, row


def bare(path):
    earth2bufr.read_bufr(path)


def to_memory(path):
    read_observations(path)


def to_parquet(path):
    write_table(path.with_suffix(".parquet"), read_observations(path).observations)


STEPS = {bare: "earth2bufr alone", to_memory: "To a table in memory", to_parquet: "To Parquet"}


def measure(step, path, sample):
    """Elapsed seconds, processor seconds and gigabytes."""
    time_span(sample)  # imports the readers
    isolation.stop()
    start, before = time.perf_counter(), sum(os.times()[:4])
    step(path)
    isolation.stop()  # a child's use is counted once it has ended
    elapsed, processor = time.perf_counter() - start, sum(os.times()[:4]) - before
    both = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return elapsed, processor, sum(resource.getrusage(who).ru_maxrss for who in both) * 1024 / 1e9


def concatenate(folder, path, megabytes):
    samples = sorted([*folder.glob("prepqm*.gz"), *folder.glob("*.prepbufr")])
    if not samples:
        raise SystemExit(f"no prepbufr files in {folder}")
    with path.open("wb") as file:
        for sample in itertools.cycle(samples):
            data = sample.read_bytes()
            file.write(gzip.decompress(data) if sample.suffix == ".gz" else data)
            if file.tell() >= megabytes * 1e6:
                break
    return path.stat().st_size / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--megabytes", type=int, nargs="+", default=[25, 50, 100])
    args = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    heading(
        "File, MB",
        "Step",
        "Seconds",
        "Over bare",
        "Processor seconds",
        "Over bare",
        "Peak memory, GB",
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.prepbufr"
        sample = min(args.data.glob("prepbufr/prepqm*.gz"))
        for megabytes in args.megabytes:
            size, results = concatenate(args.data / "prepbufr", path, megabytes), {}
            for step, title in STEPS.items():
                with ProcessPoolExecutor(1, context) as pool:
                    results[step] = pool.submit(measure, step, path, sample).result()
                elapsed, processor, gigabytes = results[step]
                figures = (
                    elapsed,
                    elapsed / results[bare][0],
                    processor,
                    processor / results[bare][1],
                )
                row(f"{size:.0f}", title, *(f"{x:.2f}" for x in (*figures, gigabytes)))


if __name__ == "__main__":
    main()
