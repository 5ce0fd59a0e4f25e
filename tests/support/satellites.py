"""Satellite reports as ecCodes encodes and decodes them, and NCEP's dumps made from those.

No real satwnd dump is at hand. These follow the layouts in NCEP's table bufrtab.005.
"""

import re

import eccodes
import numpy as np

from support.reports import wmo_bufr

MISSING = eccodes.CODES_MISSING_DOUBLE

# fmt: off
MNEMONICS = {
    "SAID": 1007, "GNAP": 1032, "OGCE": 1033, "GNAPS": 1044, "SWCM": 2023, "SCCF": 2153,
    "EHAM": 2162, "YEAR": 4001, "MNTH": 4002, "DAYS": 4003, "HOUR": 4004, "MINU": 4005,
    "SECO": 4006, "CLATH": 5001, "CLAT": 5002, "CLONH": 6001, "CLON": 6002, "PRLC": 7004,
    "SAZA": 7024, "TSIG": 8021, "WDIR": 11001, "WSPD": 11002, "UWND": 11003, "VWND": 11004,
    "TMBR": 12163, "SOFTV": 25061, "PCCF": 33007, "DRF8BIT": 31001,
    "PTID": 1050, "SCLF": 2020, "MEFR": 2121, "HEIT": 7007, "IMPP": 7040, "FOST": 8023,
    "ELRC": 10035, "GEODU": 10036, "ARFR": 15036, "BNDA": 15037, "QFRO": 33039,
    "FOVN": 5043, "CHNM": 5042, "TMANT": 12066, "SIID": 2019, "SLNM": 5041,
    "NGQI": 33078, "ATMSGQ": 33079, "ATMSSQ": 33080, "ATMSCHQ": 33081,
    "SWQM": 2163,  # NCEP's own, for which this one of WMO's stands in: it also has four bits
}
# fmt: on
CLOCK = "YEAR MNTH DAYS HOUR MINU SECO"
# As in NCEP's tables, {X} is repeated as often as each report says, and "X"4 four times.
SEQUENCES = {
    "NC005010": f'SAID OGCE SAZA {CLOCK} CLAT CLON SWCM SCCF SWQM PRLC WDIR "GQCPRMS"4 WSPD '
    '"GQCPRMS"4 "TWIND"4',
    "NC005030": f"OGCE SOFTV SAID SCCF SWCM CLATH CLONH {CLOCK} EHAM PRLC WDIR WSPD UWND VWND "
    'SAZA {AMVAHA} {AMVIVR} OGCE TSIG PRLC "AMVQIC"4 PRLC UWND VWND',
    "NC021041": f"SAID {CLOCK} CLAT CLON TMBR",
    "NC021203": f"SAID SIID {CLOCK} SLNM FOVN ATMSGQ ATMSSQ NGQI CLATH CLONH SAZA {{ATMSCH}}",
    "ATMSCH": "CHNM TMANT TMBR ATMSCHQ",
    "NC021023": f'{CLOCK} CLAT CLON SAID SIID FOVN SAZA "BRITCSTC"15',
    "BRITCSTC": "CHNM TMBR",
    "NC003010": f"SAID {CLOCK} QFRO PCCF SCLF PTID CLATH CLONH ELRC GEODU {{ROSEQ1}} {{ROSEQ3}}",
    "ROSEQ1": "CLATH CLONH {ROSEQ2} PCCF",
    "ROSEQ2": "MEFR IMPP BNDA FOST BNDA FOST",
    "ROSEQ3": "HEIT ARFR FOST ARFR FOST PCCF",
    "GQCPRMS": "OGCE GNAP PCCF",
    "TWIND": "TSIG HOUR MINU SECO WDIR WSPD",
    "AMVAHA": "EHAM PRLC",
    "AMVIVR": "CLATH CLONH UWND VWND",
    "AMVQIC": "GNAPS PCCF",
    "NC005002": f"SAID {CLOCK} CLAT CLON PRLC WDIR WSPD",
}
_NUMBERS = {name: 362001 + k for k, name in enumerate(SEQUENCES)}


