"""Simulated radiances, from their boxes to whole cycles, and one check with real spots."""

import pickle
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.demo import satellites
from firstguess.observing import microwave
from firstguess.observing.instruments import assess, operator_for
from firstguess.observing.radiances import RadianceInstrument, boxes, clouds
from firstguess.observing.varbc import TERMS, Coefficients, correct
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers import read_observations
from support.atmosphere import reports, resting
from support.second_device import counting, second_device

LEVELS = (1000, 850, 700, 500, 400, 300, 200, 100, 50)
NAMES = [f"{name}{level}" for name in "tq" for level in LEVELS]


@cache
def weather():
    return [regrid(s.select(parse_channels(NAMES)), Grid.regular(5)) for s in load_truth()[::7]]


def spots(count=800, time=None, **keys):
    truth = replace(weather()[1], time=time or weather()[1].time)
    return satellites.radiances(truth, load_terrain(), count, np.random.default_rng(0), **keys)


def soundings(count=400):
    random, truth = np.random.default_rng(1), weather()[1]
    lat, lon = np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)
    place = {"lat": lat.repeat(9), "lon": lon.repeat(9), "pressure": np.tile(LEVELS, count) * 100}
    table = reports(Variable.T, 0, truth.time, report_type=120, **place)
    exact = operator_for(table, truth, load_terrain())(truth.values)[0].numpy()
    return replace(table, value=exact + random.standard_normal(len(table), np.float32))


def analyse(*tables, previous=None, time=None, warmer=0.0, mapper=map, **keys):
    """From a guess that is two days old."""
    old, truth = weather()
    values = old.values + warmer * torch.tensor([n[0] == "t" for n in NAMES])[:, None, None]
    previous = previous or Guess((replace(old, values=values, time=truth.time),), False)
    keys = {"grid": 5, "channels": NAMES, "ensemble": {"members": 4}} | keys
    settings = CycleSettings(model="persistence", radiances={"box_km": 300}, **keys)
    system = build_system(settings, mapper)
    return run_cycle(system, time or truth.time, previous, Observations.concatenate(tables))


def errors(state):
    squares = (state.values - weather()[1].values)[0].square().mean(2)
    return dict(zip(NAMES, np.average(squares, 1, state.grid.row_weights), strict=True))


@cache
def first_cycle():
    """With B at the guess's true size. Radiances alone cannot tell at which level a guess errs."""
    return analyse(spots(), ensemble={"members": 4, "model_error": 2})


def test_biased_and_cloudy_radiances_alone_mend_a_first_guess():
    before, after = errors(first_cycle().background), errors(first_cycle().analysis)
    assert all(after[name] < 0.9 * before[name] for name in NAMES if name[0] == "t")
    assert after["q400"] < 0.9 * before["q400"]
    rows = first_cycle().feedback.to_pandas()
    assert set(rows.channel[rows.fate == "used"]) == {6, 7, 8, 9, 18, 19, 20, 21, 22}


def test_soundings_keep_the_coefficients_from_following_a_biased_background():
    table = spots(icy=0)
    middle = table[(table["channel"] == 7) & (np.abs(table["scan_position"] - 48) < 30)]
    fresh = correct(middle, np.zeros(len(middle), bool), weather()[1], Coefficients())[0]

    def miss(*anchors):
        stored = Coefficients.from_memory(analyse(table, *anchors, warmer=1).restart.memory)
        learned = fresh.predictors @ stored[stored.key == fresh.prior.key].mean[0]
        return np.mean(learned - satellites.radiance_bias(middle))

    assert miss() < -0.7 and abs(miss(soundings())) < 0.25


def test_the_error_that_channels_share_is_carried_to_the_next_cycle():
    first = Coefficients.from_memory(first_cycle().restart.memory)
    table = spots()
    table = replace(table, value=np.zeros_like(table.value))
    table = table[np.isin(table["channel"], (7, 8))][np.arange(20)]  # too few to refit
    prior = correct(table, np.zeros(20, bool), weather()[1], first)[0].prior
    stored = first[[first.key.tolist().index(key) for key in prior.key]]
    np.testing.assert_allclose(prior.covariance, stored.covariance + 0.01**2 * np.eye(2 * TERMS))
    seven, eight = np.diag(prior.covariance)[::TERMS]
    assert prior.covariance[0, TERMS] > 0.5 * np.sqrt(seven * eight)


