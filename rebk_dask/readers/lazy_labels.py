"""Checking the labels of Dask frames within the evaluation that reads their values."""

import uuid
from collections.abc import Mapping
from typing import Any

import dask
import distributed
from dask.base import collections_to_expr
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef

from rebk_dask.errors import InputError
from rebk_dask.readers.labels import Labels, refuse_other_labels


def _labels(partition: Any) -> Labels:
    return Labels.of(partition.index)


def _values(partition: Any) -> Labels:
    import pandas as pd

    return Labels.of(pd.Index(partition.to_numpy().ravel()))


def _verdict(empty: Any, known: Mapping[str, Labels], names: list[str], *found: Any) -> Any:
    parts = {name: [labels] for name, labels in known.items()} | dict(
        zip(names, found, strict=True)
    )
    now, before = (sum(parts.pop(key, []), Labels()) for key in ("values", "earlier values"))
    refuse_other_labels({name: parts[name] for name in ("A", "b", "weights") if name in parts})
    if now.hash != before.hash:
        raise InputError(
            "The rows of weights come in another order each time that they are computed, as after "
            "a shuffle or a merge. Fix the order with frame = frame.persist(), and take A, b and "
            "the weights from that frame."
        )
    return empty


def with_checked_labels(
    lazy: Mapping[str, Any], known: Mapping[str, Labels], client: Any
) -> dict[str, Any]:
    """The Dask frames and series in ``lazy``, such that evaluating them checks their labels.

    They are cut from one graph. Dask would otherwise rewrite each on its own, and two copies of a
    shuffle need not put rows with equal labels in the same order. The weights come back computed.
    """
    import dask.dataframe as dd

    client, lazy, known = client or _client_of(lazy), dict(lazy), dict(known)
    digests, done = [(name, name, _labels) for name in lazy], {}
    if "weights" in lazy:
        if client is not None and len(lazy) > 1 and _shuffles(lazy["weights"]):
            lazy = dict(zip(lazy, dask.persist(*lazy.values(), scheduler=client), strict=True))
        done["weights"] = lazy["weights"].compute(scheduler=client)
        if len(lazy) == 1:
            _verdict(None, known, ["weights"], [_labels(done["weights"])])
            return done
        known["earlier values"] = _values(done["weights"])
        digests.append(("values", "weights", _values))

    # Fusion would give each its own copy of the steps that they share.
    together = collections_to_expr(list(lazy.values())).optimize(fuse=False)
    graph, token = dict(together.__dask_graph__()), uuid.uuid4().hex
    keys = dict(zip(lazy, together.__dask_keys__(), strict=True))
    found = []
    for label, name, digest in digests:
        tasks = [
            Task((f"digest-{label}-{token}", k), digest, TaskRef(key))
            for k, key in enumerate(keys[name])
        ]
        graph |= {task.key: task for task in tasks}
        found.append(List(*(task.ref() for task in tasks)))
    # The verdict is a last partition without rows, so that no other has to wait for it.
    first, verdict = next(iter(lazy)), (f"check-labels-{token}", 0)
    names = [label for label, _, _ in digests]
    graph[verdict] = Task(verdict, _verdict, lazy[first]._meta, known, names, *found)
    keys[first] = [*keys[first], verdict]
    for name in lazy.keys() - done.keys():
        divisions = (None,) * (len(keys[name]) + 1)
        own, _ = cull(graph, keys[name])
        done[name] = dd.from_graph(own, lazy[name]._meta, divisions, keys[name], f"rows-{name}")
    return done


def _shuffles(frame: Any) -> bool:
    steps = frame.expr.lower_completely().walk()
    return any(word in type(step).__name__ for step in steps for word in ("Shuffle", "P2P"))


def _client_of(lazy: Mapping[str, Any]) -> Any:
    """The one that holds their data, or else the current one, if any."""
    for future in distributed.futures_of(list(lazy.values())):
        if future.client:
            return future.client
    try:
        return distributed.Client.current()
    except ValueError:
        return None
