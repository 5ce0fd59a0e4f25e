"""The radiances of microwave sounders, as brightness temperatures."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.types.base import CLASSES, Observable, ObsType

BRIGHTNESS_TEMPERATURE = 10
NOISE = 0.2  # K: the error of a value that has none. The cycle adds its channel's.
RANGE = (50, 350)


class RadianceType(ObsType):
    def error_class(self, table: Observations) -> Index:
        """An instrument's channel, on whichever satellite."""
        names, instrument = np.unique(table["instrument"], return_inverse=True)
        first = np.array([zlib.crc32(name) for name in names.tolist()], np.int64)
        return np.asarray((first[instrument] + table["channel"]) % CLASSES)

    def describe(self, identity: Mapping[str, Any]) -> str:
        kind = " as antenna temperature" if identity["antenna"] > 0 else ""
        return "{instrument} {channel} on {satellite}".format_map(identity) + kind


RADIANCES = RadianceType(
    "radiances",
    [Observable(BRIGHTNESS_TEMPERATURE, "brightness_temperature", "K", RANGE,
                error=NOISE, place="column", gross=30)],
    columns={
        "instrument": str,
        "satellite": int,  # WMO's number
        "channel": int,  # the instrument's own, from 1
        "zenith_angle": float,  # degrees
        "scan_position": int,  # from 1
        "antenna": int,  # 1 if the value still holds what the antenna's side lobes saw
    },
    required=("instrument", "satellite", "channel", "zenith_angle", "scan_position"),
    identity=("instrument", "satellite", "antenna", "channel"),
    scan="scan_position",
    averaged=False,  # The cycle has already averaged their spots, whose channels stay together.
)  # fmt: skip
