"""Remote writes that are under way while the next are made."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Lock
from typing import Any

from rebk_dask.storage.backends.base import IN_FLIGHT
from rebk_dask.storage.location import Location


class Uploads:
    """With ``memory`` for the copies that wait. None is under way once it has been left."""

    def __init__(self, memory: int) -> None:
        self._room, self._lock = memory, Lock()
        self._pool = ThreadPoolExecutor(IN_FLIGHT, "rebk-request")
        self._waiting: deque[tuple[Future[None], int]] = deque()

    def __enter__(self) -> "Uploads":
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def write(self, file: Location, data: Any) -> None:
        if file.local:
            file.write(data)
            return
        nbytes = memoryview(data).nbytes
        with self._lock:
            while self._waiting and (nbytes > self._room or len(self._waiting) > 2 * IN_FLIGHT):
                self._await_first()
            self._waiting.append((self._pool.submit(file.write, bytes(data)), nbytes))
            self._room -= nbytes

    def finish(self) -> None:
        with self._lock:
            while self._waiting:
                self._await_first()

    def _await_first(self) -> None:
        future, nbytes = self._waiting[0]
        future.result()  # a failure stays first, so that everyone hears of it
        self._waiting.popleft()
        self._room += nbytes
