"""A process of their own for the native decoders, which a damaged file can crash or hang.

The process is kept for the next call, because starting it takes longer than a small file does.
"""

from __future__ import annotations

import atexit
import fcntl
import gc
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

from firstguess_obsproc.arrow import spare_pandas
from firstguess_obsproc.errors import InputError

MAX_MEMORY = 16 << 30
MIN_SECONDS = 20.0
_MIN_SPEED = 200_000  # bytes a second
_BUFFER_BYTES = 1 << 20
_RETIRE_AFTER_BYTES = 16 << 20  # to hand back the memory that a large file took
_START = (  # Collecting garbage would only slow the imports.
    "import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:]; "
    f"from {__name__} import serve; serve()"
)

# glibc would give each batch's arrays back to the system, and fault their pages in again.
_MALLOC = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}
_NO_BLAS = {"OPENBLAS_NUM_THREADS": "1"}  # Its threads would spin, and no decoder needs them.

Result = TypeVar("Result")

_lock = threading.Lock()
_workers: dict[int, subprocess.Popen[bytes]] = {}  # by the parent's id: a fork starts its own


class DecodeError(Exception):
    """A decoder's own refusal of its input."""


def decode_apart(
    name: str,
    chunks: Iterable[bytes | memoryview],
    decoder: Callable[..., Result],
    *args: Any,
    min_speed: float = _MIN_SPEED,
) -> Result:
    """Call `decoder(path, *args)` in the other process, on a scratch file that holds `chunks`.

    A decoder that manages less than `min_speed` bytes per second of processor time has hung.
    """
    parts: list[Result] = []
    decode_in_parts(name, chunks, parts.append, _whole, decoder, *args, min_speed=min_speed)
    return parts[0]


def _whole(path: Path, decoder: Callable[..., Result], *args: Any) -> Iterator[Result]:
    yield decoder(path, *args)


def decode_in_parts(
    name: str,
    chunks: Iterable[bytes | memoryview],
    receive: Callable[[Result], None],
    decoder: Callable[..., Iterator[Result]],
    *args: Any,
    min_speed: float = _MIN_SPEED,
) -> None:
    """The same for a generator. `receive` gets each part while the next ones are being decoded."""
    with scratch_file(chunks) as path, _lock:
        size = path.stat().st_size
        error = _call(receive, MIN_SECONDS + size / min_speed, decoder, (path, *args))
        if size > _RETIRE_AFTER_BYTES:
            stop()
    if isinstance(error, DecodeError):
        cause = " ".join(str(error).split())[:160]
        raise InputError(f"{name}: cannot be decoded ({cause}); if it is damaged, fetch it again")
    if isinstance(error, InputError):
        raise type(error)(str(error).replace(str(path), name))
    if error:
        raise error


@contextmanager
def scratch_file(chunks: Iterable[bytes | memoryview]) -> Iterator[Path]:
    with tempfile.NamedTemporaryFile(prefix="firstguess-", buffering=_BUFFER_BYTES) as file:
        file.writelines(chunks)
        file.flush()
        yield Path(file.name)


def start() -> None:
    """Let the other process do its imports while this one reads a file."""
    if not _lock.locked():  # Else it is at work already.
        with _lock, suppress(OSError):  # The call that needs it will report that.
            _worker()


def _worker() -> subprocess.Popen[bytes]:
    worker = _workers.get(os.getpid())
    if worker is None or worker.poll() is not None:
        stop()
        worker = _workers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-c", _START, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # ecCodes prints its complaints
            env=_MALLOC | os.environ | _NO_BLAS,
        )
        assert worker.stdout
        with suppress(AttributeError, OSError):  # Only Linux can, and it may refuse.
            fcntl.fcntl(worker.stdout, fcntl.F_SETPIPE_SZ, _BUFFER_BYTES)
    return worker


def _call(receive: Callable[[Any], None], *job: Any) -> Exception | None:
    worker = _worker()
    assert worker.stdin and worker.stdout
    try:
        pickle.dump(job, worker.stdin)
        worker.stdin.flush()
        while isinstance(reply := pickle.load(worker.stdout), list):
            receive(*reply)
        return cast(Exception | None, reply)
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        status = stop()
        if status >= 0 or -status in (signal.SIGINT, signal.SIGTERM):
            raise OSError(f"the decoding process ended with status {status}") from None
        causes = {signal.SIGPROF: "took too long", signal.SIGKILL: "ran out of memory"}
        return DecodeError(f"the decoder {causes.get(signal.Signals(-status), 'crashed')}")
    except BaseException:
        worker.kill()
        stop()
        raise


@atexit.register
def stop() -> int:
    """End the other process, if there is one, and give its exit status."""
    worker = _workers.pop(os.getpid(), None)
    if worker is None:
        return 0
    with suppress(BrokenPipeError), worker, suppress(BrokenPipeError):
        # Closing the pipe is not enough where a fork of this process holds it too.
        assert worker.stdin
        pickle.dump(None, worker.stdin)
    return worker.wait()


def serve() -> None:
    """The other process: answer each call with its parts, each in a list, then an error or None."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    spare_pandas()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # a lower limit is in force
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY, MAX_MEMORY))
    import_module("firstguess_obsproc.readers.prepbufr")  # while the first file is being read
    gc.freeze()
    gc.enable()
    while job := pickle.load(sys.stdin.buffer):
        seconds, decoder, args = job
        signal.setitimer(signal.ITIMER_PROF, seconds)  # the signal ends this process
        failure: Exception | None = None
        try:
            for part in decoder(*args):
                pickle.dump([part], replies, protocol=5)
        except MemoryError:
            failure = DecodeError("the decoder ran out of memory")
        except Exception as error:
            error.add_note(traceback.format_exc())
            failure = error
        signal.setitimer(signal.ITIMER_PROF, 0)
        pickle.dump(failure, replies)
        replies.flush()
        part = None  # Its memory is not held while waiting.
    os._exit(0)  # tearing down the libraries is slow
