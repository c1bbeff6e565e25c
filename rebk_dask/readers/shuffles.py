"""Dask's shuffles on disk and between workers, which order rows differently each time they run."""

import re
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import dask
from dask._task_spec import convert_legacy_graph
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import MaterializedLayer
from dask.optimization import cull
from dask.task_spec import Alias, List, Task, TaskRef
from dask.utils import M
from distributed import futures_of

from rebk_dask.errors import InputError

_SHUFFLE = re.compile(r"(diskshuffle|p2pshuffle|hashjoinp2p)-")
_PERSIST = "Fix the order first with frame = frame.persist(), or sort by columns without ties."


def shuffles_of(rows: Any) -> frozenset[str]:
    """Those behind a lowered expression of a frame, or a Dask array that was made from one."""
    # A shuffle that was persisted has run for good, though its rows may still bear its name.
    if hasattr(rows, "walk"):
        steps = {step._name for step in rows.walk() if step.dependencies()}
    else:
        steps = set(_steps(rows))
        steps = steps if any("barrier" in step for step in steps) else set()
    return frozenset(filter(_SHUFFLE.match, steps))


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


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _steps(array: Any) -> Iterator[str]:
    for layer in getattr(array.dask, "layers", {}).values():
        for key, task in layer.items() if isinstance(layer, MaterializedLayer) else ():
            fused = next(iter(getattr(task, "args", ())), None)
            yield from map(_name, (key, *(fused if isinstance(fused, dict) else ())))


def _has_fixed_order(rows: Any, client: Any) -> bool:
    """So it has if a sort without ties follows every shuffle. Finding that out runs the sorts."""
    if not shuffles_of(rows):
        return True
    graph, token = _unfused(rows.__dask_graph__()), uuid.uuid4().hex
    checks, seen, waiting = list[Task](), set[Any](), set(flatten(rows.__dask_keys__()))
    while waiting:
        seen.add(key := waiting.pop())
        if (task := graph.get(key)) is None:
            continue
        if (by := _sort_keys(task)) is not None:
            checks.append(Task((f"find-ties-{token}", len(checks)), _has_ties, TaskRef(key), by))
        elif _SHUFFLE.match(_name(key)) and task.dependencies:
            return False
        else:
            waiting |= task.dependencies - seen
    tied = Task(f"any-ties-{token}", any, List(*(check.ref() for check in checks)))
    graph = cull(graph | {task.key: task for task in (*checks, tied)}, [tied.key])[0]
    client = client or next((future.client for future in futures_of(rows)), None)
    ties = dask.compute(Delayed(tied.key, graph), scheduler=client, optimize_graph=False)[0]
    return bool(checks) and not ties


def _unfused(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    tasks, waiting = {}, list(convert_legacy_graph(dict(graph)).items())
    while waiting:
        key, task = waiting.pop()
        if getattr(getattr(task, "func", None), "__name__", "") != "_execute_subgraph":
            tasks[key] = task
            continue
        inner, result, names, *given = task.args
        links = [(key, result), *zip(names, (source.key for source in given), strict=True)]
        waiting += [(name, Alias(name, target)) for name, target in links if name != target]
        waiting += inner.items()
    return tasks


def _sort_keys(task: Any) -> list[Any] | None:
    """The columns by which a task sorts a partition; none of them for its index."""
    if getattr(task, "func", None) is M.sort_index:
        return []
    by = getattr(task, "kwargs", {}).get("sort_kwargs", {}).get("by")
    return by if by is None or isinstance(by, list) else [by]


def _has_ties(partition: Any, by: list[Any]) -> bool:
    """Rows that tie are sent to the same partition."""
    if not by:
        return not partition.index.is_unique
    columns = [name for name in by if name in partition.columns]
    return not columns or bool(partition.duplicated(columns).any())
