"""The page in a real browser."""

import re

import numpy as np
import pytest

from firstguess.store.reading import open_cycle
from firstguess.verify.impacts import Impacts
from firstguess.verify.report import write_report
from firstguess_obsproc.fields import write_grib
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.station_lists import read_station_list
from support.browser import CHROMIUM, chromium, drawn
from support.verified import feedback, fields, rejecting, satellite_feedback, time_of, write_cycle

MARKUP = "</script><img src=x>&amp;"


@pytest.fixture(scope="module")
def tab(lacking):
    if not CHROMIUM:
        lacking("Chromium is not installed")
    with chromium() as browser:
        page = browser.new_page(offline=True, viewport={"width": 1000, "height": 700})
        page.set_default_timeout(600_000)
        yield page


@pytest.fixture
def show(tab, tmp_path):
    """Opens the report of some runs. It must log nothing, and ask for nothing but itself."""
    seen, path = [], tmp_path / "page.html"

    def note(event):
        seen.append(getattr(event, "url", event))

    def show(*runs, truth=()):
        write_report(runs, path, truth)
        tab.goto(path.as_uri())
        drawn(tab)
        return tab

    for event in "request", "console", "pageerror":
        tab.on(event, note)
    yield show
    for event in "request", "console", "pageerror":
        tab.remove_listener(event, note)
    assert seen == [path.as_uri()]


def choose(page, name, label):
    page.locator(f"select[name={name}]").first.select_option(label=label)
    drawn(page)


def read_map(page, kind, lat, lon):
    canvas = page.locator(f"#map-{kind} canvas")
    box = canvas.bounding_box()
    x, y = (lon + 180) / 360 * box["width"], (90 - lat) / 180 * box["height"]
    canvas.hover(position={"x": x, "y": y})
    _, _, value, unit = page.inner_text(f"#map-{kind} output").replace("−", "-").split()
    return pytest.approx(float(value), abs=0.15), unit


def titles(page, section):
    return page.locator(f"#{section} figcaption b").all_inner_texts()


def test_the_controls(show, tmp_path):
    for n in range(4):
        write_cycle(tmp_path / "run", n, rejecting(feedback(n), ["07149", "SHIP 1"]))
    page = show(tmp_path / "run")
    assert page.inner_text(".verdict h2").startswith("Trust it")
    assert "under a day old" in page.inner_text(".verdict .level-note")
    assert read_map(page, "analysis", 0, 90) == (5510, "m")
    assert read_map(page, "analysis", 60, -90) == (5495, "m")

    choose(page, "field", "850 hPa temperature")
    assert read_map(page, "analysis", 0, -90) == (-10, "°C")
    assert read_map(page, "increment", 0, 0) == (4, "K")
    assert page.is_disabled("#later")
    page.click("#earlier")
    drawn(page)
    assert read_map(page, "increment", 0, 0) == (3, "K")
    choose(page, "field", "sea-level pressure")
    assert read_map(page, "spread", 0, 0) == (1, "hPa")
    assert re.search("used.*withheld.*rejected", page.text_content("#map-spread .key"))
    page.uncheck("[name=stations]")
    drawn(page)
    assert "rejected" not in page.text_content("#map-spread .key")
    page.click("#map-coverage canvas")
    assert page.locator("#map-coverage").bounding_box()["width"] > 900

    assert "Mean by level, temperature (K)" in titles(page, "departures")
    choose(page, "quantity", "sea-level pressure")
    assert titles(page, "spread")[-1].startswith("Rank histogram, sea-level pressure")
    assert len(titles(page, "departures")) == 2
    before = page.inner_html("#departures .charts")
    choose(page, "group", "withheld")
    assert page.inner_html("#departures .charts") != before

    with page.expect_download() as download:
        page.click("a[download='reject.txt']")
    assert read_station_list(download.value.path()) == {"07149", "SHIP 1"}


