"""Between a driver and a client. Small messages are Dask's events, and large ones are fetched.

The scheduler keeps the last 1,000 events of a topic, so none may hold a vector.
"""

import pickle
import queue
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

from rebk_dask.errors import Stopped
from rebk_dask.monitoring.feed import Event
from rebk_dask.monitoring.registry import topics
from rebk_dask.numeric import Array
from rebk_dask.readers.common.workers import POLL_SECONDS
from rebk_dask.solving.driver import Latest

Key = tuple[str, int]

_LARGE_BYTES = 2**14
_links: dict[Key, "Link"] = {}  # of the drivers in this process


class Link:
    """The driver's end."""

    def __init__(self, client: Any, key: Key, stop: threading.Event) -> None:
        self._client, self._key, self._stop, self.latest = client, key, stop, Latest()
        self._up, self._down = topics(key)
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._listening, self._large = False, dict[str, bytes]()
        #: Nobody wants the task any more, or its worker is closing.
        self.abandoned = threading.Event()
        self.when_abandoned: list[Callable[[], None]] = []

    def __enter__(self) -> "Link":
        _links[self._key] = self
        return self

    def __exit__(self, *error: object) -> None:
        if _links.get(self._key) is self:
            del _links[self._key]

    def abandon(self) -> None:
        self.abandoned.set()
        self._stop.set()
        for action in self.when_abandoned:
            action()

    def publish(self, heard: list[str], event: Event) -> None:
        if not self.abandoned.is_set():  # the scheduler then knows better what became of it
            self._client.log_event(heard, event)

    def ask(self, what: str, given: Any = None) -> Any:
        """Have the client do something, and wait for what it returns or raises."""
        self._listen()
        packed, serial = pickle.dumps(given), uuid.uuid4().hex
        large = len(packed) > _LARGE_BYTES
        self._large = {serial: packed} if large else {}
        request = {"ask": what, "serial": serial, "given": None if large else packed}
        self._client.log_event(self._up, request)
        while not self.abandoned.is_set():
            with suppress(queue.Empty):
                reply = self._replies.get(timeout=POLL_SECONDS)
                # Another may be an answer to the driver that this one has replaced.
                if reply is not None and reply[0] == serial:
                    (value, error), self._large = pickle.loads(reply[1]), {}
                    if error is not None:
                        raise error
                    return value
        raise Stopped

    def _listen(self) -> None:
        """An event that overtakes the subscription is lost, so it waits for one of its own."""
        if not self._listening:
            self._client.subscribe_topic(self._down, lambda event: self._replies.put(event[1]))
        for tries in count(1):
            if self._listening or self.abandoned.is_set():
                return
            self._client.log_event(self._down, None)
            with suppress(queue.Empty):
                self._listening = self._replies.get(timeout=0.005 * tries) is None

    def cancel(self) -> bool:
        self._stop.set()
        return True

    def x(self) -> Array | None:
        return self.latest.x()

    def large_request(self, serial: str) -> bytes | None:
        return self._large.get(serial)

    def take_reply(self, reply: tuple[str, bytes], stop: bool) -> None:
        if stop:
            self._stop.set()
        self._replies.put(reply)


def _on_the_link(key: Key, method: str, *args: Any) -> Any:
    return None if (link := _links.get(key)) is None else getattr(link, method)(*args)


def call(client: Any, key: Key, method: str, *args: Any) -> Any:
    """A method of that driver's `Link`. None if it is not running."""
    hosts = [worker for worker, keys in client.processing().items() if key in keys]
    if not hosts:
        return None
    answers = client.run(_on_the_link, key, method, *args, workers=hosts, on_error="ignore")
    return next(iter(answers.values()), None)


def given_with(client: Any, key: Key, request: Event) -> Any:
    """Raises EOFError if the driver has gone since it asked."""
    return pickle.loads(
        request["given"] or call(client, key, "large_request", request["serial"]) or b""
    )


def reply(
    client: Any, key: Key, request: Event, value: Any, error: BaseException | None, stop: bool
) -> None:
    """With ``stop``, the driver takes no further step."""
    if len(packed := pickle.dumps((value, error))) > _LARGE_BYTES or stop:
        call(client, key, "take_reply", (request["serial"], packed), stop)
    else:
        client.log_event(topics(key)[1], (request["serial"], packed))
