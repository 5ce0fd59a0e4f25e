"""What cycle.json says of a group that is held out. `warning` has it all in one sentence."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from firstguess.observing import names
from firstguess.observing.sites import QUANTITIES, Sites
from firstguess_obsproc.groups import Index
from firstguess_obsproc.qc import Fate

Entry = dict[str, Any]


def fault_entry(
    sites: Sites, members: Index, paths: Sequence[str], wild: bool, since: float
) -> Entry:
    """`since` is in hours from 1970."""
    entry = _entry(sites, members, paths, Fate.GROUP)
    entry["since"] = f"{datetime.fromtimestamp(3600 * since, UTC):%Y-%m-%dT%H:%M:%SZ}"
    entry["size"] = size = round(float(np.median(sites.size[members])), 1)
    offset, unit = sites.typical_offset(members), QUANTITIES[sites.quantity[members[0]]].unit
    if wild:
        reason = f"they are {size} times as far from the background as expected"
        reason += ", as if their positions or units were wrong"
    elif unit:
        entry["offset"] = round(offset, 1)
        side = "high" if offset > 0 else "low"
        reason = f"they read {abs(offset) / unit[1]:.1f} {unit[0]} too {side}"
    else:
        entry["factor"] = factor = round(1 + offset, 2)
        reason = f"they are {factor} times the background's"
        reason += ", as if reversed" if factor < 0 else ""
    return _worded(entry, f"are held out until they agree again: {reason}")


def repeats_entry(sites: Sites, members: Index, paths: Sequence[str]) -> Entry:
    entry = _entry(sites, members, paths, Fate.REPEATED)
    return _worded(entry, "are not used: they repeat an earlier cycle's under new times")


def _entry(sites: Sites, members: Index, paths: Sequence[str], fate: Fate) -> Entry:
    variable = np.array([quantity.variables[0] for quantity in QUANTITIES])
    platform = names.platform_of(sites.report_type[members], variable[sites.quantity[members]])
    return {
        "fate": fate.name.lower(),
        "variables": [QUANTITIES[n].name for n in np.unique(sites.quantity[members])],
        "region": names.name_region(sites.lat[members], sites.lon[members]),
        "network": names.name_networks(platform.repeat(sites.count[members])),
        "report_types": np.unique(sites.report_type[members]).tolist(),
        "file": _file(sites, members, paths),
        "values": int(sites.count[members].sum()),
    }


def _file(sites: Sites, members: Index, paths: Sequence[str]) -> str | None:
    """The one that holds the group, if it holds few sound reports of the same kinds."""
    file = int(np.bincount(sites.file[members]).argmax())
    inside = (sites.file[members] == file).sum()
    alike = (np.isin(sites.kind, sites.kind[members]) & (sites.file == file)).sum()
    return paths[file] if paths and inside > 0.9 * len(members) and inside > 0.8 * alike else None


def _worded(entry: Entry, verdict: str) -> Entry:
    values = f"{entry['values']:,} values of {names.listed(entry['variables'])}"
    source = f"{entry['network']} in {entry['region']}"
    source += f" (file {entry['file']})" if entry["file"] else ""
    return entry | {"warning": f"{values} from {source} {verdict}"}
