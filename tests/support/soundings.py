"""One invented ascent and a few surface reports, written as the public archives write them."""

# hPa, m, C, dewpoint in C, degrees, m/s. The first level is the ground.
ASCENT = [
    (987.0, 230, 11.0, 6.0, 180, 4.0),
    (850.0, 1460, 3.0, -2.0, 270, 10.0),
    (500.0, 5590, -21.0, -33.0, 360, 25.0),
]
# Pa, then t, q, u, v and gh or ps. q is worked out with Buck's formula, which the readers lack.
EXPECTED = [
    (98700, {"t": 284.15, "q": 5.914e-3, "u": 0, "v": 4, "ps": 98700}),
    (85000, {"t": 276.15, "q": 3.870e-3, "u": 10, "v": 0, "gh": 1460}),
    (50000, {"t": 252.15, "q": 4.766e-4, "u": 0, "v": -25, "gh": 5590}),
]
NONE = -888888


def igra(date="2021 03 09 00", release="2315"):
    lines = [f"#FRM00007145 {date} {release} {len(ASCENT):4} ncdc-gts           487700    20100"]
    for n, (p, z, t, td, direction, speed) in enumerate(ASCENT):
        lines.append(
            f"{'10' if n else '21'} {n * 1000:5} {p * 100:6.0f}B{z:5}B{t * 10:5.0f}B-9999 "
            f"{(t - td) * 10:5.0f} {direction:5} {speed * 10:5.0f} "
        )
    return "\n".join(lines) + "\n"


def wyoming_list(hour="00", knots=True):
    rule, unit = "-" * 56, 3600 / 1852 if knots else 1
    levels = [
        f"{p:7.1f}{z:7}{t:7.1f}{td:7.1f}{'':14}{direction:7}{speed * unit:7.2f}"
        for p, z, t, td, direction, speed in ASCENT
    ]
    lines = [
        f"<H2>07145 Trappes Observations at {hour}Z 09 Mar 2021</H2>",
        *("<PRE>", rule),
        f"   PRES   HGHT   TEMP   DWPT   RELH   MIXR   DRCT   {'SKNT' if knots else 'SPED'}",
        f"    hPa     m      C      C      %    g/kg    deg   {'knot' if knots else ' m/s'}",
        *(rule, *levels),
        "</PRE><H3>Station information and sounding indices</H3><PRE>",
        *("  Station number: 7145", f"  Observation time: 210309/{hour}00"),
        *("  Station latitude: 48.77", "  Station longitude: 2.01", "  Station elevation: 230.0"),
        "</PRE>",
    ]
    return "\n".join(lines) + "\n"


def wyoming_csv():
    return (
        "time,longitude,latitude,pressure_hPa,geopotential height_m,temperature_C,"
        "dew point temperature_C,wind direction_degree,wind speed_m/s\n"
    ) + "".join(f"2021-03-08 23:15:00,2.01,48.77,{','.join(map(str, row))}\n" for row in ASCENT)


def little_r(levels=None, form="FM-35 TEMP", station="07145", msl=NONE, bogus="F"):
    """A level is pressure, height, t, dewpoint, speed and direction; each may be (value, flag)."""

    def line(values, size):
        pairs = [v if isinstance(v, tuple) else (v, 0) for v in [*values, *[NONE] * size][:size]]
        return "".join(f"{value:13.5f}{flag:7}" for value, flag in pairs)

    levels = levels or [
        (100 * p, z, t + 273.15, td + 273.15, speed, direction)
        for p, z, t, td, direction, speed in ASCENT
    ]
    header = (
        f"{48.77:20.5f}{2.01:20.5f}{station:40}{'Trappes':40}{form:40}{'':40}{230:20.5f}"
        f"{1:10}{0:10}{0:10}{1:10}{0:10}{'T':>10}{bogus:>10}{'F':>10}{NONE:10}{NONE:10}"
        f"{'20210309000000':>20}{line([msl], 13)}"
    )
    body = [line(level, 10) for level in [*levels, (-777777, -777777, len(levels))]]
    return "\n".join([header, *body, f"{1:7}{0:7}{0:7}", ""])


ISD_CELLS = ("270,1,N,0062,1", "-0123,1", "-0150,1", "10312,1", "99999,9,08391,1")


def isd_csv(cells=ISD_CELLS, kind="FM-12"):
    row = ("72469023062", "2021-03-09T00:00:00", "39.77", "-104.87", "1611.0", kind, *cells)
    return (
        "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,REPORT_TYPE,WND,TMP,DEW,SLP,MA1\n"
        + ",".join(f'"{cell}"' for cell in row)
        + "\n"
    )


def isd_fixed(cells=ISD_CELLS, kind="FM-12"):
    wind, t, td, msl, ma1 = (cell.replace(",", "") for cell in cells)
    return (
        f"002972469023062202103090000"
        f"4+39770-104870{kind:5}+161199999V020"
        f"{wind}9999999N999999999{t}{td}{msl}ADDMA1{ma1}REMSYN004BUFR\n"
    )


IOWA = """\
#DEBUG: Time Zone     -> Etc/UTC
station,valid,lon,lat,elevation,tmpf,dwpf,drct,sknt,alti,mslp,metar
DEN,2021-03-09 00:53,-104.65,39.83,1656.00,50.00,M,90.00,20.00,29.90,1008.10,KDEN 090053Z
DEN,2021-03-09 01:10,-104.65,39.83,1656.00,M,M,M,4.00,29.90,M,KDEN 090110Z
"""
ERDDAP = """\
time,latitude,longitude,station,air_temperature,air_temperature_qc_agg,\
air_pressure_at_mean_sea_level,wind_speed,wind_from_direction,sea_water_temperature
UTC,degrees_north,degrees_east,,degree_Celsius,,millibars,m.s-1,degrees,degree_Celsius
2021-03-09T00:00:00Z,36.8,-122.4,46042,11.5,1,1019.5,7.0,360.0,12.4
2021-03-09T00:10:00Z,36.8,-122.4,46042,41.5,4,NaN,NaN,NaN,12.4
"""
