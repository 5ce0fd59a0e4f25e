"""Which implementation runs, and how CPU kernels are compiled and given threads."""

from __future__ import annotations

import ctypes
import logging
import os
import shutil
import sysconfig
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from hashlib import sha256
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.core import event
from numba.extending import intrinsic
from numpy.typing import NDArray
from torch import Tensor

log = logging.getLogger("firstguess.kernels")

BACKENDS = ("reference", "cpu", "triton")
Array = NDArray[Any]
Device = torch.device | str
Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Other = TypeVar("Other")

_override: ContextVar[str | None] = ContextVar("backend", default=None)
_threads: ContextVar[int | None] = ContextVar("threads", default=None)

# Every fast-math flag but the two that assume finite numbers: a NaN has to come out again.
_FAST_MATH = {"afn", "arcp", "contract", "nsz", "reassoc"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


@contextmanager
def use(backend: str) -> Iterator[None]:
    """Run this backend inside the block, whatever the device."""
    token = _override.set(backend)
    try:
        yield
    finally:
        _override.reset(token)


def choose(tensor: Tensor) -> str:
    """The backend set by `use`, or by FIRSTGUESS_KERNELS, or else the fastest for the device."""
    if forced := _override.get() or os.environ.get("FIRSTGUESS_KERNELS"):
        if forced not in BACKENDS:
            raise ValueError(
                f"no kernels are called {forced!r}: "
                f"unset FIRSTGUESS_KERNELS or set it to one of {', '.join(BACKENDS)}"
            )
        return forced
    if tensor.is_cpu:
        return "cpu"
    return "triton" if tensor.is_cuda and _triton_works() else "reference"


def triton_lacks() -> str | None:
    """What Triton needs and this machine lacks. It compiles its launcher from C at first use."""
    if not find_spec("triton"):
        return "Triton is not installed; add the gpu extra"
    if not any(map(shutil.which, [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"])):
        return "Triton finds no C compiler; install gcc or clang, or name one in CC"
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")  # of Debian
    if not Path(sysconfig.get_path("include", scheme), "Python.h").exists():
        return "Triton finds no Python.h; install Python's development package"
    return None


@cache
def _triton_works() -> bool:
    if lack := triton_lacks():
        log.warning("the GPU runs the slower reference kernels: %s", lack)
    return not lack


def implementation(package: str, tensor: Tensor) -> ModuleType:
    """The package's `reference`, `cpu` or `triton` module, imported on first use."""
    module = import_module(f"{package}.{choose(tensor)}")
    return cast(ModuleType, _OnDevice(module, tensor.device)) if tensor.is_cuda else module


class _OnDevice:
    """A module whose functions run with this GPU current, for that is where Triton launches."""

    def __init__(self, module: ModuleType, device: torch.device) -> None:
        self._module, self._device = module, device

    def __getattr__(self, name: str) -> Any:
        return partial(_with_current, self._device, getattr(self._module, name))


def _with_current(
    device: torch.device, function: Callable[..., Result], /, *arguments: Any, **keys: Any
) -> Result:
    with torch.cuda.device(device):
        return function(*arguments, **keys)


@contextmanager
def reproducible(device: Device) -> Iterator[None]:
    """Inside the block a GPU is the current one, and torch's sums on it come in a fixed order.

    An operation that has no such form, in somebody else's model, still runs and warns. Matrix
    products and convolutions keep all their digits: TF32 rounds a pressure to 64 Pa, and spoils
    the finite differences that are 4D-Var's tangent.
    """
    if torch.device(device).type != "cuda":
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # read at cuBLAS's first use
    mode = torch.get_deterministic_debug_mode()
    precision, cudnn = torch.get_float32_matmul_precision(), torch.backends.cudnn
    convolved_in_tf32 = cudnn.allow_tf32
    deterministic: Any = torch.utils.deterministic
    filled = deterministic.fill_uninitialized_memory
    # `use_deterministic_algorithms` would take seconds to import torch's compiler.
    torch.set_deterministic_debug_mode(mode or "warn")
    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False
    deterministic.fill_uninitialized_memory = False  # It costs a launch for each new tensor.
    try:
        with torch.cuda.device(device):
            yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.set_float32_matmul_precision(precision)
        cudnn.allow_tf32 = convolved_in_tf32
        deterministic.fill_uninitialized_memory = filled


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the pause while a module's kernels compile. Loading them from disk is no event."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()  # Other packages' functions are not ours to announce.
        self._announced: set[str] = set()

    def on_start(self, compilation: Any) -> None:
        kernel = compilation.data["dispatcher"]
        if kernel in self.kernels and (module := kernel.__module__) not in self._announced:
            self._announced.add(module)
            later = "later runs will reuse them"
            if not kernel.stats.cache_path:
                later = "to keep them for later runs, set NUMBA_CACHE_DIR to a writable folder"
            log.info("compiling the CPU kernels of %s; %s", module, later)

    def on_end(self, compilation: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


@cache
def _digest(subpackage: str) -> bytes:
    """Of all that a kernel may inline: its sub-package, if it has one, and the shared modules."""
    root = Path(__file__).parent
    sources = sorted(root.glob("*.py")) + sorted(root.glob(f"{subpackage}/**/*.py"))
    return sha256(b"".join(source.read_bytes() for source in sources)).digest()


def compiled(function: Function) -> Function:
    """A CPU kernel: compiled on first use, kept on disk, and run without the GIL."""
    kernel = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder is writable, so each process compiles for itself.
        kernel.enable_caching()
        # numba watches only the kernel's own file, but kernels inline pieces of other modules.
        index = kernel._cache._cache_file
        subpackage = function.__module__.removeprefix(f"{__package__}.").partition(".")[0]
        index._source_stamp = index._source_stamp, _digest(subpackage)
    _announcer.kernels.add(kernel)
    return cast(Function, kernel)


def inlined(function: Function) -> Function:
    """A piece of a CPU kernel. It is merged into its caller, whose loops can then vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def _wide_vectors(_typing: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        # llvmlite's own `add` admits only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.none(), generate


# Called at the top of a kernel, this lets it use AVX-512, of which LLVM otherwise takes half.
wide_vectors: Callable[[], None] = intrinsic(_wide_vectors)


@cache
def _pool(_process: int, helpers: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="kernel")


# An item for each thread of the pool that has work, and for each thread that only waits for one.
_helping: list[None] = []
_waiting: list[None] = []
os.register_at_fork(after_in_child=_helping.clear)
os.register_at_fork(after_in_child=_waiting.clear)


@contextmanager
def _counted(among: list[None]) -> Iterator[None]:
    among.append(None)
    try:
        yield
    finally:
        among.pop()


def thread_count() -> int:
    """As `torch.set_num_threads` set it, even inside a job that leaves torch only one."""
    return _threads.get() or torch.get_num_threads()


@contextmanager
def _serial_torch() -> Iterator[None]:
    """Torch takes one thread here, and the kernels keep them all. Two pools would fight."""
    token, before = _threads.set(thread_count()), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _threads.reset(token)


def parallel(
    kernel: Callable[..., None],
    tasks: int,
    *arguments: Any,
    workspace: Callable[[], Sequence[Array]] = tuple,
    grain: int = 1,
) -> None:
    """Call `kernel(first, last, *arguments, *workspace())` on ranges that cover `range(tasks)`.

    Each thread makes its workspace once, and no range has fewer than `grain` tasks.

    `torch.set_num_threads` sets the number of threads. They are plain threads, since numba's own
    would bring a second OpenMP runtime. Tensors arrive as NumPy arrays on the same memory.
    Results are the same for any thread count as long as no task touches what another writes.
    """
    arguments = tuple(a.detach().numpy() if isinstance(a, Tensor) else a for a in arguments)
    # Offering work to cores that have some would only cost time.
    threads = min(thread_count() - len(_helping) + len(_waiting), tasks // grain)
    if threads <= 1:
        kernel(0, tasks, *arguments, *workspace())
        return
    pieces = min(4 * threads, tasks // grain)  # enough to even the load
    ranges = pairwise(tasks * piece // pieces for piece in range(pieces + 1))
    # Only the queue holds the arguments, because a busy pool keeps cancelled work for a while.
    queue = deque(partial(kernel, first, last, *arguments) for first, last in ranges)

    def work() -> None:
        room = workspace()
        while True:
            try:
                piece = queue.popleft()
            except IndexError:
                return
            piece(*room)

    def helping() -> None:
        with _counted(_helping), _serial_torch():
            work()

    with _serial_torch():
        pool = _pool(os.getpid(), thread_count())
        others = [pool.submit(copy_context().run, helping) for _ in range(threads - 1)]
        try:
            work()
        finally:
            queue.clear()  # After a failure, no more pieces are begun.
            with _counted(_waiting):
                for other in others:
                    if not other.cancel():
                        other.result()


def side_by_side(like: Tensor, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """The results of independent jobs on tensors like this one. Put the longest job first.

    On the CPU they share the kernels' threads, so the steps between their kernels overlap too.
    """
    results: dict[int, Result] = {}

    def work(first: int, last: int) -> None:
        for number in range(first, last):
            results[number] = jobs[number]()

    if like.is_cpu:
        parallel(work, len(jobs))
    else:
        work(0, len(jobs))
    return [results[number] for number in range(len(jobs))]


def together(
    like: Tensor, first: Callable[[], Result], second: Callable[[], Other]
) -> tuple[Result, Other]:
    """The same for two jobs of different kinds, which have work on the host.

    So they share the threads beside a GPU too. Their launches all go to its one stream.
    """
    jobs: list[Callable[[], Any]] = [first, second]
    if like.is_cuda:
        jobs = [partial(_with_current, like.device, job) for job in jobs]
        like = torch.empty(0)
    one, other = side_by_side(like, jobs)
    return one, other


def per_thread(make: Callable[[], Result]) -> Callable[[], Result]:
    """For workspace that outlasts a call, because fresh memory is slow to touch."""
    local = threading.local()

    def get() -> Result:
        if not hasattr(local, "made"):
            local.made = make()
        return cast(Result, local.made)

    return get


def return_freed_memory() -> None:
    """glibc keeps the pages of small arrays, and large ones cannot use them."""
    with suppress(AttributeError):  # Another C library has no such function.
        ctypes.CDLL(None).malloc_trim(0)


def empty(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """CPU memory from NumPy, which asks for huge pages and so is far faster to first touch."""
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def empty_beside(like: Tensor, *shape: int) -> Tensor:
    """The same on any tensor's device."""
    return empty(*shape) if like.is_cpu else like.new_empty(shape)
