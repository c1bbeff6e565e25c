"""Web servers, by GET alone, since that is all that a signed link allows."""

import re
import zlib
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from html import unescape
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

import fsspec
from fsspec.asyn import sync

from rebk_dask.storage.backends.base import Backend, Listing, Range, Sink, Unlisted
from rebk_dask.storage.credentials import without_credentials
from rebk_dask.storage.retries import Hopeless, Refusal
from rebk_dask.storage.versions import Version

TIMEOUT_SECONDS = 20.0  # of silence
_LINK = re.compile(r"""<a\s[^>]*?href\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s>]+))""", re.IGNORECASE)
_CONTENT_RANGE = re.compile(r"bytes (\d+)-\d+/(\d+)")
_LARGEST_PAGE = 2**26
_DEEPEST = 32  # a link to a folder above would otherwise be followed for ever


def is_web(address: str) -> bool:
    return address[:8].lower().startswith(("http://", "https://"))


def below(address: str, name: str) -> str:
    """A folder's signature, which is in its query, goes for its files too."""
    path, mark, query = address.partition("?")
    return f"{path.rstrip('/')}/{quote(name, safe='/=')}{mark}{query}"


def _is_packed(headers: Mapping[str, str]) -> bool:
    codings = f"{headers.get('Content-Encoding', '')} {headers.get('Transfer-Encoding', '')}"
    used = set(re.findall(r"[\w-]+", codings.lower()))
    if unknown := used & {"br", "zstd", "compress"}:
        raise Hopeless(f"the server encodes it as {unknown.pop()}, which was not asked for")
    return bool(used & {"gzip", "x-gzip", "deflate"})


def _tag(headers: Mapping[str, str]) -> str:
    return headers.get("ETag") or headers.get("Last-Modified", "")


def _tag_is_strong(headers: Mapping[str, str]) -> bool:
    """Whether other bytes would have another tag. A time in seconds says so once it is past."""
    if "ETag" in headers:
        return not headers["ETag"].startswith("W/")
    with suppress(KeyError, ValueError, TypeError):
        now, written = (parsedate_to_datetime(headers[name]) for name in ("Date", "Last-Modified"))
        return (now - written).total_seconds() >= 2
    return False


def _extent(reply: Any) -> tuple[int, int | None]:
    """Where in the file the body starts, and the file's size if the reply gives it."""
    if reply.status == 206:
        stated = _CONTENT_RANGE.match(reply.headers.get("Content-Range", ""))
        return (int(stated[1]), int(stated[2])) if stated else (0, None)
    return 0, None if _is_packed(reply.headers) else reply.content_length


async def _read(reply: Any, sink: Sink, skip: int = 0, most: float = float("inf")) -> int:
    """Give ``sink`` the unpacked body, less ``skip`` bytes. Returns how much it was given."""
    unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32) if _is_packed(reply.headers) else None
    position = 0

    def deliver(data: bytes) -> None:
        nonlocal position
        if wanted := data[max(skip - position, 0) : int(min(skip + most - position, len(data)))]:
            sink(wanted)
        position = int(min(position + len(data), skip + most))

    async for chunk in reply.content.iter_any():
        if position == skip + most:
            break
        while unpacker is not None and chunk:
            if unpacker.eof:  # gzip streams may follow one another
                unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)
            deliver(unpacker.decompress(chunk, 2**22))
            chunk = unpacker.unused_data if unpacker.eof else unpacker.unconsumed_tail
        deliver(chunk)
    if unpacker is not None and position < skip + most:
        deliver(unpacker.flush())
        if not unpacker.eof:
            raise ConnectionError("the reply was cut short")
    return max(position - skip, 0)


