"""Trained networks that a twin keeps between runs."""

from __future__ import annotations

import fcntl
import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path

from firstguess.config.training import TrainSettings
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)


def cached(
    folder: Path | None,
    name: str,
    data: str,
    settings: TrainSettings,
    train: Callable[[TrainSettings], object],
) -> Path:
    """The bundle of these settings and this description of the data, trained if it is not there."""
    folder = (
        folder or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "firstguess"
    )
    recipe = settings.model_dump_json(exclude={"out", "archive", *settings.foreign_keys}) + data
    digest = hashlib.sha256(recipe.encode()).hexdigest()[:12]
    path = folder / f"{name}-{settings.kind}-{digest}.safetensors"
    if path.exists():
        return path
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = path.with_suffix(".lock").open("w")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; choose another --cache") from None
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Another process may be training the same one.
        if not path.exists():
            log.info("training %s; a stopped training goes on where it was", path)
            train(settings.model_copy(update={"out": path}))
    return path