def test_a_comparison_with_a_reference_and_names_that_look_like_markup(show, tmp_path):
    runs = tmp_path / "plain", tmp_path / "<img src=x>"
    for n in range(3):
        write_cycle(runs[0], n, feedback(n))
        write_cycle(runs[1], n, rejecting(feedback(n), [MARKUP]), warnings=[MARKUP], method=MARKUP)
        write_grib(tmp_path / f"truth{n}", fields(time_of(n), ["z500", "msl"], 0.5))
    page = show(*runs, truth=sorted(tmp_path.glob("truth*")))
    assert MARKUP not in page.inner_text("#suspects")
    choose(page, "run", "<img src=x>")
    for section in "summary", "suspects", "cycles":
        assert MARKUP in page.inner_text(f"#{section}")
    assert "<img src=x>: O−A" in page.inner_text("#departures")
    assert page.locator("img").count() == 0
    choose(page, "difference", "<img src=x>: background, sea-level pressure")
    assert page.inner_text("#map-difference b").endswith("− plain: sea-level pressure (hPa)")
    choose(page, "scored", "sea-level pressure")
    assert titles(page, "truth")[0] == "RMSE, sea-level pressure (hPa)"


def test_differences_and_impacts_are_mapped_where_they_are(show, tmp_path):
    place = {"lat": np.full(600, 42.0), "lon": np.full(600, 262.0)}
    for name, miss in ("a", 1.0), ("b", 3.0):
        folder = write_cycle(tmp_path / name, 0, feedback(0, omb=np.full(600, miss), **place))
    table = Observations.of(value=[0, 0], time=0, lat=[-32, 62], lon=[152, 2], variable=0, error=1)
    impacts = Impacts(24, "analyses")
    impacts.add(open_cycle(folder), table, np.array(["land", MARKUP]), np.array([-5.0, 2]))
    impacts.save(tmp_path / "b")
    page = show(tmp_path / "a", tmp_path / "b")
    choose(page, "difference", "b: background, temperature")
    assert read_map(page, "difference", 42, -98) == (2, "K")
    assert page.is_hidden("#map-network")
    choose(page, "run", "b")
    assert read_map(page, "network", -32, 152) == (-5, "J/kg")
    assert re.search(r"(?s)Australia\s+−5.0\s.*Europe\s+2.0", page.inner_text("#impact"))
    choose(page, "network", MARKUP)
    assert read_map(page, "network", 62, 2) == (2, "J/kg")


@pytest.mark.parametrize("width", [1200, 900])
def test_no_table_is_cut_off(show, tmp_path, width):
    variables = np.resize(["t", "tv", "u", "q", "ps", "gh"], 6000)
    types = np.resize(np.int16([0, 181, 180, 245, 130, 111, 126, 120, 120, 120, 120]), 6000)
    for n in range(3):
        columns = feedback(n, 6000, variable=variables, surface=np.arange(6000) % 5 == 0)
        columns = rejecting(columns | {"report_type": types}, ["07149"])
        columns["fate"][-2] = "monitored"
        write_cycle(tmp_path / "run", n, columns)
    page = show(tmp_path / "run")
    page.set_viewport_size({"width": width, "height": 700})
    hidden = "all => all.map((one) => one.scrollWidth - one.clientWidth)"
    overflows = page.locator(".scroll").evaluate_all(hidden)
    page.set_viewport_size({"width": 1000, "height": 700})
    assert len(overflows) > 5 and max(overflows) <= 1


def test_satellites(show, tmp_path):
    write_cycle(tmp_path / "run", 0, satellite_feedback())
    page = show(tmp_path / "run")
    assert re.search("satellite winds.*occultations", page.text_content("#map-coverage .key"))
    choose(page, "quantity", "bending angle")
    assert "Mean by height, bending angle (% of typical)" in titles(page, "departures")
    assert "10 km" in page.text_content("#departures .charts")


def test_one_channel_and_no_observations(show, tmp_path):
    write_cycle(tmp_path / "run", 0, feedback(0, 0), channels=["msl"], withhold=None)
    page = show(tmp_path / "run")
    assert page.inner_text(".verdict h2") == "Do not trust it"
    assert "--withhold" in page.inner_text("#withheld")
    assert "only a forecast" in page.inner_text("#map-warning")
    assert read_map(page, "increment", 0, 0) == (0, "hPa")
    assert not re.search(
        r"NaN|\bnan\b|undefined|Infinity",
        "".join(page.locator("section").evaluate_all("all => all.map((one) => one.innerHTML)")),
    )
