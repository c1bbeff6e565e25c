"""What the proxy and the web site share: a log of requests, latency, and faults on demand."""

import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

_S3_CODES = {403: "AccessDenied", 429: "TooManyRequests", 500: "InternalError", 503: "SlowDown"}


@dataclass
class Status:
    """Refuse the request."""

    code: int
    retry_after: str | None = None


@dataclass
class Reset:
    """Reset the connection. With ``after``, the request has taken effect by then."""

    after: bool = False


@dataclass
class ShortBody:
    """Promise the whole body, send half of it, and hang up."""


@dataclass
class Stall:
    """Say nothing for a while, and hang up."""

    seconds: float


@dataclass
class Hold:
    """Keep the request waiting until ``release`` is set, and then serve it."""

    reached: threading.Event = field(default_factory=threading.Event)
    release: threading.Event = field(default_factory=threading.Event)


@dataclass
class Request:
    number: int
    method: str
    key: str
    query: str
    range: str | None
    started: float  # on the monotonic clock, which processes share
    ended: float = float("inf")
    status: int | None = None
    offset: int = 0  # where in the object the reply's body starts
    sent: int = 0
    received: int = 0
    fault: str | None = None


def most_in_flight(log):
    return max(sum(a.started <= b.started < a.ended for a in log) for b in log)


class Server(ThreadingHTTPServer):
    """Serves on 127.0.0.1 within a ``with`` block.

    ``hook(request)`` is called before each request is served, one call at a time, and returns a
    fault or None.
    """

    request_queue_size = 256

    def __init__(self, handler, latency=0.0, hook=None):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.latency, self.hook, self.log = latency, hook, []
        self.turn, self.closing, self.connections = threading.Lock(), threading.Event(), set()
        self._errors = []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        if self._errors:
            raise self._errors[0]

    def handle_error(self, request, client_address):
        # Clients may hang up, but a broken hook must not pass for a fault.
        if not isinstance(error := sys.exception(), ConnectionError):
            self._errors.append(error)

    def take_log(self):
        """Waits for the requests under way, and starts a new log."""
        deadline = time.monotonic() + 10
        while any(request.ended == float("inf") for request in self.log):
            assert time.monotonic() < deadline, "a request never ended"
            time.sleep(0.002)
        with self.turn:
            log, self.log = self.log, []
        return log


class Handler(BaseHTTPRequestHandler):
    """A subclass writes ``answer(body)``, which calls ``begin`` and then ``send``."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        self.server.connections.add(self.connection)
        try:
            super().handle()
        finally:
            self.server.connections.discard(self.connection)

    def serve(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        length = int(self.headers.get("Content-Length", 0))
        if len(body := self.rfile.read(length)) < length:
            raise ConnectionAbortedError
        about = self.command, unquote(path[1:]), query, self.headers["Range"], time.monotonic()
        with server.turn:
            self.entry = entry = Request(len(server.log), *about, received=length)
            self.fault = server.hook(entry) if server.hook else None
            entry.fault = type(self.fault).__name__ if self.fault else None
            server.log.append(entry)
        try:
            time.sleep(server.latency)
            self._answer_or_fail(body)
        finally:
            entry.ended = time.monotonic()

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def _answer_or_fail(self, body):
        match self.fault:
            case Status(code, retry_after):
                # Quotes the signature, as S3's own errors may.
                quoted = f"{self.path} {self.headers.get('Authorization', '')}".replace("&", " ")
                name = _S3_CODES.get(code, "Error")
                text = f"<Error><Code>{name}</Code><Message>{name}</Message>"
                text += f"<Resource>{quoted}</Resource></Error>"
                headers = [("Retry-After", retry_after)] if retry_after else []
                return self.reply(code, text.encode(), headers)
            case Reset(after=False):
                self._reset()
            case Stall(seconds):
                self.server.closing.wait(seconds)
                self._reset()
            case Hold(reached, release):
                reached.set()
                while not release.wait(0.05):
                    if self.server.closing.is_set():
                        self._reset()
        self.answer(body)

    def _reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.connection.close()
        raise ConnectionAbortedError

    def begin(self, status, headers, length):
        """Sends the headers. Returns how many bytes of the body are to follow."""
        self.entry.status, due = status, 0 if self.command == "HEAD" else length
        short = isinstance(self.fault, ShortBody)
        if isinstance(self.fault, Reset) or (short and not due):
            self._reset()
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
            if name.lower() == "content-range" and status == 206:
                self.entry.offset = int(value.split()[1].partition("-")[0])
        self.send_header("Content-Length", str(length))
        self.end_headers()
        self.close_connection |= short
        return due // 2 if short else due

    def send(self, data):
        self.wfile.write(data)
        self.entry.sent += len(data)

    def reply(self, status, body=b"", headers=()):
        self.send(body[: self.begin(status, headers, len(body))])
