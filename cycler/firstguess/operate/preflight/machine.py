"""Whether this machine has the device, the memory and the disk that a run needs."""

from __future__ import annotations

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

import torch

from firstguess.config.run import Config
from firstguess.cycling.system import System
from firstguess.operate.preflight.finding import Level, Lines
from firstguess_kernels.backend import choose, triton_lacks

GDAS_VALUES = 3_000_000  # assumed of a downloaded cycle
# Fitted to measured peaks, in bytes and in copies of the states.
_LIBRARIES, _A_VALUE, _ENSEMBLES, _CONTROLS = 0.9e9, 500, 3, 14
_A_FEEDBACK_ROW = 30  # bytes, compressed


def is_there(name: str) -> bool:
    gpu = re.fullmatch(r"cuda(?::([0-9]+))?", name)
    return name == "cpu" or bool(gpu and int(gpu[1] or 0) < torch.cuda.device_count())


def device(name: str) -> Lines:
    if not is_there(name):
        gpus = "".join(f", cuda:{n}" for n in range(torch.cuda.device_count()))
        yield "error", f"this installation of PyTorch sees no device {name}: use cpu{gpus}"
    elif name == "cpu":
        threads, kernels = torch.get_num_threads(), choose(torch.empty(0))
        yield "ok", f"cpu, with the {kernels} kernels, which need no compiler; threads: {threads}"
    else:
        free, total = torch.cuda.mem_get_info(name)
        model = torch.cuda.get_device_name(name)
        yield "ok", f"{name} is a {model}, with {_size(free)} of {_size(total)} free"
    if name.startswith("cuda"):
        lack = triton_lacks()
        if lack:
            yield "warning", f"a GPU would run the slower reference kernels: {lack}"
        else:
            yield "ok", "Triton has its C compiler"


def memory(config: Config, system: System, values: int) -> Lines:
    """An error only if the states alone do not fit, for the rest is an estimate."""
    ensemble, control = _state_bytes(system)
    peak = _LIBRARIES + _A_VALUE * values + _ENSEMBLES * ensemble + _CONTROLS * control
    total = _total_memory()
    level: Level = "warning" if peak > total else "ok"
    if config.device == "cpu" and 2 * (ensemble + control) > total:  # background and analysis
        level = "error"
    remedy = "" if level == "ok" else "; use fewer members or a coarser grid"
    besides = " besides the model's own" if config.model not in ("bundled", "persistence") else ""
    yield level, f"a cycle needs roughly {_size(peak)}{besides}, of {_size(total)} here{remedy}"


def disk(config: Config, system: System, values: int, due: int) -> Lines:
    restart = system.model.history * sum(_state_bytes(system))
    points = len(system.channels) * system.grid.lat.size * system.grid.lon.size
    products = 3 * 2 * points + _A_FEEDBACK_ROW * values  # three GRIB files of 16 bits a value
    keep, a_day = config.keep, 24 // config.interval
    cycles = min(max(due, 1), keep.days * a_day if keep.days else max(due, 1))
    older = cycles // (keep.checkpoint_days * a_day) if keep.checkpoint_days else 0
    needed = cycles * products + min(cycles, keep.restarts + 1 + older) * restart
    if config.gdas and config.gdas.cache is None:
        needed += int(config.gdas.cache_gb * 1e9)
    elif config.gdas and config.gdas.cache:
        yield from writable(config.gdas.cache)
    free = shutil.disk_usage(_nearest(config.out)).free
    level: Level = "error" if free < restart + products else "warning" if free < needed else "ok"
    remedy = "" if level == "ok" else "; free some space, or keep less"
    each = f"a cycle writes about {_size(restart + products)}"
    yield level, f"{each}, and the run would keep {_size(needed)}; {_size(free)} is free{remedy}"


def writable(folder: Path) -> Lines:
    nearest = _nearest(folder)
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        yield "error", f"{nearest} is not a folder that can be written to"


def _state_bytes(system: System) -> tuple[int, int]:
    """Of the ensemble, and of the finer state beside it if there is one."""
    coarse, fine = (
        4 * len(system.channels) * grid.lat.size * grid.lon.size
        for grid in (system.ensemble_model.grid, system.grid)
    )
    return system.settings.ensemble.members * coarse, fine if system.has_control else 0


def _total_memory() -> int:
    """The machine's, or a container's limit where that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def _nearest(path: Path) -> Path:
    return next(folder for folder in (path, *path.absolute().parents) if folder.exists())


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
