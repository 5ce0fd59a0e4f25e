import gzip
import io
import os
import tarfile
from datetime import timedelta

import pytest

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import bufr, containers, read_observations, time_span, touches
from support.reports import CYCLE, assert_same, prepbufr, rows

HOURS = timedelta(hours=1)
PLAIN = prepbufr()


def blocked(data, width=4, order="big"):
    """Each message in a Fortran record."""
    records = []
    for message in bufr.split(containers.Member("", "bufr", data)):
        padded = bytes(message.data) + bytes(-len(message.data) % 8)
        marker = len(padded).to_bytes(width, order)
        records.append(marker + padded + marker)
    return b"".join(records)


def tar(*files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for number, data in enumerate(files):
            entry = tarfile.TarInfo(f"day/part{number}")
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


@pytest.fixture
def save(tmp_path):
    def save(data):
        (tmp_path / "obs").write_bytes(data)
        return tmp_path / "obs"

    return save


WRAPPED = {
    "gzip": gzip.compress(PLAIN),
    "gzip in two parts": gzip.compress(PLAIN[:1000]) + gzip.compress(PLAIN[1000:]),
    "blocked": blocked(PLAIN),
    "blocked little-endian": blocked(PLAIN, order="little"),
    "blocked with long markers": blocked(PLAIN, 8, "little"),
    "tar": tar(PLAIN),
    "everything": gzip.compress(tar(gzip.compress(blocked(PLAIN)))),
}


@pytest.mark.parametrize("wrapping", WRAPPED)
def test_wrapping_changes_nothing(save, wrapping):
    expected = read_observations(save(PLAIN)).observations
    assert_same(read_observations(save(WRAPPED[wrapping])).observations, expected)


@pytest.mark.parametrize("join", [lambda *files: b"".join(files), tar])
def test_a_window_takes_its_own_cycle_from_a_day(save, join):
    cycles = [CYCLE + step * HOURS for step in (-12, -6, 0, 6)]
    path = save(join(*map(prepbufr, cycles)))
    assert len(read_observations(path).observations) == 12
    assert time_span(path) == (CYCLE - 15 * HOURS, CYCLE + 9 * HOURS - timedelta(seconds=1))
    decoded = read_observations(path, (CYCLE - 3 * HOURS, CYCLE + 3 * HOURS))
    assert rows(decoded.observations, "time") == [(CYCLE,)] * 3
    assert decoded.messages.used == {"ADPUPA": 1, "AIRCFT": 1}
    later = CYCLE + 9 * HOURS, CYCLE + 15 * HOURS
    assert not touches(time_span(path), later)
    assert not len(read_observations(path, later).observations)


def test_a_file_still_being_written_is_incomplete_until_it_is_whole(save):
    last = PLAIN.rindex(b"BUFR")
    for size in [0, 1, 3, 7, 100, *range(last + 1, PLAIN.rindex(b"7777") + 4)]:
        for look in (read_observations, time_span):
            with pytest.raises(IncompleteError, match=r"truncated|empty"):
                look(save(PLAIN[:size]))
    assert len(read_observations(save(PLAIN)).observations) == 3


@pytest.mark.parametrize("wrapping", ["gzip", "blocked", "blocked little-endian", "everything"])
def test_every_cut_of_a_wrapped_files_end_is_noticed(save, wrapping):
    data = WRAPPED[wrapping]
    for lost in range(1, 40):
        with pytest.raises(IncompleteError):
            read_observations(save(data[:-lost]))


def test_a_tar_cut_between_its_members_is_incomplete(save):
    data = tar(PLAIN, PLAIN)
    second = data.index(b"day/part1")
    for size in (600, second - 1, second, second + 100, second + 512, second + 2000):
        with pytest.raises(IncompleteError):
            read_observations(save(data[:size]))


def test_a_lost_message_is_noticed(save):
    first, last = PLAIN.rindex(b"BUFR", 0, PLAIN.rindex(b"BUFR")), PLAIN.rindex(b"BUFR")
    for at in (first, last, last + 6, PLAIN.rindex(b"7777")):
        with pytest.raises(InputError, match="damaged"):
            read_observations(save(PLAIN[:at] + b"\0" + PLAIN[at + 1 :]))
    data = tar(PLAIN, PLAIN)
    with pytest.raises(InputError, match="damaged"):
        read_observations(save(data.replace(b"day/part1", b"day/part?")))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x89PNG\r\n\x1a\n" + bytes(100), "not prepbufr"),
        (b"<html><body>404 Not Found</body></html>\n", "not prepbufr"),
        (b"PK\3\4" + bytes(100), "save the sheet as CSV"),
        (gzip.compress(bytes(10**6)), "not prepbufr"),
        (gzip.compress(PLAIN) + gzip.compress(bytes(10**6)) * 2000, "only zeros"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(PLAIN)))), "nested"),
        (tar(PLAIN, b"\1\2\3\4" * 100), r"obs \('day/part1'\): not prepbufr"),
    ],
    ids=range(7),
)
def test_foreign_files_are_refused_for_good(save, data, cause):
    with pytest.raises(InputError, match=cause) as error:
        read_observations(save(data))
    assert not isinstance(error.value, IncompleteError)


def test_absent_files_folders_and_pipes(tmp_path):
    with pytest.raises(IncompleteError, match="no such file"):
        read_observations(tmp_path / "absent")
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(InputError, match="not a regular file"):
            read_observations(path)


def test_a_file_past_the_limit_is_refused_unread(save):
    path = save(PLAIN)
    os.truncate(path, containers.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1024 MiB"):
        read_observations(path)


@pytest.mark.parametrize(
    ("module", "limit", "value", "data"),
    [
        (containers, "MAX_BYTES", 50_000, gzip.compress(PLAIN * 20)),
        (containers, "MAX_BYTES", 50_000, tar(*[gzip.compress(PLAIN * 4)] * 3)),
        (containers, "MAX_CSV_BYTES", 1000, gzip.compress(b"time,lat,lon\n" * 100)),
        (containers, "MAX_MEMBERS", 2, tar(PLAIN, PLAIN, PLAIN)),
        (bufr, "MAX_MESSAGES", 3, PLAIN),
    ],
    ids=range(5),
)
def test_limits_hold_for_what_is_unpacked(save, monkeypatch, module, limit, value, data):
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(InputError, match="over the limit"):
        read_observations(save(data))
