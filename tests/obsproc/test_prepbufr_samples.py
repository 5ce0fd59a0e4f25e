"""Real files against what NCEPLIBS-bufr decodes from them."""

import numpy as np
import pandas as pd
import pytest

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers import read_observations

FILES = [f"prepqm8901{cycle}.gz" for cycle in ("0106", "0112", "0118", "0200", "0206")] + [
    f"gdas.t12z.{kind}.prepbufr" for kind in ("acft_profiles", "adpsfc", "adpupa", "sfcshp")
]
LEVEL = ["msg", "subset", "level"]


def reference(data, name):
    """A row for each level, with the temperature event below VIRTMP's where there is one."""
    stem = data / "expected" / name.rpartition(".")[0]
    levels = pd.read_csv(f"{stem}.csv.gz", dtype={"SID": str}, keep_default_na=False, na_values="")
    if (levels.TPC == 8).any():
        events = pd.read_csv(f"{stem}.tevents.csv.gz")
        below = events[events.event == 1].set_index(LEVEL)
        virtual = levels[levels.TPC == 8]
        sensible = below.loc[pd.MultiIndex.from_frame(virtual[LEVEL]), ["TOB", "TQM"]]
        levels.loc[virtual.index, ["TOB", "TQM"]] = sensible.to_numpy()
    return levels


@pytest.mark.parametrize("name", FILES)
def test_every_value_equals_the_reference(data, name):
    decoded = read_observations(data / "prepbufr" / name)
    table, levels = decoded.observations.to_arrow().to_pandas(), reference(data, name)
    assert decoded.messages.used == levels.groupby("msg_type").msg.nunique().to_dict()
    assert not decoded.messages.skipped
    assert not decoded.messages.dropped
    assert (table.error > 0).all()

    measures_height = (levels.TYP == 120) & (levels.CAT != 0)
    measures_pressure = levels.TYP.isin([120, 180, 181, 191]) & (levels.CAT == 0)
    expected = {
        "t": (levels.TOB + 273.15, "TQM", levels.TOE),
        "q": (levels.QOB / 1e6, "QQM", None),
        "u": (levels.UOB, "WQM", levels.WOE),
        "v": (levels.VOB, "WQM", levels.WOE),
        "gh": (levels.ZOB.where(measures_height), "ZQM", levels.ZOE),
        "ps": (100 * levels.POB.where(measures_pressure), "PQM", 100 * levels.POE),
        "msl": (100 * levels.PMO, "PMQ", None),
    }
    assert len(table) == sum(value.count() for value, _, _ in expected.values())
    for variable, (value, mark, error) in expected.items():
        ours, theirs = table[table.variable == variable], levels[value.notna()]
        np.testing.assert_allclose(ours.value, value.dropna(), rtol=2e-7, atol=1e-12)
        np.testing.assert_allclose(ours.pressure, 100 * theirs.POB, rtol=2e-7)
        np.testing.assert_allclose(ours.lat, theirs.YDR.fillna(theirs.YOB), atol=1e-5)
        np.testing.assert_allclose(ours.lon, theirs.XDR.fillna(theirs.XOB) % 360, atol=1e-4)
        assert ours.station.tolist() == theirs.SID.fillna("").str.strip().tolist()
        cycle = pd.to_datetime(str(levels.msg_date[0]), format="%Y%m%d%H", utc=True)
        seconds = (ours.time - cycle).dt.total_seconds()
        np.testing.assert_allclose(seconds, 3600 * theirs.HRDR.fillna(theirs.DHR), atol=0.51)
        profiled = (200 if variable in ("u", "v") else 100) + theirs.TYP % 100
        np.testing.assert_array_equal(ours.report_type, theirs.TYP.mask(theirs.TYP > 300, profiled))
        # The one departure from the file: a sound value takes on its coordinate's bad mark.
        own, coordinate = theirs[mark].fillna(2), theirs.ZQM if variable == "ps" else theirs.PQM
        spoiled = (coordinate > 3) & ((own <= 3) | (own == 9)) & (variable != "msl")
        np.testing.assert_array_equal(ours.mark, own.mask(spoiled, coordinate))
        if error is not None:
            given = error[theirs.index].to_numpy()
            np.testing.assert_allclose(ours.error[given > 0], given[given > 0], rtol=2e-7)


def test_model_soundings_are_refused(data):
    with pytest.raises(InputError, match="no conventional observations, only GFSCLS1"):
        read_observations(data / "prepbufr" / "not_observations.bufr")
