"""A proxy in front of an S3 server on this machine."""

import multiprocessing
import os
import select
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlsplit

from tests.remote.server import Handler, Server

_OF_ONE_HOP = {"connection", "keep-alive", "transfer-encoding", "expect"}
_PIECE = 2**20


class Proxy(Server):
    def __init__(self, endpoint, latency=0.0, hook=None):
        self.upstream = urlsplit(endpoint)
        assert self.upstream.hostname == "127.0.0.1"
        super().__init__(_Forwarder, latency, hook)


class _Forwarder(Handler):
    def handle(self):
        with closing(HTTPConnection(self.server.upstream.netloc)) as self.upstream:
            super().handle()

    def answer(self, body):
        upstream = self.upstream
        if upstream.sock and select.select([upstream.sock], [], [], 0)[0]:
            upstream.close()  # the server hung up on an idle connection
        # Host goes through as it came, because the signature covers it.
        upstream.putrequest(self.command, self.path, skip_host=True, skip_accept_encoding=True)
        for name, value in self.headers.items():
            if name.lower() not in _OF_ONE_HOP:
                upstream.putheader(name, value)
        upstream.endheaders(body)
        with upstream.getresponse() as reply:
            dropped = _OF_ONE_HOP | {"content-length"}
            headers = [pair for pair in reply.getheaders() if pair[0].lower() not in dropped]
            if (length := reply.getheader("Content-Length")) is None:
                return self.reply(reply.status, reply.read(), headers)
            due = self.begin(reply.status, headers, int(length))
            while self.entry.sent < due:
                if not (piece := reply.read1(min(due - self.entry.sent, _PIECE))):
                    raise ConnectionAbortedError
                self.send(piece)
                if hasattr(os, "splice") and due - self.entry.sent > 2**16:
                    self._splice(reply.fileno(), due)  # read1 has emptied Python's buffer

    def _splice(self, source, due):
        """Socket to socket with no copy, to leave the cores to what is being measured."""
        import fcntl

        outlet, inlet = os.pipe()
        try:
            with suppress(PermissionError):
                fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, _PIECE)
            while self.entry.sent < due:
                if not (waiting := os.splice(source, inlet, min(due - self.entry.sent, _PIECE))):
                    raise ConnectionAbortedError
                while waiting:
                    moved = os.splice(outlet, self.connection.fileno(), waiting)
                    self.entry.sent += moved
                    waiting -= moved
        finally:
            os.close(outlet)
            os.close(inlet)


def _serve(pipe, endpoint, latency):
    with Proxy(endpoint, latency) as proxy, suppress(EOFError):
        pipe.send(proxy.url)
        while pipe.recv():
            pipe.send(proxy.take_log())


@contextmanager
def proxy_process(endpoint, latency):
    """A proxy that does not share the caller's GIL. It has ``url`` and ``take_log``."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, endpoint, latency), daemon=True)
    process.start()
    theirs.close()

    def take_log():
        ours.send(True)
        return ours.recv()

    try:
        yield SimpleNamespace(url=ours.recv(), take_log=take_log)
    finally:
        process.terminate()
        process.join()
