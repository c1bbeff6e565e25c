"""The one place that hands a graph to Dask: a runner's own, or that of a user's lazy input."""

from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT


def on_pool(graph: Any, keys: Any, pool: Executor) -> list[Any]:
    return list(dask.threaded.get(graph, keys, pool=pool))


def on_threads(graph: Any, keys: Any, threads: int | None = None) -> list[Any]:
    """On a pool of its own, so that after a failure no task is still at work when we clean up."""
    with ThreadPoolExecutor(threads or CPU_COUNT) as pool:
        return on_pool(graph, keys, pool)


def on_cluster(client: Any, graph: Any, keys: list[Any], **placement: Any) -> list[Any]:
    """A future for each key."""
    return list(client.get(graph, keys, sync=False, **placement))


def persisted(client: Any, collections: list[Any], **placement: Any) -> list[Any]:
    """The same collections, over futures that one graph makes."""
    return list(client.persist(collections, **placement))


def computed(collection: Any, scheduler: Any = None, **settings: Any) -> Any:
    """Its value. Anything that is no Dask collection comes back as it is."""
    return dask.compute(collection, scheduler=scheduler, traverse=False, **settings)[0]
