"""Asking one server for files: politely, patiently and within limits.

A try includes reading the body, so tenacity repeats it: urllib3's `Retry` ends at the headers.
"""

from __future__ import annotations

import logging
import math
import sys
import threading
import urllib.request as request
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from email.message import Message
from email.utils import parsedate_to_datetime
from http.client import HTTPException, HTTPResponse
from time import monotonic
from typing import IO, Any
from urllib.error import HTTPError
from urllib.parse import urlsplit

import tenacity

import firstguess
from firstguess.core.progress import Task

log = logging.getLogger(__name__)

FIRST_BACK_OFF = 2.0  # seconds, doubling
LONGEST_WAIT = 120.0  # seconds; a server that asks for more is left alone instead
SETTLING = 60.0  # seconds for which a changed file may still be growing

ByteRange = tuple[
    int, int | None
]  # the first byte and the one after the last; None is the file's end


@dataclass(frozen=True)
class _Patience:
    attempts: int
    timeout: float  # seconds of silence
    wait: float = LONGEST_WAIT  # seconds before a request
    rate: int = 20_000  # the fewest bytes a second, after an allowance of one timeout


class Absent(Exception):
    """The server answered, and does not have the whole file."""


class Unavailable(Exception):
    """There is no telling whether the server has the file."""


class _Passing(Unavailable):
    """A failure that another try may not meet."""


@dataclass
class Host:
    base: str
    timeout: float  # seconds
    attempts: int
    stop: threading.Event
    spacing: float = 0.0  # seconds from one request to the next
    is_nomads: bool = False  # which gives 403 and 302 meanings of its own
    failed_at: float = -math.inf  # on the monotonic clock, like the next
    _not_before: float = -math.inf
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def download(
        self,
        path: str,
        file: IO[bytes],
        limit: int,
        span: ByteRange | None = None,
        hurried: bool = False,
    ) -> None:
        """Append a file, or a span of it, unless that takes `file` past `limit` bytes.

        A `hurried` download is one that a cycle can do without, and so is soon given up.
        """
        patience = _Patience(self.attempts, self.timeout)
        if hurried:
            patience = _Patience(min(self.attempts, 2), min(self.timeout, 10), 5, 500_000)
        url, start = f"{self.base}/{path}", file.tell()
        retrying = tenacity.Retrying(
            sleep=self._hold_off,
            stop=tenacity.stop_after_attempt(patience.attempts),
            # Jitter keeps the runs that cron starts together from returning together.
            wait=tenacity.wait_exponential(FIRST_BACK_OFF, LONGEST_WAIT / 2)
            + tenacity.wait_random(0, FIRST_BACK_OFF / 4),
            retry=tenacity.retry_if_exception_type(_Passing),
            before_sleep=lambda state: log.info(
                "%s: %s; trying again", url, state.outcome and state.outcome.exception()
            ),
            reraise=True,
        )
        try:
            for attempt in retrying:
                # Written out here, so that a full disk is not taken for a fault of the network.
                with attempt, closing(self._chunks(url, limit - start, span, patience)) as chunks:
                    file.truncate(file.seek(start))
                    file.writelines(chunks)
        except _Passing:
            self.failed_at = self.failed_at if hurried else monotonic()
            raise

    def probe(self, path: str) -> None:
        """Ask once for a file, raise what a download would, and hang up at its first bytes."""
        patience = _Patience(1, min(self.timeout, 10), wait=5)
        with closing(self._chunks(f"{self.base}/{path}", sys.maxsize, None, patience)) as chunks:
            if next(chunks, None) is None:
                raise Absent("empty on the server")

    def _hold_off(self, seconds: float) -> None:
        with self._lock:
            self._not_before = max(self._not_before, monotonic() + seconds)

    def _await_turn(self, longest: float) -> None:
        with self._lock:
            now = monotonic()
            wait = max(0.0, self._not_before - now)
            if wait > longest:
                raise Unavailable(f"it asks to be left alone for {wait:.0f} s")
            self._not_before = now + wait + self.spacing
        if self.stop.wait(wait):
            raise Unavailable("abandoned")

    def _chunks(
        self, url: str, limit: int, span: ByteRange | None, patience: _Patience
    ) -> Generator[bytes, None, None]:
        self._await_turn(patience.wait)
        headers = {"User-Agent": f"firstguess/{firstguess.__version__}"}
        if span:
            headers["Range"] = f"bytes={span[0]}-{'' if span[1] is None else span[1] - 1}"
        try:
            asked = request.Request(url, headers=headers)
            with _opener(self.is_nomads).open(asked, None, patience.timeout) as reply:
                _check_reply(reply, span)
                with Task(url.rpartition("/")[2], reply.length, in_bytes=True) as task:
                    yield from self._body(reply, limit, patience, task)
        except HTTPError as error:
            error.close()
            raise self._refusal(error) from None
        except (OSError, HTTPException, ValueError) as error:
            cause = str(getattr(error, "reason", error)).strip() or type(error).__name__
            raise _Passing(cause if cause.isprintable() else ascii(cause[:80])) from None

    def _body(
        self, reply: HTTPResponse, limit: int, patience: _Patience, task: Task
    ) -> Iterator[bytes]:
        began, received, promised = monotonic(), 0, reply.length or 0
        while max(received, promised) <= limit:
            if not (chunk := reply.read1(1 << 20)):
                if received < promised:
                    raise _Passing(f"cut off after {received:,} of {promised:,} bytes")
                return
            if self.stop.is_set():
                raise Unavailable("abandoned")
            received += len(chunk)
            if monotonic() - began > patience.timeout + received / patience.rate:
                raise _Passing(f"slower than {patience.rate // 1000} kB/s")
            task.advance(len(chunk))
            yield chunk
        raise Unavailable(f"over the limit of {limit:,} bytes")

    def _refusal(self, error: HTTPError) -> Exception:
        status = f"HTTP {error.code}"
        if error.code in (404, 410, 416):
            return Absent(status)
        if self.is_nomads and error.code == 403:
            return Absent(f"{status}, as for a folder that it does not hold")
        if self.is_nomads and error.code == 302:
            status += ", as when its limit of requests is passed"
        elif error.code not in (408, 429) and error.code < 500:
            return Unavailable(status)
        asked = error.headers.get("Retry-After", "").strip()
        in_seconds = asked.isascii() and asked.isdecimal()
        self._hold_off(float(asked) if in_seconds else _ahead(error.headers, "Retry-After") or 0)
        return _Passing(status)


