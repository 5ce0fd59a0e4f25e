"""A loopback server that stands for all the public archives, and can be told to misbehave."""

import re
import socket
import sys
import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from firstguess.config.gdas import GdasSettings
from firstguess_obsproc.fields.messages import find_messages, octets

# Read from the settings, so that an archive added later cannot keep its live address in a test.
ARCHIVES = [name for name, value in GdasSettings() if str(value).startswith("http")]


class Archive(ThreadingHTTPServer):
    """Each archive is a folder: /nomads/pub/data/..."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.files = {}
        self.faults = defaultdict(list)  # by path, one for each coming request
        self.requests = []  # (path, range, monotonic time)
        self.sent = 0
        self.released = threading.Event()  # ends every stall
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.bases = {name: f"{self.url}/{name}" for name in ARCHIVES}

    @property
    def asked(self):
        return [path for path, _, _ in self.requests]

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):  # Clients may hang up.
            super().handle_error(request, address)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        archive, span = self.server, self.headers["Range"]
        archive.requests.append((self.path, span, time.monotonic()))
        fault = archive.faults[self.path].pop(0) if archive.faults[self.path] else None
        if isinstance(fault, int | tuple):
            return self.begin(*(fault if isinstance(fault, tuple) else (fault, {})))
        if fault == "silent":
            archive.released.wait(30)
        if fault == "hang up":
            return None
        if self.path not in archive.files:
            return self.begin(404, {})

        body, status = archive.files[self.path], 200
        headers = {"Last-Modified": formatdate(None if fault == "fresh" else 0, usegmt=True)}
        if span and fault != "no ranges":
            first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", span).groups()
            first, last = int(first), min(int(last or len(body)), len(body) - 1)
            if first > last:
                return self.begin(416, {})
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            body, status = body[first : last + 1], 206
        self.begin(status, headers | ({} if fault == "unsized" else {"Content-Length": len(body)}))
        if fault == "drip":
            for byte in body[:500]:
                self.wfile.write(bytes([byte]))
                archive.released.wait(0.02)
            return None
        self.wfile.write(body[: len(body) // 2])
        if fault == "stall":
            archive.released.wait(30)
        if fault != "cut":
            archive.sent += len(body)
            self.wfile.write(body[len(body) // 2 :])
        return None

    def begin(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(monkeypatch):
    """While it serves, a look-up of or connection to anything else fails before it is made."""
    archive, strays = Archive(), []
    archive.strays = strays

    def guard(function, address_of):
        def guarded(*arguments, **keys):
            if (address := tuple(address_of(arguments))) != archive.server_address:
                strays.append(address)
                pytest.fail(f"a test tried to reach {address}")
            return function(*arguments, **keys)

        return guarded

    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(socket, "getaddrinfo", guard(socket.getaddrinfo, lambda a: a[:2]))
    monkeypatch.setattr(socket.socket, "connect", guard(socket.socket.connect, lambda a: a[1]))
    monkeypatch.setattr("firstguess.inputs.download.host.FIRST_BACK_OFF", 0.005)
    threading.Thread(target=archive.serve_forever, args=[0.005], daemon=True).start()
    try:
        yield archive
    finally:
        archive.released.set()
        for thread in threading.enumerate():
            if thread.name == "prefetch":  # None may outlive the guard.
                thread.join()
        archive.shutdown()
        archive.server_close()
    assert not strays


VARIABLES = {(0, 0): "TMP", (1, 0): "SPFH", (1, 1): "RH", (1, 3): "PWAT", (2, 2): "UGRD"}
VARIABLES |= {(2, 3): "VGRD", (2, 8): "VVEL", (3, 0): "PRES", (3, 1): "PRMSL", (3, 5): "HGT"}
VARIABLES |= {(1, 8): "APCP", (1, 13): "WEASD"}
OF_THE_SURFACE = {(0, 0): "LAND", (0, 192): "SOILW", (2, 0): "ICEC"}


def as_gdas(path, run, lead):
    """A GFS file's bytes, dated as this forecast, and its inventory as wgrib2 would write it."""
    data, lines = bytearray(path.read_bytes()), []
    for number, message in enumerate(find_messages(path), 1):
        header, product = message.sections(0, 4)
        at = message.spans[1][0] + 12
        data[at : at + 5] = run.year.to_bytes(2) + bytes([run.month, run.day, run.hour])
        at = message.spans[4][0] + 18
        data[at : at + 4] = lead.to_bytes(4)
        known = VARIABLES if octets(header, 7) == 0 else OF_THE_SURFACE
        variable = known.get((octets(product, 10), octets(product, 11)), "var")
        value = octets(product, 25, 28)
        level = {
            1: "surface",
            100: f"{value / 100:g} mb",
            101: "mean sea level",
            103: f"{value} m above ground",
            106: {0: "0-0.1", 10: "0.1-0.4"}.get(value, "deep") + " m below ground",
            200: "entire atmosphere (considered as a single layer)",
        }.get(octets(product, 23), "other")
        when = f"{lead} hour fcst" if lead else "anl"
        if octets(product, 8, 9):
            when = f"0-6 hour {'acc' if variable == 'APCP' else 'ave'} fcst"
            data[at : at + 4] = bytes(4)
        variable = "TSOIL" if variable == "TMP" and "below" in level else variable
        lines.append(
            f"{number}:{message.spans[0][0]}:d={run:%Y%m%d%H}:{variable}:{level}:{when}:\n"
        )
    return bytes(data), "".join(lines).encode()
