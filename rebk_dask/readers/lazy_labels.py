"""Checking the labels of Dask frames within the evaluation that reads their values."""

import uuid
from collections.abc import Mapping
from typing import Any

from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef

from rebk_dask.dask_internals import meta_of
from rebk_dask.readers.labels import Labels, refuse_other_labels


def _digest(partition: Any) -> Labels:
    return Labels.of(partition.index)


def _verdict(empty: Any, known: Mapping[str, Labels], names: list[str], *found: Any) -> Any:
    wholes = {name: sum(digests, Labels()) for name, digests in zip(names, found, strict=True)}
    refuse_other_labels(dict(sorted({**known, **wholes}.items())))
    return empty


def with_checked_labels(
    lazy: Mapping[str, Any], plan: Any, known: Mapping[str, Labels]
) -> dict[str, Any]:
    """The Dask frames and series in ``lazy``, cut from the one graph of their ``plan``. Evaluating
    them checks their labels against each other's and those that are ``known``."""
    import dask.dataframe as dd

    graph, token = dict(plan.__dask_graph__()), uuid.uuid4().hex
    keys = dict(zip(lazy, plan.__dask_keys__(), strict=True))
    found = []
    for name in lazy:
        tasks = [
            Task((f"labels-{name}-{token}", k), _digest, TaskRef(key))
            for k, key in enumerate(keys[name])
        ]
        graph |= {task.key: task for task in tasks}
        found.append(List(*(task.ref() for task in tasks)))
    # The verdict is a last partition without rows, so that no other has to wait for it.
    first, verdict = next(iter(lazy)), (f"check-labels-{token}", 0)
    graph[verdict] = Task(verdict, _verdict, meta_of(lazy[first]), known, list(lazy), *found)
    keys[first] = [*keys[first], verdict]
    return {
        name: dd.from_graph(
            cull(graph, own)[0], meta_of(lazy[name]), (None,) * (len(own) + 1), own, f"rows-{name}"
        )
        for name, own in keys.items()
    }
