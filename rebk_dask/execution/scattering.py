"""Graphs for a cluster, in which large values go from worker to worker along trees.

The client and the scheduler each keep their last 1,000 messages, and with them every array that
was written into a graph. So a large argument is scattered to one worker, and relayed from there.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from dask.task_spec import Task, TaskRef
from distributed.protocol import pickle

from rebk_dask.execution.graph import Graph, Home, Merge, Placed, Runner

_LARGE_BYTES = 2**14
#: A level of a tree costs a round trip, in which about so many bytes could be moved instead.
_LEVEL_BYTES, _LEAST_FAN = 2**18, 3


def parents(homes: list[Home], nbytes: float) -> dict[Home, Home]:
    """Of each home but the first, which is the root, and has one child fewer as it does more."""
    fan = max(_LEAST_FAN, int(_LEVEL_BYTES // max(nbytes, 1)))
    return {home: homes[k // fan] for k, home in enumerate(homes) if k}


def pickled_bytes(value: Any) -> int:
    if value is None or isinstance(value, TaskRef | int | float | range | slice):
        return 0
    buffers: list[Any] = []
    size = len(pickle.dumps(value, buffer_callback=buffers.append))
    return size + sum(memoryview(buffer).nbytes for buffer in buffers)


def relay(value: Any) -> Any:
    """Under a key of its own, so that Dask fetches it from the worker that ran this."""
    return value


def _merged(merge: Merge, values: list[Any]) -> Any:
    return reduce(merge, values)


@dataclass
class _Argument:
    value: Any  # held, so that no id is reused
    nbytes: int
    at: dict[Home, Any] = field(default_factory=dict)  # what stands for it where it is wanted


class ScatteringGraph(Graph):
    """Once it is `finish`ed, its ``scattered`` must go out before it runs."""

    def __init__(self, runner: Runner) -> None:
        super().__init__(runner)
        self.scattered: dict[Home, dict[Any, Any]] = defaultdict(dict)
        self._calls: dict[Any, tuple[Callable[..., Any], tuple[Any, ...]]] = {}
        self._met: dict[int, _Argument] = {}

    def task(self, name: str, function: Callable[..., Any], *args: Any, home: Home = None) -> Any:
        key = self.runner.new_key(name)
        self._calls[key], self.homes[key] = (function, args), home or self.runner.root
        return TaskRef(key)

    def argument(self, value: Any, home: Home) -> Any:
        if type(value) is Task:
            return Task(None, value.func, *(self.argument(arg, home) for arg in value.args))
        if (lazy := super().argument(value, home)) is not value or isinstance(value, Task):
            return lazy
        if id(value) not in self._met:
            self._met[id(value)] = _Argument(value, pickled_bytes(value))
        return self._met[id(value)].at.setdefault(home, value)

    def finish(self) -> None:
        """A tree can be laid only when it is known who wants each argument."""
        for key, (_, args) in self._calls.items():
            for arg in args:
                self.argument(arg, self.homes[key])
        for argument in self._met.values():
            if argument.nbytes > _LARGE_BYTES:
                self._spread(argument)
        for key, (function, args) in self._calls.items():
            given = (self.argument(arg, self.homes[key]) for arg in args)
            self.tasks[key] = Task(key, function, *given)

    def _spread(self, argument: _Argument) -> None:
        at, root = argument.at, self.runner.own_worker or next(iter(argument.at))
        above = parents([root, *(home for home in at if home != root)], argument.nbytes)
        at[root], relaying = TaskRef(self.runner.new_key("vectors")), set(above.values())
        self.scattered[root][at[root].key] = argument.value
        for home, parent in above.items():
            at[home] = at[parent]
            if home in relaying:
                at[home] = self.task("relay", relay, at[parent], home=home)

    def gathered(self, name: str, merge: Merge, values: list[Placed], nbytes: float) -> list[Any]:
        if nbytes * len(values) <= _LEVEL_BYTES:
            return [value for value, _ in values]
        return self._up(
            values, nbytes, lambda some, home: self.task(name, _merged, merge, some, home=home)
        )

    def reduced(self, name: str, merge: Merge, values: list[Placed]) -> Any:
        def in_turn(some: list[Any], home: Home) -> Any:  # so that a worker holds two at a time
            return reduce(lambda a, b: self.task(name, merge, a, b, home=home), some)

        return in_turn(self._up(values, _LEVEL_BYTES, in_turn), self.runner.root)

    def _up(
        self, values: list[Placed], nbytes: float, merged: Callable[[list[Any], Home], Any]
    ) -> list[Any]:
        """What arrives at the root. In this order, those who relay on the way down are leaves."""
        at: dict[Home, list[Any]] = {(root := self.runner.root): []}
        for value, home in reversed(values):
            at.setdefault(home or root, []).insert(0, value)
        for home, parent in reversed(parents(list(at), nbytes).items()):
            at[parent].append(merged(at[home], home) if len(at[home]) > 1 else at[home][0])
        return at[root]
