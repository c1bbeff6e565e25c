"""Building a Dask graph, and the interface of whatever runs one."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import count, islice
from typing import Any

import numpy as np
from dask.task_spec import List, Task, TaskRef

from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import reading_ahead

#: A task reads at most about this much, so that a solve can be cancelled promptly.
TASK_BYTES = 2**29
_AHEAD = 3  # of the tasks that are taken in order, so many are under way for each thread

Home = str | None  # the address of the worker where a task should run
Placed = tuple[Any, Home]  # a value, or a reference to one, and where it is
Merge = Callable[[Any, Any], Any]  # in any order; it may change its first argument


def share_out(weights: Array, parts: int) -> list[range]:
    """Exactly ``parts`` consecutive runs of about equal weight. Some may be empty."""
    if parts == 1:
        return [range(len(weights))]
    weights = weights + 1e-9
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    bounds = np.searchsorted(middles, np.arange(parts + 1) / parts).tolist()
    bounds[-1] = len(weights)
    return [range(bounds[part], bounds[part + 1]) for part in range(parts)]


class Call:
    """A task, and the remote bytes that it reads. Dask would search bare arguments for keys."""

    def __init__(self, task: Callable[..., Any], arguments: Sequence[Any], reads: list[Part]):
        self.task, self.arguments, self.reads = task, arguments, reads

    def outcome(self) -> Any:
        """An error is returned, or a worker would log the task with all its arguments."""
        try:
            with reading_ahead(self.reads):
                return self.task(*self.arguments)
        except Exception as error:
            return error


class Builder:
    """Runs each task at once. Code written against a builder thus also runs inside one task."""

    def task(self, name: str, function: Callable[..., Any], *args: Any, home: Home = None) -> Any:
        return function(*args)

    def tiles(self, matrix: TiledMatrix, rows: Sequence[int], columns: Sequence[int]) -> Any:
        """The argument through which a task reads these rows and columns of tiles."""
        return matrix

    def reduced(self, name: str, merge: Merge, values: list[Placed]) -> Any:
        """All the values as one, by a tree of tasks."""
        while len(values) > 1:
            pairs = zip(values[::2], values[1::2], strict=False)
            merged = [(self.task(name, merge, a, b, home=at), at) for (a, at), (b, _) in pairs]
            values = merged + values[2 * len(merged) :]
        return values[0][0]

    def gathered(self, name: str, merge: Merge, values: list[Placed], nbytes: float) -> list[Any]:
        """For values of about ``nbytes`` that are quick to merge: as few as are worth moving."""
        return [value for value, _ in values]


class Graph(Builder):
    """Records each task, and returns a reference to its future value."""

    def __init__(self, runner: "Runner") -> None:
        self.runner = runner
        self.tasks: dict[Any, Task] = {}
        self.homes: dict[Any, Home] = {}

    def task(self, name: str, function: Callable[..., Any], *args: Any, home: Home = None) -> Any:
        key = self.runner.new_key(name)
        self.tasks[key] = Task(key, function, *(self.argument(arg, home) for arg in args))
        self.homes[key] = home
        return TaskRef(key)

    def argument(self, value: Any, home: Home) -> Any:
        """``value`` as a task at ``home`` takes it."""
        if isinstance(value, list) and any(isinstance(item, TaskRef) for item in value):
            return List(*(self.argument(item, home) for item in value))
        return value

    def tiles(self, matrix: TiledMatrix, rows: Sequence[int], columns: Sequence[int]) -> Any:
        return self.runner.tiles(matrix, rows, columns)


class Runner(ABC):
    """Runs the graphs of one solve, and counts what they fetch."""

    #: Tasks are placed, and data cost something to move.
    distributed = False
    task_bytes: float = TASK_BYTES
    #: One entry for each task that can run at once: where it runs.
    slots: list[Home]
    #: The worker that this process is, if it is one.
    own_worker: Home = None

    def __init__(self, solve: str, stop: threading.Event) -> None:
        self.solve, self.stop = solve, stop
        self.fetched, self.pass_bytes = 0.0, 1.0
        self.quickest = 0.0  # seconds for each vector of a pass over an operator, once one is timed
        self._serials = count()

    @property
    def passes(self) -> float:
        return float(self.fetched / self.pass_bytes)

    @property
    def root(self) -> Home:
        """Where sums end up."""
        return self.own_worker if self.own_worker in self.slots else self.slots[0]

    def new_key(self, name: str) -> tuple[str, int]:
        # The dashboard's task prefix ends at the first word that holds a digit.
        return f"{name}-0{self.solve[:15]}", next(self._serials)

    @abstractmethod
    def run(self, build: Callable[[Graph], list[Any]]) -> list[Any]:
        """Build a graph and compute the references that ``build`` returns."""

    def keep(self, build: Callable[[Graph], list[Any]]) -> list[Any]:
        """As `run`, but the values stay where they are made, for later tasks or for `fetch`."""
        return self.run(build)

    def finish(self, kept: Sequence[Any]) -> Sequence[Any]:
        """The same, once they have been computed."""
        return kept

    def fetch(self, kept: Any) -> Any:
        return kept

    def share(self, value: Any) -> Any:
        """As if it had been kept."""
        return value

    def homes_of(self, kept: Sequence[Any]) -> list[Home]:
        """Where each value is, or None if that is unknown or all the same."""
        return [None] * len(kept)

    @abstractmethod
    def each(self, calls: Sequence[Call]) -> Generator[Any, None, None]:
        """Their outcomes in order, each as soon as it is there. Closing it ends the rest."""

    def _a_few_ahead(self, started: Iterator[Any]) -> Iterator[Any]:
        """Takes from ``started`` further than it has given, so that no thread is idle."""
        waiting = deque(islice(started, _AHEAD * len(self.slots)))
        while waiting:
            yield waiting.popleft()
            waiting.extend(islice(started, 1))

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def __str__(self) -> str: ...

    @property
    def ready(self) -> bool:
        """Whether a graph would start now."""
        return True

    def tiles(self, matrix: TiledMatrix, rows: Sequence[int], columns: Sequence[int]) -> Any:
        return matrix

    def resident(self, name: str, value: Any, home: Home, part: slice | None = None) -> Any:
        """An argument that stays at ``home`` for as long as ``value`` is the same object."""
        return value if part is None else value[part]
