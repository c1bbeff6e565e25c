"""Working through a long series of items on a few threads, in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any


def in_parallel(action: Callable[[Any], None], items: Iterable[Any], threads: int) -> None:
    """In order, with never more than ``threads`` items under way."""
    with ThreadPoolExecutor(threads) as pool:
        running: set[Future[None]] = set()
        for item in items:
            if len(running) >= threads:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
            running.add(pool.submit(action, item))
        for future in running:
            future.result()


def one_ahead(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Like ``map``, but a thread works on the next item while the caller has this result.

    A result is not kept once it is handed out, so two at most are in memory.
    """
    with ThreadPoolExecutor(1) as pool:
        waiting: deque[Future[Any]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 1:
                yield waiting.popleft().result()
        if waiting:
            yield waiting.popleft().result()
