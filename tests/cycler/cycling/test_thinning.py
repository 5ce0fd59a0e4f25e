import numpy as np
import pytest

from firstguess.observing.satellite_winds import screened
from firstguess_obsproc.observations import Observations, Variable


@pytest.mark.parametrize(
    ("report_type", "lat", "lon", "sound", "unsound"),
    [
        (245, 55, 330, 200, 150),  # the tropopause
        (245, 0, 330, 150, 600),
        (260, 65, 110, 700, 850),  # Siberia
        (244, -80, 90, 400, 600),  # the Antarctic plateau
        (257, 85, 0, 750, 850),  # sea ice
        (260, -60, 250, 900, 960),  # open sea
    ],
)
def test_a_cycle_marks_winds_at_unreliable_heights(report_type, lat, lon, sound, unsound):
    table = Observations.of(
        time=np.datetime64("2018-11-20T12"),
        report_type=[report_type] * 3 + [220],
        lat=lat,
        lon=lon,
        pressure=100 * np.array([sound, unsound, unsound, unsound]),
        variable=Variable.U,
        value=np.ones(4),
        error=4,
        mark=[2, 2, 0, 2],
    )
    assert screened(table).mark.tolist() == [2, 13, 0, 2]
