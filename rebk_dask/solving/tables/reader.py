"""Where the parts of a table are read: on the workers if they see its files, or else here."""

import threading
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from typing import Any

from dask.system import CPU_COUNT

from rebk_dask.execution.cluster import ClusterRunner
from rebk_dask.execution.graph import Call, Runner
from rebk_dask.execution.local import LocalRunner
from rebk_dask.planning.memory import Limits
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.readers.tables.parts import TablePart

_LEAST_BUDGET, _MOST_BUDGET = 2**23, 2**26


class PartReader(ExitStack):
    """Each task may take ``budget`` bytes. Closing it ends the tasks that are under way."""

    def __init__(
        self,
        client: Any,
        limits: Limits,
        visibility: Visibility | None,
        stop: threading.Event,
        least_budget: int = _LEAST_BUDGET,
    ) -> None:
        super().__init__()
        self._visibility = visibility
        #: Why the workers are not used.
        self.fault = self._visibility and self._visibility.fault()
        room, name, threads = limits.each // 2, uuid.uuid4().hex, limits.threads
        if client is None or self.fault:
            threads = max(1, min(CPU_COUNT, room // max(least_budget, _LEAST_BUDGET)))
        self.budget = min(room // threads, _MOST_BUDGET)
        self._local = self.enter_context(closing(LocalRunner(name, stop, min(threads, CPU_COUNT))))
        self.runner: Runner = self._local
        if client is not None and not self.fault:
            self.runner = self.enter_context(closing(ClusterRunner(name, stop, client, threads)))

    @property
    def on_workers(self) -> bool:
        return self.runner.distributed and not self.fault

    def __str__(self) -> str:
        return str(self.runner if self.on_workers else self._local)

    def each(
        self, task: Callable[..., Any], arguments: Sequence[Any], reads: Sequence[list[TablePart]]
    ) -> Generator[Any, None, None]:
        """The results in order, so that sums are repeatable and the first error is raised.

        ``reads`` has the parts that each task reads.
        """
        calls = [
            Call(task, given, [r for p in parts if not p.source.local for r in p.remote_parts()])
            for given, parts in zip(arguments, reads, strict=True)
        ]
        done = 0
        while done < len(calls):
            runner = self.runner if self.on_workers else self._local
            with closing(runner.each(calls[done:])) as outcomes:
                for outcome in outcomes:
                    # A worker that has just joined may have had the task.
                    if (
                        self._visibility
                        and runner.distributed
                        and (fault := self._visibility.fault())
                    ):
                        self.fault = fault
                        break
                    if isinstance(outcome, BaseException):
                        raise outcome
                    done += 1
                    yield outcome
