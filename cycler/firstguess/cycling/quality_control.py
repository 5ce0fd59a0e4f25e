"""Quality control of one cycle's observations, from thinning to superobs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.observation import ObsErrors
from firstguess.cycling.background import Background
from firstguess.cycling.memory import Memory
from firstguess.cycling.selection import Selected, select
from firstguess.cycling.system import System
from firstguess.observing.departures import Departures, clear_of_cloud, compare
from firstguess.observing.groups import Compared, GroupFates, check_groups
from firstguess.observing.satellite_winds import screened
from firstguess.observing.space import ObsSpace, observation_space
from firstguess_kernels.backend import thread_count
from firstguess_obsproc import qc, superobs
from firstguess_obsproc.buddies import check_departures
from firstguess_obsproc.channels import levels_of
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate, Fates, Mask

_UNLEARNED = 0.5  # The checks allow for a background this much worse, until its error is known.
_HUBER = 1.5  # Beyond this distance from its buddies, a report's pull stops growing.
_SOUND_SHARE = 0.75  # A cycle teaches nothing if fewer of its departures pass the checks.
# Once errors are known, a departure beyond this many deviations counts against its cycle too.
# But what goes on for so many cycles is no accident, and must be learned.
_UNLIKELY, _PATIENCE = 2.5, 8


@dataclass(frozen=True)
class Checks:
    table: Observations  # what thinning left
    fate: Fates  # of each of its rows
    withheld: Mask  # likewise
    thinned: dict[str, int]  # how many values of each kind it took
    departures: Departures
    groups: GroupFates
    voice: Floats  # (departure,): its share of its station's one. 0 if passive or repeated.
    surprised: bool  # whether many departures are far larger than expected
    in_doubt: bool  # whether so much is amiss that nothing may be learned
    stations: int  # that errors may be learned from


@dataclass(frozen=True)
class Screened:
    """What can be told without the background's error."""

    chosen: Selected
    fate: Fates  # of each of its rows
    departures: Departures
    cloudy: Mask  # (departure,)


def screen(system: System, table: Observations, background: Background, memory: Memory) -> Screened:
    chosen, settings = select(system, screened(table), background), system.settings.qc
    limits = background.window, settings.worst_mark, system.rejected, chosen.ignored
    table, fate = chosen.table, qc.screen(chosen.table, *limits)
    learned = memory.terrain, memory.biases, memory.coefficients
    trajectory, mean = background.trajectory, background.mean
    departures, fate = compare(table, fate, chosen.passive, trajectory, mean, *learned)
    return Screened(chosen, fate, *clear_of_cloud(departures, one_sided=system.method.heavy_tails))


def quality_control(
    system: System,
    sound: Screened,
    files: Sequence[tuple[str, int]],
    B: BackgroundErrors,
    memory: Memory,
) -> tuple[ObsSpace, Checks]:
    """`files` has the name and the number of rows of each input."""
    chosen, fate, departures = sound.chosen, sound.fate.copy(), sound.departures
    table, withheld, mean = chosen.table, chosen.withheld, departures.jacobian.background
    θ, settings, sizes = memory.statistics, system.settings, [size for _, size in files]
    file = np.repeat(np.arange(len(sizes) or 1), sizes or len(chosen.kept))[chosen.kept]

    error, spread = ObsErrors(departures.table).total(θ.reports), B.std_at(departures.jacobian, θ)
    active = np.flatnonzero(~departures.passive)
    rows, paths = departures.rows[active], [path for path, _ in files]
    compared = Compared(
        departures.table[active],
        table.value[rows],
        error[active],
        spread[active],
        file[rows],
        paths,
    )
    groups = check_groups(compared, memory.groups, mean.time, B.static.cold, θ.cycles)
    fate[departures.rows] = np.where(withheld[departures.rows], Fate.WITHHELD, Fate.MONITORED)
    fate[rows], fate[departures.rows[sound.cloudy]] = groups.fate, Fate.CLOUD

    doubt = 1 + _UNLEARNED / (1 + θ.cycles) ** 2 * (settings.ensemble.model_error is None)
    weight = _check_singly(system, departures, fate, error, doubt * spread, B.static.cold)
    used = fate[departures.rows] == Fate.USED
    obs = observation_space(
        departures.table[used], weight[used], spread[used], mean, memory.terrain
    )
    H = replace(obs.H, mapper=system.mapper)
    obs = replace(obs, H=H, correction=departures.correction[used])

    voice = np.zeros(len(error))
    voice[active] = groups.voice
    likely = np.abs(departures.table.value) < _UNLIKELY * np.hypot(error, spread)
    failed, surprised = (bool(voice @ x < _SOUND_SHARE * voice.sum()) for x in (used, likely))
    in_doubt = failed or (surprised and θ.settled and memory.surprises < _PATIENCE)
    stations = 0 if in_doubt else len(np.unique(qc.station_codes(obs.table)))
    verdict = groups, voice, surprised, in_doubt, stations
    return obs, Checks(table, fate, withheld, chosen.thinned, departures, *verdict)


def _check_singly(
    system: System, departures: Departures, fate: Fates, error: Floats, spread: Floats, cold: bool
) -> Floats:
    """The background and buddy checks, which set `fate` in place. Returns Huber's weights."""
    settings, chosen = system.settings.qc, np.flatnonzero(fate[departures.rows] == Fate.USED)
    table = replace(departures.table[chosen], error=error[chosen].astype(np.float32))
    layer, threads = superobs.layers(table, levels_of(system.channels)), thread_count()
    verdict, distance = check_departures(
        table, spread[chosen], layer, settings.background, settings.buddy, threads, cold
    )
    fate[departures.rows[chosen]], weight = qc.pair_winds(table, verdict), np.ones(len(error))
    weight[chosen] = 1 / np.maximum(1, distance / _HUBER)
    return weight
