"""One server's faults, the rate limit, inventories and the cache. Only loopback is reached."""

import errno
import io
import os
import socket
import threading
import time
from datetime import UTC, datetime
from email.utils import formatdate

import numpy as np
import pytest

from firstguess.inputs.download import inventory
from firstguess.inputs.download.cache import DownloadCache
from firstguess.inputs.download.host import Absent, Host, Unavailable
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from support.archive import serving
from support.progress import watching

BODY = bytes(range(250)) * 4


@pytest.fixture
def archive(monkeypatch):
    with serving(monkeypatch) as archive:
        archive.files["/file"] = BODY
        yield archive


class Waits(list):
    """A stop signal that never comes, and notes each wait without taking it."""

    wait = list.append

    def is_set(self):
        return False


def fetch(archive, *faults, span=None, limit=10_000, stop=None, timeout=10):
    archive.faults["/file"] += faults
    file = io.BytesIO()
    file.write(b"kept")
    host = Host(archive.url, timeout, 4, threading.Event() if stop is None else stop)
    host.download("file", file, limit, span)
    assert file.getvalue().startswith(b"kept")
    return file.getvalue()[4:]


def test_the_guard_stops_other_connections_before_they_are_made(archive):
    with socket.create_server(("127.0.0.1", 0)) as other, socket.socket() as client:
        other.setblocking(False)
        with pytest.raises(pytest.fail.Exception):
            socket.create_connection(other.getsockname())
        with pytest.raises(pytest.fail.Exception):
            client.connect(other.getsockname())
        with pytest.raises(BlockingIOError):
            other.accept()
    assert len(archive.strays) == 2
    archive.strays.clear()


@pytest.mark.parametrize("span", [None, (10, 500), (990, None)])
@pytest.mark.parametrize("fault", [429, 500, 503, "cut", "hang up"])
def test_a_passing_fault_leaves_no_trace(archive, fault, span):
    assert fetch(archive, fault, fault, span=span) == BODY[slice(*span or [None])]


def test_progress_counts_the_bytes_of_the_last_try(archive):
    archive.files["/file"] = bytes(2_500_000)
    with watching() as display:
        fetch(archive, "cut", limit=10**7)
    assert display.last == {"file": "2,500,000 of 2,500,000"}


@pytest.mark.parametrize("fault", ["silent", "stall", "drip"])
def test_a_slow_reply_is_given_up_and_asked_for_again(archive, fault):
    assert fetch(archive, fault, timeout=0.3) == BODY
    assert len(archive.requests) >= 2


def test_waits_double_and_tries_end(archive, monkeypatch):
    monkeypatch.setattr("firstguess.inputs.download.host.FIRST_BACK_OFF", 2)
    monkeypatch.setattr("firstguess.inputs.download.host.monotonic", lambda: 0)
    waits = Waits()
    with pytest.raises(Unavailable, match="HTTP 503"):
        fetch(archive, *[503] * 9, stop=waits)
    assert len(archive.requests) == 4
    assert waits[0] == 0 and all(1 <= waits[n] / 2**n <= 1.25 for n in (1, 2, 3))


def test_retry_after_is_obeyed(archive):
    for asked in ("90", formatdate(time.time() + 90, usegmt=True)):
        waits = Waits()
        assert fetch(archive, (429, {"Retry-After": asked}), stop=waits) == BODY
        assert 80 < waits[1] <= 90
    assert fetch(archive, (429, {"Retry-After": "soon"})) == BODY
    archive.requests.clear()
    with pytest.raises(Unavailable, match=r"left alone for 3[56]\d\d s"):
        fetch(archive, (429, {"Retry-After": "3600"}))
    assert len(archive.requests) == 1


def test_requests_are_spaced(archive, monkeypatch):
    monkeypatch.setattr("firstguess.inputs.download.host.monotonic", lambda: 0)
    waits = Waits()
    host = Host(archive.url, 10, 1, waits, spacing=0.6)
    for _ in range(4):
        host.download("file", io.BytesIO(), 1000)
    np.testing.assert_allclose(waits, [0, 0.6, 1.2, 1.8])


