"""What the chunks of a Dask array share, computed once: on this process's threads, or a cluster."""

from collections import defaultdict
from typing import Any

import dask.array as da
from dask.core import flatten
from dask.sizeof import sizeof
from dask.task_spec import DataNode

from rebk_dask.dask_internals import tasks_of
from rebk_dask.readers.arrays.persisted import placement_on
from rebk_dask.readers.arrays.subgraphs import ChunkGraph, Key, in_order, sharing, step_of
from rebk_dask.submission import on_cluster, on_threads

_NEIGHBOURS = 4  # the large values that one chunk may hold for the next
_LARGE_DATA = 2**16  # bytes within a graph, which go only to the workers that need them


class Ancestors:
    """It is best not to optimise the graph first: fusion gives each chunk a copy of them."""

    #: Whether `hold` has found each chunk to need many large ones, as after a permutation of rows.
    all_to_all = False

    def __init__(self, array: da.Array, client: Any, threads: int) -> None:
        self._array, self._client, self._threads = array, client, threads
        self._chunks = list(flatten(array.__dask_keys__()))
        tasks = tasks_of(array.__dask_graph__())
        self._tasks = {key: tasks[key] for key in in_order(tasks, self._chunks)}
        #: The bytes of each value that the graph itself contains.
        self.data = {
            key: sizeof(task.value)
            for key, task in self._tasks.items()
            if isinstance(task, DataNode)
        }

    @property
    def is_evaluated(self) -> bool:
        """Whether the chunks are values or futures already."""
        return all(key in self.data or key not in self._tasks for key in self._chunks)

    def hold(self, room: float) -> tuple[ChunkGraph, dict[Key, Any], int]:
        """The rest of the graph, the values and their bytes. ``room`` is for those."""
        sizes, too_large = dict[str, int](), set[str]()
        while True:
            keys, reused = sharing(self._tasks, self._chunks, too_large)
            steps = defaultdict(list)
            for key in keys:
                steps[step_of(key)].append(key)
            # A value that stands alone has to be in memory anyway.
            several = {step: some for step, some in steps.items() if len(some) > 1}
            new = [some[len(some) // 2] for step, some in several.items() if step not in sizes]
            sizes |= zip(map(step_of, new), self._sizes(self._compute(new)), strict=True)
            totals = {step: sizes[step] * len(some) for step, some in several.items()}
            if sum(totals.values()) <= room:
                break
            too_large.add(max(totals, key=totals.__getitem__))
        one = in_order(self._tasks, [self._chunks[len(self._chunks) // 2]], set(keys))
        parents = [sizes.get(step_of(key), 0) for key in one if key in reused]
        if len(parents) > _NEIGHBOURS and sum(parents) > room:
            self.all_to_all, reused = True, set()
        own = in_order(self._tasks, self._chunks, set(keys))
        sent = [key for key in own if self._client and self.data.get(key, 0) > _LARGE_DATA]
        held = dict(zip(keys + sent, values := self._compute(keys + sent), strict=True))
        graph = ChunkGraph({key: self._tasks[key] for key in own if key not in held}, reused)
        return graph, held, sum(self._sizes(values[: len(keys)]))

    def _compute(self, keys: list[Key]) -> list[Any]:
        if not keys:
            return []
        graph = da.optimize(self._array.__dask_graph__(), keys)
        if self._client is None:
            return on_threads(graph, keys, self._threads)
        return on_cluster(self._client, graph, keys, **placement_on(self._client))

    def _sizes(self, values: list[Any]) -> list[int]:
        if self._client is None or not values:
            return list(map(sizeof, values))
        sizes = self._client.map(sizeof, values, pure=False, **placement_on(self._client))
        return list(self._client.gather(sizes))
