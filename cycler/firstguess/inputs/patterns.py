"""What the entries of `obs` stand for: files, folders, globs and strftime templates."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path

_DIRECTIVE = re.compile(r"%[YymdjHMSbBaA%]")


def is_template(entry: Path) -> bool:
    return bool(_DIRECTIVE.search(_split(entry)[1]))


def is_file(entry: Path) -> bool:
    """Whether it names one file, which need not exist yet."""
    return not (entry.is_dir() or is_template(entry) or re.search(r"[*?[]", _split(entry)[1]))


def expand(entry: Path, hours: Iterable[datetime]) -> set[Path]:
    """The files that exist now. A template is filled in with each of `hours`."""
    folder, pattern = _split(entry)
    if not pattern:
        return set(_files(folder))
    patterns = {_fill(pattern, hour) for hour in hours} if is_template(entry) else {pattern}
    return {
        file
        for filled in patterns
        for match in glob.glob(filled, root_dir=folder, recursive=True)  # noqa: PTH207
        for file in _files(folder / match)
    }


def _split(entry: Path) -> tuple[Path, str]:
    """The part that exists is meant as it stands, even with % or [ in its name."""
    existing = next(path for path in (entry, *entry.parents) if os.path.exists(path))  # noqa: PTH110
    return existing, "/".join(entry.parts[len(existing.parts) :])


def _fill(template: str, hour: datetime) -> str:
    def field(match: re.Match[str]) -> str:
        return "[0-5][0-9]" if match[0] in ("%M", "%S") else hour.strftime(match[0])

    return _DIRECTIVE.sub(field, template)


def _files(path: Path) -> Iterator[Path]:
    """Hidden names in a folder are passed over: rsync and others write under them."""
    if path.is_file():
        yield path
    for folder, folders, names in os.walk(path):
        folders[:] = [name for name in folders if not name.startswith(".")]
        visible = (Path(folder, name) for name in names if not name.startswith("."))
        yield from filter(Path.is_file, visible)
