"""A web server for a folder, with the habits of ordinary ones as switches."""

import gzip
import hashlib
import html
from email.utils import formatdate, parsedate_to_datetime
from pathlib import Path
from urllib.parse import quote

from tests.remote.server import Handler, Server

SIGNATURE = "dummy-signature-that-must-not-leak"


class Website(Server):
    """``validator`` is "ETag", "Last-Modified" or None. A ``signed`` site allows only GET."""

    def __init__(
        self,
        folder,
        *,
        ranges=True,
        listings=False,
        validator="ETag",
        gzipped=False,
        signed=False,
        latency=0.0,
        hook=None,
    ):
        super().__init__(_Files, latency, hook)
        self.folder, self.ranges, self.listings = Path(folder).resolve(), ranges, listings
        self.validator, self.gzipped, self.signed = validator, gzipped, signed

    def link(self, name):
        query = f"?Expires=4102444800&Signature={SIGNATURE}" if self.signed else ""
        return f"{self.url}/{name}{query}"


class _Files(Handler):
    def answer(self, body):
        site, entry = self.server, self.entry
        path = ((folder := site.folder) / entry.key).resolve()
        signed = self.command == "GET" and f"Signature={SIGNATURE}" in entry.query.split("&")
        if (site.signed and not signed) or not path.is_relative_to(folder):
            return self.reply(403)
        if self.command not in ("GET", "HEAD"):
            return self.reply(405)
        if path.is_dir():
            return self._list(path) if site.listings else self.reply(404)
        try:
            modified, data = int(path.stat().st_mtime), path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return self.reply(404)
        self._file(data, modified)

    def _list(self, folder):
        if self.entry.key and not self.entry.key.endswith("/"):
            return self.reply(301, headers=[("Location", f"/{quote(self.entry.key)}/")])
        names = ["../", *sorted(path.name + "/" * path.is_dir() for path in folder.iterdir())]
        links = "\n".join(f'<a href="{quote(name)}">{html.escape(name)}</a>' for name in names)
        self.reply(200, f"<html>{links}</html>".encode(), [("Content-Type", "text/html")])

    def _file(self, data, modified):
        site, asked = self.server, self.headers
        headers, version = [("Content-Type", "application/octet-stream")], None
        if site.validator == "ETag":
            version = f'"{hashlib.sha1(data).hexdigest()}"'
        elif site.validator:
            version = formatdate(modified, usegmt=True)
        if version:
            headers.append((site.validator, version))
        if site.validator == "ETag" and asked["If-Match"] not in (None, "*", version):
            return self.reply(412)
        since = site.validator == "Last-Modified" and asked["If-Unmodified-Since"]
        if since and parsedate_to_datetime(since).timestamp() < modified:
            return self.reply(412)
        # As nginx does: compress for a client that accepts it, and then ignore the range.
        if site.gzipped and "gzip" in asked.get("Accept-Encoding", "gzip"):
            return self.reply(200, gzip.compress(data, 1), [*headers, ("Content-Encoding", "gzip")])
        if site.ranges:
            headers.append(("Accept-Ranges", "bytes"))
        if not (site.ranges and asked["Range"] and asked["If-Range"] in (None, version)):
            return self.reply(200, data, headers)
        first, last = asked["Range"].removeprefix("bytes=").split("-")
        start = int(first) if first else max(len(data) - int(last), 0)
        stop = min(int(last) + 1, len(data)) if first and last else len(data)
        if start >= stop:
            return self.reply(416, headers=[("Content-Range", f"bytes */{len(data)}")])
        headers.append(("Content-Range", f"bytes {start}-{stop - 1}/{len(data)}"))
        self.reply(206, data[start:stop], headers)