@pytest.mark.parametrize(
    ("fault", "keys", "error", "message"),
    [
        (404, {}, Absent, "HTTP 404"),
        (None, {"span": (1000, None)}, Absent, "HTTP 416"),
        ("fresh", {}, Absent, "still be growing"),
        (403, {}, Unavailable, "HTTP 403"),
        (302, {}, Unavailable, "HTTP 302"),
        (204, {}, Unavailable, "HTTP 204"),
        ("no ranges", {"span": (0, 10)}, Unavailable, "byte ranges"),
        ("stall", {"limit": 1003}, Unavailable, "over the limit"),  # known from the header alone
        ("unsized", {"limit": 1003}, Unavailable, "over the limit"),
    ],
)
def test_a_lasting_fault_is_not_tried_again(archive, fault, keys, error, message):
    with pytest.raises(error, match=message):
        fetch(archive, fault, **keys)
    assert len(archive.requests) == 1


def test_redirections_keep_the_range_and_stay_on_the_web(archive, tmp_path):
    archive.files["/moved"] = BODY[::-1]
    assert fetch(archive, (302, {"Location": "/moved"}), span=(5, 9)) == BODY[::-1][5:9]
    (tmp_path / "local").write_bytes(BODY)
    with pytest.raises(Unavailable):
        fetch(archive, (302, {"Location": (tmp_path / "local").as_uri()}))


def test_a_full_disk_is_not_the_servers_fault(archive):
    class Full(io.BytesIO):
        def writelines(self, chunks):
            next(chunks)
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        Host(archive.url, 10, 4, threading.Event()).download("file", Full(), 10_000)
    assert len(archive.requests) == 1


RUN = datetime(2020, 11, 1, 6, tzinfo=UTC)
INVENTORY = """\
1:0:d=2020110106:PRMSL:mean sea level:6 hour fcst:
2:100:d=2020110106:TMP:500 mb:0-6 hour ave fcst:
3:200:d=2020110106:TMP:500 mb:6 hour fcst:
4:300:d=2020110106:RH:500 mb:6 hour fcst:
5.1:400:d=2020110106:UGRD:500 mb:6 hour fcst:
5.2:400:d=2020110106:VGRD:500 mb:6 hour fcst:
6:500:d=2020110106:TMP:50 mb:6 hour fcst:
7:600:d=2020110106:SPFH:50 mb:6 hour fcst:
"""


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["u500"], [(400, 500)]),
        (["v500", "u500", "msl"], [(0, 100), (400, 500)]),
        (["q500"], [(200, 400)]),
        (["q50"], [(600, None)]),
        (["r50", "v500"], [(400, None)]),
    ],
)
def test_spans_of_an_inventory(names, expected):
    for text in (INVENTORY, INVENTORY.replace(":\n", "\r\n\r\n")):
        assert inventory.spans(text, RUN, parse_channels(names)) == expected


def test_faults_of_an_inventory():
    channels = parse_channels(["t500", "q850", "z500"])
    with pytest.raises(Absent, match="lacks q850, z500"):
        inventory.spans(INVENTORY, RUN, channels)
    with pytest.raises(Unavailable, match="describes 2020110106"):
        inventory.spans(INVENTORY, RUN.replace(hour=12), channels)
    with pytest.raises(Unavailable, match="not an inventory"):
        inventory.spans("<html>Over Rate Limit</html>", RUN, channels)
    with pytest.raises(InputError, match="no vo850"):
        inventory.spans(INVENTORY, RUN, parse_channels(["vo850"]))


def test_the_cache_keeps_the_newest_and_what_is_in_use_and_others_files(tmp_path):
    cache = DownloadCache(tmp_path, limit=3500)
    for name in ("notes.txt", "gdas.mine", f".{'a' * 32}.part"):
        (tmp_path / name).write_bytes(BODY * 9)
        os.utime(tmp_path / name, (0, 0))
    cache.in_use = {"gdas.0"}
    with cache.part() as busy:
        busy.write_bytes(BODY)
        for n in range(9):
            with cache.part() as part:
                part.write_bytes(BODY)
                os.utime(part, (n, n))
                cache.keep(part, f"gdas.{n}")
            cache.prune()
        assert busy.exists()
    left = sorted(path.name[:6] for path in tmp_path.iterdir())
    assert left == ["gdas.0", "gdas.7", "gdas.8", "gdas.m", "notes."]