def test_a_restart_with_a_covariance_for_each_channel_opens():
    blocks = torch.arange(1.0, 3)[:, None, None] * torch.eye(TERMS)
    memory = {"key": torch.tensor([5, 3]), "mean": torch.ones(2, TERMS), "covariance": blocks}
    stored = Coefficients.from_memory({f"varbc/{name}": x for name, x in memory.items()})
    np.testing.assert_array_equal(stored[stored.key == 3].covariance, blocks[1])


def test_a_new_satellite_is_corrected_or_monitored_and_a_failed_channel_is_held_out():
    time = weather()[1].time + timedelta(hours=6)
    old, new, few = (
        spots(time=time),
        spots(time=time, satellite=225),
        spots(20, time, satellite=226),
    )
    new.value[:] += 10
    noise = np.random.default_rng(2).normal(0, 15, len(old))
    old.value[:] += noise * (old["channel"] == 8)
    restart = analyse(spots(), soundings()).restart
    cycle = analyse(old, new, few, previous=restart, time=time)
    rows = cycle.feedback.to_pandas()
    used = rows[(rows.fate == "used") & (rows.channel == 7)]
    assert set(used.satellite) == {224, 225} and (rows.satellite == 226).any()
    assert used.groupby("satellite").omb.mean().abs().max() < 0.2
    assert "atms 8 on 224 is held out" in " ".join(cycle.warnings)


def test_blocks_of_spots_go_through_the_mapper_and_give_the_same_bytes(monkeypatch):
    sent = []

    def elsewhere(function, *iterables):
        for task in zip(*iterables, strict=False):
            sent.append((getattr(function, "func", function).__name__, task[0]))
            copy, arguments = pickle.loads(pickle.dumps((function, task)))
            yield copy(*arguments)

    monkeypatch.setitem(microwave.operator._ROWS, "cpu", 400)
    here, there = (analyse(spots(300), mapper=mapper) for mapper in (map, elsewhere))
    assert torch.equal(here.restart.ensemble[-1].values, there.restart.ensemble[-1].values)
    assert (4, 100, len(LEVELS)) in {t.shape for name, t in sent if name == "_block"}


def test_on_a_device_the_operator_gives_the_same_and_copies_nothing_twice(monkeypatch):
    monkeypatch.setitem(microwave.operator._ROWS, "cpu", 20)
    table, truth = spots(50), weather()[1]
    on_host = operator_for(table, truth, load_terrain())
    with second_device() as device:
        state = truth.with_values(truth.values.to(device))
        operator = operator_for(table, state, load_terrain())
        operator(state.values)
        with counting() as traffic:
            values = operator(state.values)
        reads = [n for line, n in traffic.scalar_reads.items() if "reference.py" not in line]
        assert not traffic.transfers and reads == [1]
        torch.testing.assert_close(values.cpu(), on_host(truth.values), atol=1e-3, rtol=0)
        assert (operator.valid(state.values) == on_host.valid(truth.values)).all()
        slopes = operator.jacobian(state.values).toarray()
    expected = on_host.jacobian(truth.values).toarray()
    assert np.linalg.norm(slopes - expected) < 0.01 * np.linalg.norm(expected)


def test_a_box_keeps_one_satellite_s_mean_whatever_the_order():
    one = spots(1, icy=0)
    one = one[one["channel"] > 5]
    copies = [replace(one, lat=one.lat + 0.001 * n, value=one.value + n) for n in range(4)]
    other = replace(one, extra={**one.extra, "satellite": one["satellite"] + 1})
    table = Observations.concatenate([other, *copies])
    table = table[np.random.default_rng(0).permutation(len(table))]
    sound = table.value < one.value.take(np.searchsorted(one["channel"], table["channel"])) + 2.5
    keep, columns = boxes.averaged(table, sound, np.zeros(len(table), bool), 10)
    assert table["satellite"][keep].tolist() == [224] * len(one)
    np.testing.assert_allclose(columns["value"][table["channel"][keep].argsort()], one.value + 1)


def test_antenna_and_brightness_temperatures_share_no_box_and_no_bias():
    def as_antenna(table, chosen):
        extra = {**table.extra, "antenna": chosen.astype(table["antenna"].dtype)}
        return replace(table, value=table.value - 2 * chosen.astype(np.float32), extra=extra)

    one = spots(1, icy=0)
    mixed = as_antenna(replace(one, lat=one.lat + 0.001), one["channel"] == 7)
    table = Observations.concatenate([one, mixed])
    keep, columns = boxes.averaged(table, *np.tile([[True], [False]], len(table)), 10)
    np.testing.assert_allclose(columns["value"], table.value[keep])

    table = spots(icy=0)
    table = table[table["channel"] == 7]
    table = replace(table, value=np.zeros_like(table.value))
    table = as_antenna(table, np.arange(len(table)) % 2 == 1)
    correction = correct(table, np.zeros(len(table), bool), weather()[1], Coefficients())[0]
    np.testing.assert_allclose(correction.bias, table.value, atol=0.01)


