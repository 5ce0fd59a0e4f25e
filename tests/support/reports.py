"""Small files of observations, and decoders that misbehave."""

import os
from datetime import UTC, datetime
from itertools import groupby

import numpy as np

from firstguess_obsproc.writers.ncep_bufr import report_messages, table_messages

CYCLE = datetime(2020, 11, 1, 12, tzinfo=UTC)


def level(pressure, category=1, pressure_mark=2, **mnemonics):
    return {"CAT": category, "PEVN": [{"POB": pressure, "PQM": pressure_mark}], **mnemonics}


def temperature(kelvin, mark=2, program=1, reason=None):
    return {"TOB": kelvin - 273.15, "TQM": mark, "TPC": program, "TRC": reason}


def report(report_type, *levels, **mnemonics):
    header = {"SID": "72469", "XOB": 255.13, "YOB": 39.77, "DHR": 0, "ELV": 1611}
    return header | {"TYP": report_type, "PRSLEVEL": levels} | mnemonics


def prepbufr(cycle=CYCLE, **reports):
    """A file's bytes, from reports by message type; by default, two messages of one each."""
    reports = reports or {
        "ADPUPA": [report(120, level(500, TEVN=[temperature(250.15)]))],
        "AIRCFT": [report(230, level(250, 6, WEVN=[{"UOB": 30, "VOB": -5, "WQM": 1}]))],
    }
    return table_messages() + b"".join(report_messages(*item, cycle) for item in reports.items())


def wmo_bufr(category, descriptors, values, subsets=1, compressed=False, header=(), **replications):
    """One message of 2018-11-20 12Z, encoded by ecCodes."""
    import eccodes

    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    clock = {"year": 2018, "month": 11, "day": 20, "hour": 12, "minute": 0}
    usual = {"dataCategory": category, "numberOfSubsets": subsets, "compressedData": compressed}
    usual |= {f"typical{name.title()}": value for name, value in clock.items()}
    for key, value in (usual | {"masterTablesVersionNumber": 35} | dict(header)).items():
        eccodes.codes_set(handle, key, int(value))
    for kind, factors in replications.items():
        eccodes.codes_set_array(handle, f"input{kind}DescriptorReplicationFactor", factors)
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    ranks = range(1, 2 if compressed else subsets + 1)
    dated = {f"#{rank}#{name}": value for name, value in clock.items() for rank in ranks}
    for key, value in (dated | values).items():
        setter = eccodes.codes_set_array if isinstance(value, list) else eccodes.codes_set
        setter(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def rows(observations, *columns):
    """Tuples of these columns, with variables by name and numbers to six figures."""
    table = observations.to_arrow().select(columns).to_pylist()
    return [
        tuple(float(f"{x:.6g}") if isinstance(x, float) else x for x in row.values())
        for row in table
    ]


def assert_same(ours, theirs):
    for name, column in ours.held().items():
        np.testing.assert_array_equal(column, theirs[name], err_msg=name)


def crashing_decoder(path):
    os.abort()


def hanging_decoder(path):
    while True:
        pass


def by_report(observations, *keys):
    """For each run of rows that share these columns: the columns, then each variable's value."""
    return [
        (*shared, {row[-2]: row[-1] for row in run})
        for shared, run in groupby(
            rows(observations, *keys, "variable", "value"), key=lambda row: row[:-2]
        )
    ]


def assert_reports(observations, keys, expected):
    """Humidity is compared to 1 %, since formulas for saturation differ by that much."""
    found = by_report(observations, *keys.split())
    assert [report[:-1] for report in found] == [report[:-1] for report in expected]
    for (*_, ours), (*_, theirs) in zip(found, expected, strict=True):
        assert ours.keys() == theirs.keys()
        for name, value in theirs.items():
            margin = 0.01 * value if name == "q" else 0.005
            assert abs(ours[name] - value) <= margin, f"{name} is {ours[name]}, not {value}"