def decoded(message):
    """A function that gives any key's values in a message, with NaN for missing ones."""
    handle = eccodes.codes_new_from_message(bytes(message))
    eccodes.codes_set(handle, "unpack", 1)

    def get(key):
        values = eccodes.codes_get_double_array(handle, key)
        return np.where(values == MISSING, np.nan, values)

    return get


def dump(kind, values, subsets, **replications):
    """Tables, and a message whose data ecCodes encoded from WMO's descriptors."""
    category, subcategory = int(kind[2:5]), int(kind[5:])
    packed = subsets > 1
    message = wmo_bufr(category, _standard(kind), values, subsets, packed, **replications)
    at = 8 + int.from_bytes(message[8:11])
    data = message[at + int.from_bytes(message[at : at + 3]) + 4 : -4]
    flags = 0xC0 if packed else 0x80
    return _tables(), _message(category, subcategory, [_NUMBERS[kind]], subsets, data, flags)


def winds(count, seed=0):
    """The values of random GOES-R winds, for the message type NC005030."""
    random = np.random.default_rng(seed)

    def uniform(low, high, decimals=0):
        return random.uniform(low, high, count).round(decimals).tolist()

    values = {
        "#1#satelliteIdentifier": 270,
        "satelliteDerivedWindComputationMethod": 1,
        "#1#minute": uniform(0, 59),
        "#1#latitude": uniform(-60, 60, 5),
        "#1#longitude": uniform(-180, 180, 5),
        "#1#pressure": uniform(15000, 95000, -1),
        "#1#windDirection": uniform(1, 360),
        "#1#windSpeed": uniform(3, 60, 1),
        "#2#pressure": uniform(15000, 95000, -1),
        "#2#latitude": uniform(-60, 60, 5),
        "#2#u": uniform(-30, 30, 1),
    }
    for rank, application in enumerate((4, 5, 6, 7), 1):
        values[f"#{rank}#standardGeneratingApplication"] = application
        values[f"#{rank}#percentConfidence"] = uniform(50, 100)
    return values


def atms(wmo=False, **changes):
    """One spot in NCEP's dump, or WMO's. Its second channel has only an antenna temperature."""
    values = {"satelliteIdentifier": 225, "fieldOfViewNumber": 20, "satelliteZenithAngle": 36.5}
    values |= {"latitude": -40.0, "longitude": -10.0, "channelNumber": [6, 7]}
    values |= {"antennaTemperature": [249.0, 235.0], "brightnessTemperature": [250.0, MISSING]}
    values |= {"satelliteInstruments": 621} | changes
    if wmo:
        return wmo_bufr(21, [310061], values, ExtendedDelayed=[2])
    return b"".join(dump("NC021203", values, 1, Delayed=[2]))


def profile(flags=0):
    """The values of two rays and two refractivities, each followed by its error."""
    return {
        "satelliteIdentifier": 750,
        "satelliteClassification": 401,
        "platformTransmitterIdNumber": 7,
        "radioOccultationDataQualityFlags": flags,
        "earthLocalRadiusOfCurvature": 6_370_000.0,
        "geoidUndulation": 20.0,
        "latitude": [-40.0, -40.5, MISSING],
        "longitude": [-10.0, -10.5, MISSING],
        "meanFrequency": [0.0, 0.0],
        "impactParameter": [6_378_000.0, 6_390_000.0],
        "bendingAngle": [0.009, 0.0001, 0.0016, 0.00002],
        "height": [7000, 19900],
        "atmosphericRefractivity": [130.0, 1.0, 20.0, 0.1],
    }


def occultation(descriptors=(310026,), flags=0, header=(), **changes):
    values = profile(flags)
    if 310226 in descriptors:  # It has neither errors nor refractivity.
        values["bendingAngle"] = values["bendingAngle"][::2]
        del values["height"], values["atmosphericRefractivity"]
    counts = {"ExtendedDelayed": [2, 2, 0], "Delayed": [1, 1]}
    return wmo_bufr(3, list(descriptors), values | changes, header=header, **counts)


