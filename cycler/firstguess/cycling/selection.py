"""Which of a cycle's observations are compared with the background: their usage, and thinning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firstguess.cycling.background import Background
from firstguess.cycling.system import System
from firstguess.observing import instruments
from firstguess.observing.names import PLATFORMS, platform_of
from firstguess_obsproc import qc
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.platforms import superseded
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.usage import Usage, usage_of


@dataclass(frozen=True)
class Selected:
    table: Observations  # what thinning left
    kept: Mask  # of the rows that were given; the other masks are of `table`
    withheld: Mask
    passive: Mask  # withheld or monitored
    ignored: Mask
    thinned: dict[str, int]  # how many values of each platform it took


def select(system: System, table: Observations, background: Background) -> Selected:
    settings, parts = system.settings.qc, list(instruments.shares(table))
    usage = usage_of(table, settings.use, settings.monitor, settings.ignore)
    for instrument, rows, part in parts:
        usage[rows] = np.maximum(usage[rows], instrument.usage(part, system.settings))
    withheld, ignored = qc.from_stations(table, system.withheld), usage == Usage.IGNORE
    passive = withheld | (usage == Usage.MONITOR)
    if system.method.pointwise_only:
        passive |= ~instruments.pointwise(table)
    sound = qc.within(table, background.window) & (table.mark <= settings.worst_mark)
    sound &= ~(superseded(table) | ignored | qc.from_stations(table, system.rejected))

    kept, averages = np.ones(len(table), bool), []
    for instrument, rows, part in parts:
        kept[rows], columns = instrument.thin(
            part, sound[rows], passive[rows], background.mean, system.settings
        )
        averages += [(rows[kept[rows]], name, column) for name, column in columns.items()]
    counts = np.bincount(platform_of(table.report_type[~kept], table.variable[~kept]))
    thinned = {PLATFORMS[n]: int(count) for n, count in enumerate(counts) if count}
    table, place = table[kept], kept.cumsum() - 1
    for rows, name, column in averages:
        table[name][place[rows]] = column
    return Selected(table, kept, withheld[kept], passive[kept], ignored[kept], thinned)
