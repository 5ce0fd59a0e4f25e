"""What a microwave sounder sees through clear air. `simulate` is the entry point:

    atms = Sounder.named("atms")
    columns = Columns(pressure, t, q, surface_pressure, skin_temperature, wind_speed, sea)
    seen = simulate(columns, atms, [6, 7, 8], zenith, jacobian=True)

    seen.value            (..., column, channel): brightness temperatures, K
    seen.jacobian.t       (..., column, channel, level): their derivatives by `columns.t`
    seen.jacobian.weight  (..., column, channel, level): the weighting function

The leading axes are the members, if there are any. Levels come lowest first, units are SI, and
angles are in degrees. `Columns` and `Jacobian` list their fields. The result is on the device of
`t`. A Jacobian is costly and large, so ask for the mean's, and for the members' values alone.

A `Sounder` is read from a file in `sounders/`. It holds the scan's geometry, and each channel's
passbands, polarisation, error and peak pressure.
"""

from firstguess.observing.microwave.operator import Columns, Jacobian, Simulated, simulate
from firstguess.observing.microwave.sounder import Sounder, SounderChannel

__all__ = ["Columns", "Jacobian", "Simulated", "Sounder", "SounderChannel", "simulate"]