def atmprf(folder, form="NETCDF3_CLASSIC", bad="0"):
    import netCDF4

    columns = {
        "Lat": ("deg", [-40, -40.5, -41]),
        "Lon": ("deg", [-10, -10.5, -11]),
        "MSL_alt": ("km", [7, 19.9, 60]),
        "Ref": ("N", [130, 20, -999]),
        "Impact_height": ("km", [7.98, 19.98, 59.98]),
        "Bend_ang": ("rad", [0.009, -999, -1e-6]),
    }
    with netCDF4.Dataset(folder / "profile.nc", "w", format=form) as file:
        clock = {"year": 2018, "month": 11, "day": 20, "hour": 12, "minute": 0, "second": 0.0}
        file.setncatts(clock | {"rfict": 6370.0, "rgeoid": 0.02, "bad": bad})
        file.fileStamp = "C2E1.2018.324.12.00.R05"
        file.createDimension("MSL_alt", 3)
        for name, (units, values) in columns.items():
            variable = file.createVariable(name, "f8", ["MSL_alt"], fill_value=-999)
            variable[:] = values
            variable.units = units
        file["Bend_ang"].valid_range = [0.0, 10.0]
    return (folder / "profile.nc").read_bytes()


def _parts(name):
    """Each part's name, and how often it comes: 0 if the report says, None if it stands alone."""
    for part in SEQUENCES[name].split():
        times = 0 if part[0] == "{" else int(part.split('"')[2]) if part[0] == '"' else None
        yield (part if times is None else re.split('["}]', part[1:])[0]), times


def _standard(name):
    codes = []
    for part, times in _parts(name):
        inner = [MNEMONICS[part]] if times is None else _standard(part)
        head = [] if times is None else [100000 + 1000 * len(inner) + times]
        codes += head + [31001] * (times == 0) + inner
    return codes


def _tables():
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(handle, "masterTablesVersionNumber", 35)
    elements = {name: code for name, code in MNEMONICS.items() if name != "DRF8BIT"}
    eccodes.codes_set_array(handle, "unexpandedDescriptors", list(elements.values()))
    keys = (f"expandedOriginal{key}" for key in ("Scales", "References", "Widths"))
    columns = np.transpose([eccodes.codes_get_array(handle, key) for key in keys])
    shapes = dict(zip(elements, columns, strict=True))
    eccodes.codes_release(handle)
    numbers = MNEMONICS | _NUMBERS | {"SWQM": 33216}
    a = [f"{_NUMBERS[name] % 1000:03}{name:64}" for name in SEQUENCES if name.startswith("NC")]
    b = [
        f"{numbers[name]:06}{name:64}{'CCITT IA5' if name == 'SOFTV' else 'NUMERIC':24}"
        f"{int(scale):<+4}{int(reference):<+11}{int(bits):<3}"
        for name, (scale, reference, bits) in (shapes | {"DRF8BIT": (0, 0, 8)}).items()
    ]
    sequences = {("DRP8BIT", 360002): [101000, 31001]}
    for name, number in _NUMBERS.items():
        codes = sequences[name, number] = []
        for part, times in _parts(name):
            codes += [
                *([] if times is None else [101000 + times if times else 360002]),
                numbers[part],
            ]
    d = [
        f"{number}{name:64}{chr(len(codes))}" + "".join(f"{code:06}" for code in codes)
        for (name, number), codes in sequences.items()
    ]
    data = b"".join(bytes([len(rows)]) + "".join(rows).encode() for rows in (a, b, d))
    layout = [103000, 31001, 1, 2, 3, 101000, 31001, 300004]
    layout += [105000, 31001, 300003, 205064, 101000, 31001, 30]
    return _message(11, 1, layout, 1, data) + _message(11, 1, layout, 0, bytes(3))


def _message(category, subcategory, descriptors, subsets, data, flags=0x80):
    """Edition 3, from NCEP, of 2018-11-20 12Z."""

    def section(content):
        content += bytes((len(content) + 3) % 2)
        return (len(content) + 3).to_bytes(3) + content

    codes = (d // 100000 << 14 | d // 1000 % 100 << 8 | d % 1000 for d in descriptors)
    body = section(bytes([0, 3, 7, 0, 0, category, subcategory, 29, 0, 18, 11, 20, 12, 0, 21]))
    body += section(
        b"\0" + subsets.to_bytes(2) + bytes([flags]) + b"".join(c.to_bytes(2) for c in codes)
    )
    body += section(b"\0" + data)
    return b"BUFR" + (len(body) + 12).to_bytes(3) + b"\3" + body + b"7777"
