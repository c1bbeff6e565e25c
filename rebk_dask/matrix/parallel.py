"""Working through a long series of items on a few threads, in bounded memory."""

from collections.abc import Callable, Iterable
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
