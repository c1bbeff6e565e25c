"""A task for each part of a table: on the workers if they see its files, or else on threads."""

import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from dask.system import CPU_COUNT

from rebk_dask.execution.graph import Stopped
from rebk_dask.execution.membership import wait_for_workers
from rebk_dask.execution.waiting import task_stop
from rebk_dask.planning.memory import Limits
from rebk_dask.readers.common.witnesses import Witness
from rebk_dask.readers.common.workers import POLL_SECONDS, Sight, free_workers
from rebk_dask.readers.tables.parts import TablePart
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import reading_ahead

_AHEAD = 3  # tasks under way for each thread
_FETCHED_AHEAD = 16  # of a worker's tasks
_LEAST_BUDGET, _MOST_BUDGET = 2**23, 2**26


class OutOfTime(Stopped):
    pass


class Crew:
    def __init__(
        self,
        client: Any,
        limits: Limits,
        witnesses: Iterable[Witness],
        stop: threading.Event,
        deadline: float = float("inf"),
        least: int = _LEAST_BUDGET,
    ) -> None:
        self.client, self._stop, self._deadline = client, stop, deadline
        self._sight = None if client is None else Sight(client, witnesses)
        self.fault: str | None = None  # why the workers are not used
        self._workers_see()
        threads = CPU_COUNT if self.client is None else limits.threads
        room = limits.each // 2
        if self.client is None:
            threads = max(1, min(threads, room // max(least, _LEAST_BUDGET)))
        self.budget = min(room // threads, _MOST_BUDGET)
        self._threads = min(threads, CPU_COUNT)
        self._slots, self._workers = limits.threads * limits.workers, limits.workers

    def __str__(self) -> str:
        if self.client is None:
            return f"{self._threads} local thread{'s' * (self._threads > 1)}"
        return f"a cluster of {self._workers} worker{'s' * (self._workers > 1)}"

    def _workers_see(self) -> bool:
        if self.client is not None and self._sight is not None:
            self.fault = self._sight.fault()
            self.client = None if self.fault else self.client
        return self.client is not None

    def each(
        self, task: Callable[..., Any], arguments: Sequence[Any], reads: Sequence[list[TablePart]]
    ) -> Generator[Any, None, None]:
        """The results in order, so that sums are repeatable and the first error is raised.

        ``reads`` has the parts that each task reads.
        """
        done = 0
        fetches = [
            [each for part in parts if not part.source.local for each in part.remote_parts()]
            for parts in reads
        ]
        if self.client is not None:
            for result in self._on_workers(task, arguments, fetches):
                done += 1
                yield result
        if done < len(arguments):
            with reading_ahead(chain.from_iterable(fetches[done:])):
                yield from self._on_threads(task, arguments[done:])

    def _await(self, future: Any, home: str | None = None) -> bool:
        """False if the task waits for a worker that takes no more."""
        while True:
            if self._stop.is_set():
                raise Stopped
            if time.perf_counter() >= self._deadline:
                raise OutOfTime
            with suppress(TimeoutError):
                future.exception(timeout=POLL_SECONDS / 2)
                return True
            if self.client is not None:
                wait_for_workers(self.client, self._stop)
                if home is not None and home not in free_workers(self.client):
                    return False

    def _on_threads(self, task: Callable[..., Any], arguments: Sequence[Any]) -> Iterator[Any]:
        halt = threading.Event()
        pool = ThreadPoolExecutor(self._threads, "rebk", task_stop.set, (halt,))
        futures = (pool.submit(task, *given) for given in arguments)
        try:
            waiting = deque(islice(futures, _AHEAD * self._threads))
            while waiting:
                self._await(waiting[0])
                waiting.extend(islice(futures, 1))
                yield waiting.popleft().result()
        finally:
            halt.set()
            pool.shutdown(cancel_futures=True)

    def _on_workers(
        self, task: Callable[..., Any], arguments: Sequence[Any], fetches: list[list[Part]]
    ) -> Iterator[Any]:
        """Ends early if a worker joins that does not see the files. Dask reruns a lost task.

        Remote parts are dealt out in turn, so that each worker knows what to fetch ahead, and
        finds it on its own disk in the next pass.
        """
        client, homes = self.client, free_workers(self.client) if any(fetches) else []
        name = f"{task.__name__}-0{uuid.uuid4().hex[:15]}"

        def submit(k: int, at_home: bool = True) -> tuple[int, Any, str | None]:
            home = homes[k % len(homes)] if homes and at_home else None
            later = fetches[k :: len(homes)][:_FETCHED_AHEAD] if home else [fetches[k]]
            call = _Call(task, arguments[k], list(chain.from_iterable(later)))
            key = name, k if at_home else -1 - k
            return k, client.submit(_run, call, key=key, priority=-k, workers=home), home

        submitted = map(submit, range(len(arguments)))
        waiting = deque(islice(submitted, _AHEAD * self._slots))
        try:
            while waiting:
                k, future, home = waiting[0]
                if not self._await(future, home):
                    homes = free_workers(client)
                    future.release()
                    waiting[0] = submit(k, at_home=False)
                    continue
                outcome = future.exception() or future.result()
                if not self._workers_see():
                    return
                if isinstance(outcome, BaseException):
                    raise outcome
                waiting.popleft()[1].release()
                waiting.extend(islice(submitted, 1))
                yield outcome
        finally:
            for _, future, _ in waiting:
                future.release()


class _Call:
    """Hides the arguments from Dask, which would search them for keys and collections."""

    def __init__(
        self, task: Callable[..., Any], arguments: tuple[Any, ...], fetches: list[Part]
    ) -> None:
        self.task, self.arguments, self.fetches = task, arguments, fetches


def _run(call: _Call) -> Any:
    """An error is returned, or the worker would log the task with all its arguments."""
    try:
        with reading_ahead(call.fetches):
            return call.task(*call.arguments)
    except Exception as error:
        return error
