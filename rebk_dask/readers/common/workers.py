"""Which workers are free to work, and which see the data that the client sees."""

import asyncio
import pickle
import re
import time
from collections.abc import Iterable
from itertools import product
from typing import Any

import cloudpickle

from rebk_dask.dask_internals import memory_limit_of, running_workers, seceded_tasks, spill_room_of
from rebk_dask.errors import InputError
from rebk_dask.readers.common.dependencies import Dependency

POLL_SECONDS = 0.2
_USABLE_MEMORY = 0.6  # of a worker's limit, above which it starts to spill
_SOLVE_TASK = re.compile(r".+-0[0-9a-f]{15}")


def running(client: Any) -> dict[str, int]:
    """The threads of each worker that is neither paused nor retiring."""
    return dict(sorted(running_workers(client).items()))


def _is_foreign(key: Any) -> bool:
    return not (isinstance(key, tuple) and _SOLVE_TASK.fullmatch(str(key[0])))


def occupied(client: Any, threads: dict[str, int]) -> set[str]:
    """The workers whose every thread has a task that belongs to no solve."""
    tasks = {worker: set(filter(_is_foreign, keys)) for worker, keys in client.processing().items()}
    full = {worker for worker, count in threads.items() if len(tasks.get(worker, ())) >= count}
    if not full:
        return full
    seceded = client.run_on_scheduler(seceded_tasks)
    return {worker for worker in full if len(tasks[worker].difference(seceded)) >= threads[worker]}


def free_workers(client: Any) -> list[str]:
    """Those that would start a task now, or all if none would."""
    threads = running(client)
    return sorted(threads.keys() - occupied(client, threads) or threads)


def rooms_of(client: Any, workers: Any = None) -> dict[str, tuple[float, float]]:
    """The bytes that each worker can keep in memory, and those that it can spill."""
    return client.run(_room, workers=workers, on_error="ignore")


def _room(dask_worker: Any) -> tuple[float, float]:
    return _USABLE_MEMORY * memory_limit_of(dask_worker), spill_room_of(dask_worker)


def _fingerprint(dependency: Dependency, depth: str) -> Any:
    try:
        return dependency.fingerprint(depth)
    except Exception:  # each back end has exception classes of its own
        return "unreadable"


async def _fingerprint_there(packed: bytes, depth: str) -> list[Any]:
    """In a thread, or the worker would miss its heartbeats."""
    return await asyncio.to_thread(
        lambda: [_fingerprint(each, depth) for each in pickle.loads(packed)]
    )


class Visibility:
    """Compares what each worker sees with what the client sees, once for each worker."""

    def __init__(self, client: Any, dependencies: Iterable[Dependency]) -> None:
        self._client, self._dependencies = client, list(dependencies)
        self._here: dict[tuple[int, str], Any] = {}
        self._passed: set[str] = set()

    def fault(self) -> str | None:
        """A sentence on a worker that sees something else, if there is one now."""
        if not self._dependencies:
            return None
        new = sorted(self._client.nthreads().keys() - self._passed)
        # The very same files need no reading. Others may still be faithful copies.
        doubts = self._differing("identity", dict.fromkeys(new, range(len(self._dependencies))))
        faults = self._differing("layout", doubts) or self._differing("content", doubts)
        if faults:
            time.sleep(POLL_SECONDS)  # for the scheduler to notice a worker that died unasked
            for worker in sorted(faults.keys() & self._client.nthreads().keys()):
                name = self._dependencies[faults[worker][0]].name
                return f"The worker {worker} cannot see {name} as the client sees it."
            return self.fault()
        self._passed.update(new)
        return None

    def require(self) -> None:
        """For a lazy input that the cluster has begun on, or that only it can evaluate."""
        if fault := self.fault():
            raise InputError(
                f"{fault} Put the data on a shared disk or an object store, or pass their path or "
                "the plain array, which the client can serve."
            )

    def recorded(self) -> "Visibility":
        """With this process's view noted, so that another can take it for the true one."""
        for number, depth in product(range(len(self._dependencies)), ("identity", "layout")):
            self._own(number, depth)
        return self

    def unseen_by(self, worker: str, trusting: bool) -> str | None:
        """For that worker itself: what it sees otherwise than was `recorded`."""

        def same(number: int, depth: str) -> bool:
            seen = self._here.get((number, depth), NotImplemented)
            return seen is not NotImplemented and seen == _fingerprint(dependency, depth)

        for k, dependency in enumerate(
            () if trusting and worker in self._passed else self._dependencies
        ):
            if not (same(k, "identity") or (same(k, "layout") and same(k, "content"))):
                return f"The worker {worker} cannot see {dependency.name} as the client saw it."
        return None

    def _own(self, number: int, depth: str) -> Any:
        if (number, depth) not in self._here:
            # This process speaks for the one that noted the identity only while it sees the same.
            dependency, noted = self._dependencies[number], self._here.get((number, "identity"))
            astray = depth == "content" and noted != _fingerprint(dependency, "identity")
            self._here[number, depth] = "unknown" if astray else _fingerprint(dependency, depth)
        return self._here[number, depth]

    def _differing(self, depth: str, asked: dict[str, Any]) -> dict[str, list[int]]:
        """For each worker, those of the numbered dependencies that it sees differently."""
        numbers = sorted({number for some in asked.values() for number in some})
        if not numbers:
            return {}
        packed = cloudpickle.dumps([self._dependencies[number] for number in numbers])
        answers = self._client.run(
            _fingerprint_there, packed, depth, workers=list(asked), on_error="return"
        )
        differing = {
            worker: [
                number
                for k, number in enumerate(numbers)
                if isinstance(seen, BaseException) or seen[k] != self._own(number, depth)
            ]
            for worker, seen in answers.items()
        }
        return {worker: some for worker, some in differing.items() if some}
