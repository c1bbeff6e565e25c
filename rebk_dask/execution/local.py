"""Running graphs on this process's threads."""

import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from dask.callbacks import Callback

from rebk_dask.errors import Stopped
from rebk_dask.execution.blas import under_blas_limit
from rebk_dask.execution.graph import Call, Graph, Runner
from rebk_dask.execution.waiting import task_stop
from rebk_dask.matrix.tiles import cache
from rebk_dask.readers.common.workers import POLL_SECONDS
from rebk_dask.storage.location import reading_ahead
from rebk_dask.submission import on_pool


def _start_thread(stop: threading.Event) -> None:
    np.seterr("ignore")  # diverging iterates overflow, which the method itself reports
    task_stop.set(stop)


class _StoppablePool(ThreadPoolExecutor):
    def __init__(self, threads: int, stop: threading.Event) -> None:
        super().__init__(threads, "rebk", initializer=_start_thread, initargs=(stop,))
        self._stop = stop

    def submit(self, function: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self._stop.is_set():
            raise Stopped
        return super().submit(under_blas_limit, function, *args, **kwargs)


class LocalRunner(Runner):
    def __init__(self, solve: str, stop: threading.Event, threads: int) -> None:
        super().__init__(solve, stop)
        self.slots = [None] * threads
        self._pool = _StoppablePool(threads, stop)
        self._lease = cache.lease(solve)

    def run(self, build: Callable[[Graph], list[Any]]) -> list[Any]:
        graph = Graph(self)
        keys = [output.key for output in build(graph)]
        # Scheduling a task for each thread can take as long as they do, but a profiler must see it.
        few = 0 < len(graph.tasks) <= len(self.slots) and not (
            Callback.active or self.stop.is_set()
        )
        if few and not any(task.dependencies for task in graph.tasks.values()):
            values = dict(zip(graph.tasks, self._side_by_side(*graph.tasks.values()), strict=True))
            return [values[key] for key in keys]
        return on_pool(graph.tasks, keys, self._pool)

    def _side_by_side(self, own: Callable[[], Any], *others: Callable[[], Any]) -> list[Any]:
        futures, token = [self._pool.submit(task) for task in others], task_stop.set(self.stop)
        try:
            with np.errstate(all="ignore"):
                return [own(), *(future.result() for future in futures)]
        finally:
            task_stop.reset(token)

    def each(self, calls: Sequence[Call]) -> Generator[Any, None, None]:
        halt = threading.Event()  # for these tasks alone
        pool = _StoppablePool(len(self.slots), halt)
        started = (pool.submit(call.task, *call.arguments) for call in calls)
        with reading_ahead(part for call in calls for part in call.reads):
            try:
                for future in self._a_few_ahead(started):
                    while not (self.stop.is_set() or wait([future], POLL_SECONDS / 2).done):
                        pass
                    if self.stop.is_set():
                        raise Stopped
                    yield future.exception() or future.result()
            finally:
                halt.set()
                pool.shutdown(cancel_futures=True)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        cache.release(self.solve)

    def __str__(self) -> str:
        return f"{len(self.slots)} local thread{'s' * (len(self.slots) > 1)}"