def test_the_chill_s_posterior_is_calibrated():
    random = np.random.default_rng(0)
    chill, error = random.exponential(9, 20_000) * (random.random(20_000) < 0.2), np.ones(20_000)
    chance, mean, square = clouds._posterior(chill + random.normal(-1, 2, 20_000), error)
    assert chance.mean() == pytest.approx(0.2, abs=0.01)
    assert np.mean(chill - chance * mean) == pytest.approx(0, abs=0.05)
    variance = chance * square - (chance * mean) ** 2
    assert np.var(chill - chance * mean) == pytest.approx(variance.mean(), rel=0.1)


def test_liquid_cloud_spoils_only_the_channels_that_see_it():
    table = spots(icy=0)
    table.value[(table["channel"] == 2) & (table.lon > 150) & (table.lon < 200)] += (
        35  # as from about 1 kg/m²
    )
    rows = analyse(table, method="letkf").feedback.to_pandas()
    rows = rows[rows.lon.between(155, 195)]
    at_sea = rows[rows.lat.isin(rows.lat[(rows.channel == 2) & rows.omb.notna()])]
    cloudy = (at_sea.fate == "cloud").groupby(at_sea.channel).mean()
    assert cloudy[6] > 0.9 and cloudy[9] < 0.1


@pytest.mark.parametrize(
    ("fields", "top", "expected"),
    [
        ("tq", 50, {6, 7, 8, 9, 18, 22}),
        ("tr", 50, {6, 7, 8, 9, 18, 22}),
        ("t", 50, {6, 7, 8, 9}),
        ("tq", 200, {6, 18, 22}),
    ],
)
def test_a_state_supports_the_channels_that_its_top_and_its_fields_do(fields, top, expected):
    state = resting(
        " ".join(f"{name}{level}" for name in fields for level in LEVELS if level >= top)
    )
    table = spots(1)
    table = table[np.isin(table["channel"], (6, 7, 8, 9, 18, 22))]
    table = table[assess(table, state.channels, load_terrain()).modelled]
    assert set(table["channel"]) == expected
    # Over a mirror as warm as the air, only what it reflects of space is colder.
    seen = operator_for(table, state, load_terrain())(state.values)[0].numpy()
    assert ((seen > 200) & (seen < 262)).all()


def test_the_user_s_lists_override_the_failed_channels():
    table = spots(60, name="amsua", satellite=3)
    table = table[np.isin(table["channel"], (5, 6, 7, 8)) & (table["scan_position"] == 15)][
        np.arange(4)
    ]
    keys = {"use": ["AMSU-A/3/5-6"], "monitor": "amsua/all/6"}
    assert RadianceInstrument().usage(table, CycleSettings()).tolist() == [2, 2, 2, 0]
    assert RadianceInstrument().usage(table, CycleSettings(radiances=keys)).tolist() == [0, 1, 2, 0]


def test_real_tropical_spots_follow_the_operator_across_the_scan(data):
    import xarray as xr

    table = read_observations(data / "radiance/amse_55.bufr").observations
    era5 = xr.open_dataset(data / "deep/era5_tl31_19590102T00.nc").squeeze()
    era5 = era5.sel(latitude=slice(-12, 12)).mean(["latitude", "longitude"]).sortby("level", False)
    pressure, t, q = (
        torch.tensor(era5[n].values).float() for n in ("level", "temperature", "specific_humidity")
    )
    for channel in (6, 8, 9, 10):
        rows = table[table["channel"] == channel]
        air = (x.expand(len(rows), -1) for x in (t, q))
        columns = microwave.Columns(
            100 * pressure, *air, *map(torch.tensor, (1.01e5, 300.0, 6.0, [False]))
        )
        zenith = torch.tensor(rows["zenith_angle"])
        seen = microwave.simulate(columns, microwave.Sounder.named("amsua"), [channel], zenith)
        departure = rows.value - seen.value[:, 0].numpy()
        assert abs(departure.mean()) < 1 and departure.std() < 0.45
