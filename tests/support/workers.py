"""A Dask cluster of worker processes on loopback."""

import logging
import os
import pickle
import signal
from contextlib import contextmanager, suppress

from distributed import Client, LocalCluster

from firstguess.operate import cluster


@contextmanager
def local_workers(count):
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def watched(log, fuse, task):
    """Logs each task, and kills one worker in the analysis. Plain pickle can send this function."""
    function, _ = pickle.loads(task)
    function = getattr(function, "func", function)
    with log.open("a") as file:
        print(os.getpid(), function.__module__, file=file)
    if function.__module__ == "firstguess.analysis.local":
        with suppress(FileNotFoundError):
            fuse.unlink()  # Only one worker can succeed in this.
            os.kill(os.getpid(), signal.SIGKILL)
    return cluster._call(task)
