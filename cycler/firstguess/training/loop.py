"""The optimisation of any network: schedule, mixed precision, several devices and checkpoints."""

from __future__ import annotations

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributed, nn

from firstguess.config.training import Stage, TrainSettings
from firstguess.core.errors import RunError
from firstguess.core.progress import Task
from firstguess.training.muon import Muon
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)

_WARM_UP = 0.03  # of a stage's updates
_COOL_DOWN = 0.7


@dataclass(frozen=True)
class ProcessGroup:
    """This process's place among those that torchrun started."""

    rank: int
    size: int
    device: torch.device

    def wait(self) -> None:
        if self.size > 1:
            distributed.barrier()

    def share(self, batch: Tensor) -> Tensor:
        """This process's part of the samples."""
        return batch[self.rank :: self.size]


@contextmanager
def process_group(settings: TrainSettings) -> Iterator[ProcessGroup]:
    rank, local, size = (int(os.environ.get(k, 0)) for k in ("RANK", "LOCAL_RANK", "WORLD_SIZE"))
    if size and settings.batch % size:
        raise InputError(f"batch is {settings.batch}: make it a multiple of the {size} processes")
    device = torch.device("cpu")
    if settings.device == "cuda":
        if local >= torch.cuda.device_count():
            raise InputError(f"there is no GPU number {local}: set device to cpu")
        device = torch.device("cuda", local)
        torch.cuda.set_device(device)
    if size > 1:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield ProcessGroup(rank, max(size, 1), device)
    finally:
        if size > 1:
            distributed.destroy_process_group()


class Optimiser:
    """Muon for the weights of layers and Adam for the rest. Its state is plain tensors."""

    def __init__(self, module: nn.Module, settings: TrainSettings, group: ProcessGroup) -> None:
        layers = [m.weight for m in module.modules() if isinstance(m, nn.Linear | nn.Conv2d)]
        others = [p for p in module.parameters() if all(p is not weight for weight in layers)]
        self._parameters = [*layers, *others]
        self._parts = [Muon(layers, 0.02), torch.optim.Adam(others, betas=(0.9, 0.98))]
        is_half = settings.precision == "float16"
        self._scaler = torch.amp.GradScaler(group.device.type, 1024, enabled=is_half)

    def descend(self, loss: Tensor, rate: float) -> None:
        torch.autograd.backward(self._scaler.scale(loss))
        for part in self._parts:
            self._scaler.unscale_(part)
        nn.utils.clip_grad_norm_(self._parameters, 1.0)
        for part in self._parts:
            part.param_groups[0]["lr"] = rate
            self._scaler.step(part)
            part.zero_grad()
        self._scaler.update()

    def tensors(self, phase: int) -> dict[str, Tensor]:
        return {
            f"optimiser.{phase}.{number}.{index}.{name}": value
            for number, part in enumerate(self._parts)
            for index, state in part.state_dict()["state"].items()
            for name, value in state.items()
        }

    def restore(self, tensors: Mapping[str, Tensor], phase: int) -> None:
        for number, part in enumerate(self._parts):
            state: dict[int, dict[str, Tensor]] = defaultdict(dict)
            for key, value in tensors.items():
                if key.startswith(f"optimiser.{phase}.{number}."):
                    index, name = key.split(".")[3:]
                    state[int(index)][name] = value
            part.load_state_dict(part.state_dict() | {"state": state})


def fit(
    objective: nn.Module,
    batch: Callable[[int, Stage], Any],
    optimiser: Optimiser,
    settings: TrainSettings,
    group: ProcessGroup,
    done: int = 0,
) -> Iterator[int]:
    """Minimise `objective(batch(update, stage))`, yielding the count when a checkpoint is due.

    A batch depends on nothing but its arguments, so a resumed run repeats an unbroken one.
    """
    if group.size > 1:
        objective = nn.parallel.DistributedDataParallel(objective, broadcast_buffers=False)
    total = sum(stage.updates for stage in settings.stages)
    mixed = settings.precision != "float32"
    losses = []
    shown = nullcontext() if group.rank else Task("training updates", total, min(done, total))
    with shown as task:
        for update in range(done, total):
            stage, rate = schedule(settings, update)
            samples = batch(update, stage)
            with torch.autocast(group.device.type, getattr(torch, settings.precision), mixed):
                loss = objective(samples)
            optimiser.descend(loss, rate)
            losses.append(loss.detach())
            if task:
                task.advance()
            if (update + 1) % settings.checkpoint_every == 0 or update + 1 == total:
                mean, losses = torch.stack(losses).mean(), []
                if group.size > 1:
                    distributed.all_reduce(mean.div_(group.size))
                if not mean.isfinite():
                    raise RunError(f"training diverged by update {update + 1}; lower learning_rate")
                if group.rank == 0:
                    log.info("update %d of %d: loss %.4f", update + 1, total, mean)
                    yield update + 1


def schedule(settings: TrainSettings, update: int) -> tuple[Stage, float]:
    """The stage that an update belongs to, and its learning rate."""
    for stage in settings.stages:
        if update < stage.updates:
            break
        update -= stage.updates
    share = (update + 0.5) / stage.updates
    return stage, stage.learning_rate * min(share / _WARM_UP, 1, (1 - share) / _COOL_DOWN)
