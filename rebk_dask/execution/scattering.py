"""Graphs whose large arguments travel beside them.

The client and the scheduler each keep their last 1,000 messages, and with them every array that
was written into a graph. Scattered data are in no such log.
"""

from collections import defaultdict
from typing import Any

from dask.task_spec import Task, TaskRef
from distributed.protocol import pickle

from rebk_dask.execution.graph import Graph, Home, Runner

_LARGE_BYTES = 2**14


def is_large(value: Any) -> bool:
    if value is None or isinstance(value, TaskRef | int | float | range | slice):
        return False
    buffers: list[Any] = []
    size = len(pickle.dumps(value, buffer_callback=buffers.append))
    return size + sum(memoryview(buffer).nbytes for buffer in buffers) > _LARGE_BYTES


class ScatteringGraph(Graph):
    """Its ``scattered`` go out before it runs, each to the first worker that needs it."""

    def __init__(self, runner: Runner) -> None:
        super().__init__(runner)
        self.scattered: dict[Home, dict[Any, Any]] = defaultdict(dict)
        self._met: dict[int, tuple[Any, Any]] = {}  # it holds each value, so that no id is reused

    def argument(self, value: Any, home: Home) -> Any:
        if type(value) is Task:
            return Task(None, value.func, *(self.argument(arg, home) for arg in value.args))
        if (lazy := super().argument(value, home)) is not value or isinstance(value, Task):
            return lazy
        if id(value) not in self._met:
            if is_large(value):
                lazy = TaskRef(self.runner.new_key("vectors"))
                self.scattered[home or self.runner.slots[0]][lazy.key] = value
            self._met[id(value)] = value, lazy
        return self._met[id(value)][1]
