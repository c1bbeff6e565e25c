"""Dask's shuffles on disk and between workers, which order rows differently each time they run."""

import uuid
from collections.abc import Mapping
from typing import Any

from dask.core import flatten
from dask.delayed import Delayed
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef
from distributed import futures_of

from rebk_dask.dask_internals import is_shuffle, shuffles_of, sort_keys, unfused
from rebk_dask.errors import InputError
from rebk_dask.submission import computed

_PERSIST = "Fix the order first with frame = frame.persist(), or sort by columns without ties."


def require_shared_shuffles(sides: Mapping[str, Any], client: Any) -> None:
    """Sides that are evaluated together have their rows in one order if they share their
    shuffles. A side that Dask does not hold is None."""
    shuffles = {frozenset() if rows is None else shuffles_of(rows) for rows in sides.values()}
    for name, rows in sides.items() if len(shuffles) > 1 else ():
        if rows is not None and not _has_fixed_order(rows, client):
            raise InputError(
                f"{' and '.join(sides)} do not come from the same run of the shuffle, merge or "
                f"sort with ties behind {name}, so their rows may be in different orders. "
                f"{_PERSIST} Or pass columns of one Dask frame: frame[columns] and frame['y']."
            )


def require_fixed_shuffles(rows: Any, name: str, client: Any) -> None:
    if not _has_fixed_order(rows, client):
        raise InputError(
            f"{name} comes from a shuffle, a merge or a sort with ties, so its rows come in no "
            f"fixed order, and cannot be paired with others. {_PERSIST}"
        )


def _has_fixed_order(rows: Any, client: Any) -> bool:
    """So it has if a sort without ties follows every shuffle. Finding that out runs the sorts."""
    if not shuffles_of(rows):
        return True
    graph, token = unfused(rows.__dask_graph__()), uuid.uuid4().hex
    checks, seen, waiting = list[Task](), set[Any](), set(flatten(rows.__dask_keys__()))
    while waiting:
        seen.add(key := waiting.pop())
        if (task := graph.get(key)) is None:
            continue
        if (by := sort_keys(task)) is not None:
            checks.append(Task((f"find-ties-{token}", len(checks)), _has_ties, TaskRef(key), by))
        elif is_shuffle(key) and task.dependencies:
            return False
        else:
            waiting |= task.dependencies - seen
    tied = Task(f"any-ties-{token}", any, List(*(check.ref() for check in checks)))
    graph = cull(graph | {task.key: task for task in (*checks, tied)}, [tied.key])[0]
    client = client or next((future.client for future in futures_of(rows)), None)
    ties = computed(Delayed(tied.key, graph), client, optimize_graph=False)
    return bool(checks) and not ties


def _has_ties(partition: Any, by: list[Any]) -> bool:
    """Rows that tie are sent to the same partition."""
    if not by:
        return not partition.index.is_unique
    columns = [name for name in by if name in partition.columns]
    return not columns or bool(partition.duplicated(columns).any())
