"""The zenith total delay of a navigation satellite's signal, at a receiver on the ground.

    pip install ./examples/zenith_delay
    firstguess run --obs prepbufr/ delays.csv ...

`delays.csv` has the columns time, station, lat, lon, elevation and zenith_delay, which is in m.
"""

import numpy as np

from firstguess import Instrument, Observable, ObsType

GRAVITY, R_DRY, R_VAPOUR = 9.80665, 287.05, 461.5
K2, K3 = 0.221, 3739.0  # of water vapour's refractivity, K/Pa and K²/Pa (Bevis et al. 1994)

DELAY = Observable(
    11, "zenith_delay", "m", (1.0, 3.0), error=0.015, place="surface", shown=("mm", 1000)
)


class ZenithDelay(Instrument):
    type = ObsType("zenith delays", [DELAY], station_biases=True)
    fields = ("z", "t", "q")

    def equivalents(self, table, columns):
        levels, z, t, q = columns.pressure, columns["z"], columns["t"], columns["q"]

        # The pressure at the receiver, hydrostatically from the nearest level.
        drop = z - GRAVITY * columns.tensor(table.elevation)[:, None]
        from_each = levels * (drop / (R_DRY * t * (1 + 0.608 * q))).exp()
        pressure = from_each.gather(-1, drop.abs().argmin(-1, keepdim=True))

        # The dry air's delay follows from that alone (Saastamoinen 1972).
        gravity = 1 - 0.00266 * np.cos(np.radians(2 * table.lat)) - 2.8e-7 * table.elevation
        dry = 2.2768e-5 * pressure[..., 0] / columns.tensor(gravity)

        # Each level stands for the air that is nearest to it, and above the receiver.
        middles = ((levels[1:] + levels[:-1]) / 2).tolist()
        edges = columns.tensor([np.inf, *middles, 0]).minimum(pressure)
        mass = -edges.diff() / GRAVITY
        return dry + 1e-6 * R_VAPOUR * (q * (K2 + K3 / t) * mass).sum(-1)
