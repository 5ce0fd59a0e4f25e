import pytest

from firstguess_obsproc import text
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.station_lists import list_warnings, read_station_list
from firstguess_obsproc.text import read_text
from support.atmosphere import reports


@pytest.fixture
def save(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "text").write_bytes(content.encode(encoding))
        return tmp_path / "text"

    return save


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_ordinary_encoding(save, encoding, line_end):
    content = "out: Zürich – 5 °C\nseed: 1\n"
    assert read_text(save(content.replace("\n", line_end), encoding)) == content


def test_a_single_sign_in_utf8_is_not_taken_for_three_western_letters(save):
    content = "station,lat,lon\nXAAA,41.5,\u2212100.25\nXBBB,43.1,\u221296.4\n"
    assert read_text(save(content)) == content


def test_another_code_page_can_spoil_only_the_letters(save):
    text = read_text(save("station,lat,lon,t\nМосква,55.83,37.62,271.5\n", "cp1251"))
    assert text.startswith("station,lat,lon,t\n") and text.endswith(",55.83,37.62,271.5\n")


def test_what_is_not_a_small_text_file(save, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="No such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="not a text file"):
        read_text(save("".join(map(chr, range(255))), "latin-1"))
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 3)
    with pytest.raises(InputError, match="over the limit"):
        read_text(save("four"))


@pytest.mark.parametrize(
    "content",
    [
        "01001\nKDEN\n",
        "# withheld\n\n 01001\u00a0\nKDEN  # Denver\n",
        'sep=;\nStation;\n"01001";\n;\nKDEN;',
        "'01001\nKDEN\nKDEN",
    ],
)
def test_station_lists(save, content):
    assert read_station_list(save(content)) == {"01001", "KDEN"}


@pytest.mark.parametrize("saved", ["1001", "1001.0"])
def test_a_station_that_lost_its_leading_zero_still_matches(save, saved):
    assert read_station_list(save(saved)) == {"1001", "01001"}


@pytest.mark.parametrize("line", ["01001,01028", "01001\t01028", "01001 01028", "7.25E+04"])
def test_a_line_that_is_not_one_station_is_named(save, line):
    with pytest.raises(InputError, match="line 2"):
        read_station_list(save(f"KDEN\n{line}\n"))


def test_a_withheld_station_that_reported_gives_no_warning(save):
    """The sounding 00028 is no short name of the buoy 62028."""
    withheld = read_station_list(save("00028\n"))
    table = reports(Variable.T, 280, station=["00028", "62028"], report_type=[120, 180])
    assert list_warnings(table, withheld) == []
    assert (
        "0 of the withhold list's 1" in list_warnings(table[table.report_type > 120], withheld)[0]
    )