class Web(Backend):
    def __init__(self, storage_options: Mapping[str, Any]) -> None:
        options = {**storage_options, "skip_instance_cache": True, "asynchronous": False}
        self._http = fsspec.filesystem("http", **options)

    def _get(self, address: str, part: Range | None, use: Callable[[Any], Awaitable[Any]]) -> Any:
        import aiohttp
        import yarl

        options = {**self._http.kwargs, "auto_decompress": False}
        options["headers"] = {**options.get("headers", {}), "Accept-Encoding": "identity"}
        if part is not None:
            options["headers"]["Range"] = f"bytes={part[0]}-{part[1] - 1}"
        if "timeout" not in self._http.client_kwargs:
            patience = aiohttp.ClientTimeout(
                sock_connect=TIMEOUT_SECONDS, sock_read=TIMEOUT_SECONDS
            )
            options.setdefault("timeout", patience)
        options.setdefault("read_bufsize", 2**19)
        # A signature covers the address as it was spelt, so it is not normalised.
        spelt = quote(address.partition("#")[0], safe="%/:?=&;@!$'()*+,[]")
        url = yarl.URL(spelt, encoded=urlsplit(address).netloc.isascii())

        async def request() -> Any:
            session = await self._http.set_session()
            async with session.get(url, **options) as reply:
                if reply.status in (404, 410):
                    raise FileNotFoundError
                if reply.status not in (200, 206):
                    wait = reply.headers.get("Retry-After")
                    raise Refusal(reply.status, reply.reason or "", wait)
                return await use(reply)

        try:
            return sync(self._http.loop, request)
        except (aiohttp.ClientSSLError, aiohttp.TooManyRedirects) as error:
            raise Hopeless(f"{type(error).__name__}: {error}") from None

    def stat(self, address: str) -> Version:
        async def describe(reply: Any) -> Version:
            name = reply.url.path.rpartition("/")[2]
            if reply.content_type == "text/html" and "." not in name:  # a folder's page
                raise FileNotFoundError
            headers, size = reply.headers, _extent(reply)[1]
            if reply.status != 206 or size is None or _is_packed(headers):
                telling = "ETag" in headers or _tag_is_strong(headers)
                return Version(size or 0, _tag(headers) if telling else "", in_ranges=False)
            await reply.read()  # so that the connection can be used again
            return Version(size, _tag(headers), _tag_is_strong(headers))

        try:
            return self._get(address, (0, 1), describe)
        except Refusal as refusal:
            if refusal.status not in (400, 416, 501):  # an empty file, or no ranges here
                raise
        return self._get(address, None, describe)

    def get(self, address: str, part: Range | None, sink: Sink) -> Version:
        async def receive(reply: Any) -> Version:
            start, size = _extent(reply)
            if part is None:
                received = await _read(reply, sink)
            elif start > part[0]:
                raise ConnectionError("the reply holds another range than was asked for")
            else:
                received = await _read(reply, sink, part[0] - start, part[1] - part[0])
            if part is None and received != (size or received):
                raise ConnectionError("the reply was cut short")
            return Version(received if size is None else size, _tag(reply.headers))

        return self._get(address, part, receive)

    def list(self, address: str, deep: bool) -> Listing:
        return self._list(address, _DEEPEST if deep else None)

    def _list(self, address: str, depth: int | None) -> Listing:
        async def links(reply: Any) -> Listing:
            if reply.content_type != "text/html":
                raise FileNotFoundError
            chunks: list[bytes] = []
            if await _read(reply, chunks.append, most=_LARGEST_PAGE) == _LARGEST_PAGE:
                raise Hopeless("its listing is too long")
            page, listing = reply.url.with_query(None), Listing()
            folder = f"{page.path.rstrip('/')}/"
            for link in _LINK.findall(b"".join(chunks).decode(errors="replace")):
                target = urlsplit(urljoin(f"{str(page).rstrip('/')}/", unescape("".join(link))))
                name = (path := unquote(target.path)).removeprefix(folder)
                inside = target.hostname == page.raw_host and path.startswith(folder)
                if inside and name.rstrip("/") not in ("", ".", "..") and "/" not in name[:-1]:
                    listing[name] = None
            return listing

        try:
            listing: Listing = self._get(below(address, ""), None, links)
        except FileNotFoundError:
            raise Unlisted(
                f"{without_credentials(address)} does not exist, or its site does not list "
                "the files in a folder."
            ) from None
        if depth == 0:
            raise Hopeless(f"its folders are nested more than {_DEEPEST} deep")
        for folder in [name for name in listing if name.endswith("/")] if depth else ():
            within = self._list(below(address, folder), (depth or 0) - 1)
            listing |= {folder + name: None for name in within}
        return listing