class _SameFileOnly(request.HTTPRedirectHandler):
    """NOMADS's 302 leads nowhere, or to a page about its limit. A mirror's leads to the file."""

    def redirect_request(self, req: request.Request, *others: Any) -> request.Request | None:
        old, new = (urlsplit(url).path.rpartition("/")[2] for url in (req.full_url, others[-1]))
        return super().redirect_request(req, *others) if old == new else None


def _opener(is_nomads: bool) -> request.OpenerDirector:
    """urllib's own would follow a redirection to FTP."""
    opener = request.OpenerDirector()
    for handler in (
        request.ProxyHandler,
        request.UnknownHandler,
        request.HTTPHandler,
        request.HTTPSHandler,
        _SameFileOnly if is_nomads else request.HTTPRedirectHandler,
        request.HTTPDefaultErrorHandler,
        request.HTTPErrorProcessor,
    ):
        opener.add_handler(handler())
    return opener


def _check_reply(reply: HTTPResponse, span: ByteRange | None) -> None:
    if span and not reply.headers.get("Content-Range", "").startswith(f"bytes {span[0]}-"):
        raise Unavailable("it does not serve byte ranges")
    if reply.status != (206 if span else 200):
        raise Unavailable(f"HTTP {reply.status}")
    # BUFR has no mark at the end of a file, so one that is being written can look whole.
    modified = _ahead(reply.headers, "Last-Modified")
    if modified is not None and abs(modified) < SETTLING:
        raise Absent("it may still be growing")


def _ahead(headers: Message, name: str) -> float | None:
    """Seconds from the reply's date to this header's, both by the server's clock."""
    with suppress(ValueError, TypeError):
        then, now = (parsedate_to_datetime(headers.get(key, "")) for key in (name, "Date"))
        return (then - now).total_seconds()
    return None
