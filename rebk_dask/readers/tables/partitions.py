"""The partitions of a Dask frame, in order and from one evaluation."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from dask.core import get_dependencies
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from rebk_dask.readers.arrays.persisted import for_the_cluster
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.spool import Spool
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.readers.tables.column_parts import Column
from rebk_dask.readers.tables.packing import packed, unpacked
from rebk_dask.submission import on_cluster, on_threads

Graph = dict[Any, Any]
Convert = Callable[[Any], Iterator[list[Any]]]


def partition_batches(
    frame: Any, convert: Convert, context: Context, client: Any
) -> Iterator[list[Any]]:
    """What ``convert`` makes of each partition."""
    parts = frame.to_delayed()
    graph, keys = dict(parts[0].__dask_graph__()), [part.key for part in parts]
    apart = _own_graphs(graph, keys)
    done = 0
    if client is not None:
        chosen, visibility = for_the_cluster({"frame": parts[0]}, client)
        if chosen:
            for partition in _from_cluster(graph, keys, apart, client, visibility):
                yield from convert(partition)
            return
    if apart is None:
        yield from _all_at_once(graph, keys, convert, context)
        return
    count, largest = 1, 1
    while done < len(keys):
        some = slice(done, done + count)
        tasks = {key: task for own in apart[some] for key, task in own.items()}
        for partition in on_threads(tasks, keys[some]):
            largest = max(largest, int(partition.memory_usage(deep=True).sum()))
            yield from convert(partition)
        del partition
        done, count = done + count, max(1, min(CPU_COUNT, context.memory_limit // (8 * largest)))


def _own_graphs(graph: Graph, keys: list[Any]) -> list[Graph] | None:
    """One for each key, or None if they share a task, which would then run more than once."""
    graphs, taken = list[Graph](), set[Any]()
    for key in keys:
        own, waiting = Graph(), [key]
        while waiting:
            if (key := waiting.pop()) in taken:
                return None
            if key in graph and key not in own:
                own[key] = graph[key]
                waiting += get_dependencies(graph, key)
        graphs.append(own)
        taken.update(own)
    return graphs


def _from_cluster(
    graph: Graph, keys: list[Any], apart: list[Graph] | None, client: Any, visibility: Visibility
) -> Iterator[Any]:
    """Partitions that share tasks are all begun at once. The workers spill what they must."""
    if apart is None:
        later, futures = iter(()), on_cluster(client, graph, keys)
    else:
        later = (on_cluster(client, own, [key])[0] for key, own in zip(keys, apart, strict=True))
        futures = list(islice(later, 1 + sum(client.nthreads().values())))
    try:
        while futures:
            partition = futures[0].result()
            visibility.require()  # a worker may have joined meanwhile
            futures.extend(islice(later, 1))
            futures.pop(0).release()
            yield partition
    finally:
        for future in futures:
            future.release()


def _all_at_once(
    graph: Graph, keys: list[Any], convert: Convert, context: Context
) -> Iterator[list[Any]]:
    """They are finished in any order, so those that memory has no room for wait in files."""
    spool = Spool(context)

    def keep(number: int, partition: Any) -> None:
        for k, columns in enumerate(convert(partition)):
            names = [str(column.declared) for column in columns]
            spool.add((number, k), packed([column.values for column in columns], names))

    wanted = [("keep-partition", number) for number in range(len(keys))]
    tasks = {to: Task(to, keep, to[1], TaskRef(key)) for to, key in zip(wanted, keys, strict=True)}
    on_threads(graph | tasks, wanted, min(CPU_COUNT, 4))
    for _, values in spool.drain():
        batch = unpacked(values)
        declared = (name == "True" for name in batch.schema.names)
        yield list(map(Column, batch.columns, declared))
