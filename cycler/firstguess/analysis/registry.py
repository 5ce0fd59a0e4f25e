"""Analysis methods by name."""

from __future__ import annotations

from difflib import get_close_matches

from firstguess.analysis.ensf import Ensf
from firstguess.analysis.letkf import Letkf
from firstguess.analysis.local import LocalFilter
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.method import Analysis, Map
from firstguess.settings import CycleSettings
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

_LOCAL: dict[str, type[LocalFilter]] = {"ensf": Ensf, "letkf": Letkf}
_COLUMNS_PER_HALF_WIDTH = 2.4  # weights vary no faster than the taper that makes them


def load_method(settings: CycleSettings, grid: Grid, channels: Channels, mapper: Map) -> Analysis:
    name = settings.method
    if name not in _LOCAL:
        guess = "".join(f" (did you mean {near}?)" for near in get_close_matches(name, _LOCAL, 1))
        raise InputError(f"unknown method {name!r}{guess}: use {' or '.join(_LOCAL)}")
    width, depth = settings.analysis.horizontal_km, settings.analysis.vertical
    spacing = max(width / _COLUMNS_PER_HALF_WIDTH, 111 * grid.spacing)
    return _LOCAL[name](Localisation(width, depth, spacing, _nodes(channels)), map=mapper)


def _nodes(channels: Channels) -> tuple[float, ...]:
    """The levels to solve at: the state's own, if it has no more than the usual nodes."""
    levels = {channel.level or 1000 for channel in channels}
    return tuple(sorted(levels)) if len(levels) <= len(Localisation.levels) else Localisation.levels
