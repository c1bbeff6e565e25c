"""All that relies on Dask's and distributed's private names, or on the insides of their graphs.

Any release of Dask may change these. Each function then falls back on something slower or
plainer, or else says what cannot be done.
"""

import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from math import inf
from typing import Any, NamedTuple

import dask
import dask.array as da
import distributed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode

_SHUFFLE = re.compile(r"(diskshuffle|p2pshuffle|hashjoinp2p)-")
_PROMPT_SECONDS = 0.001
_BY_CHUNKS = "Evaluating a Dask array a chunk at a time"
_ROW_ORDER = "Checking the order of a Dask collection's rows"


@contextmanager
def _needed_for(purpose: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError) as error:
        raise RuntimeError(
            f"{purpose} relies on internals that Dask {dask.__version__} seems to have changed "
            f"({error}). Upgrade rebk-dask, or install an earlier Dask."
        ) from error


# Collections


@_needed_for("Reading a Dask collection")
def meta_of(collection: Any) -> Any:
    """An empty array or frame of the kind that its chunks are."""
    return collection._meta


def array_behind(array: Any) -> Any:
    """What a Dask array's chunks are sliced from, if its graph is recognisably no more than that.
    Otherwise None, and the graph has to be run."""
    with suppress(AttributeError, ImportError, LookupError):
        from dask.array.core import getter, getter_inline, getter_nofancy
        from dask.blockwise import Blockwise
        from dask.task_spec import TaskRef

        layers = array.dask.layers
        read = layers[array.name]
        if not isinstance(read, Blockwise) or len(read.indices) != 2:
            return None
        if read.task.func not in (getter, getter_inline, getter_nofancy) or read.task.kwargs:
            return None
        stored: Any = read.indices[0][0]
        if isinstance(stored, TaskRef):
            stored = layers[stored.key][stored.key]
        return getattr(stored, "value", stored)
    return None


@_needed_for(_BY_CHUNKS)
def tasks_of(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """Each is called with the values of its ``dependencies``. A future has no task."""
    from dask._task_spec import convert_legacy_graph

    tasks = convert_legacy_graph(dict(graph)).items()
    return {key: task for key, task in tasks if key not in getattr(task, "dependencies", [key])}


@_needed_for(_BY_CHUNKS)
def with_values(array: Any, values: Mapping[Any, Any]) -> Any:
    """The same Dask array, whose graph no longer computes these. They may be futures."""
    if not (values and isinstance(array, da.Array)):
        return array
    layers = dict(array.dask.layers)
    for name, layer in array.dask.layers.items():
        if known := {key: values[key] for key in values.keys() & layer.get_output_keys()}:
            plain = (key for key in known if not isinstance(known[key], distributed.Future))
            known |= {key: DataNode(key, known[key]) for key in plain}
            layers[name] = MaterializedLayer(dict(layer) | known)
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array._meta)


@_needed_for(_BY_CHUNKS)
def is_annotated(array: Any) -> bool:
    return any(layer.annotations for layer in array.dask.layers.values())


@_needed_for(_BY_CHUNKS)
def is_made_from(vector: Any, array: Any) -> bool:
    return isinstance(vector, da.Array) and array.name in vector.dask.layers


# The expressions of frames, and their shuffles


class JointPlan(NamedTuple):
    """Expressions. Each has ``__dask_graph__`` and ``__dask_keys__``, as a collection does."""

    whole: Any
    frames: list[Any]


@_needed_for(_ROW_ORDER)
def plan_of(frame: Any) -> Any:
    """The expression that evaluating a Dask frame runs, with its steps still apart."""
    return frame.optimize(fuse=False).expr


@_needed_for(_ROW_ORDER)
def plan_together(frames: Iterable[Any]) -> JointPlan:
    """The expressions of Dask frames, with the steps that they share still shared."""
    from dask.base import collections_to_expr

    together = collections_to_expr(list(frames))
    # Fusion would give each its own copy of those steps.
    plan = together.optimize(fuse=False)
    # So may leaving out unused columns, and two copies of a shuffle differ in the order of rows.
    if len({shuffles_of(frame) for frame in plan.operands}) > 1:
        plan = together.lower_completely()
    return JointPlan(plan, plan.operands)


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def is_shuffle(key: Any) -> bool:
    """Whether the key is that of a shuffle whose rows come in another order each time it runs."""
    return bool(_SHUFFLE.match(_name(key)))


@_needed_for(_ROW_ORDER)
def shuffles_of(rows: Any) -> frozenset[str]:
    """Those behind the plan of a frame, or behind a Dask array that was made from a frame."""
    # A shuffle that was persisted has run for good, though its rows may still bear its name.
    if hasattr(rows, "numblocks"):
        steps = set(_steps_of_array(rows))
        steps = steps if any("barrier" in step for step in steps) else set()
    else:
        # Steps are named after these classes. Under a new name a shuffle would go unnoticed.
        from dask.dataframe.dask_expr._merge import HashJoinP2P  # noqa: F401
        from dask.dataframe.dask_expr._shuffle import DiskShuffle, P2PShuffle  # noqa: F401

        steps = {step._name for step in rows.walk() if step.dependencies()}
    return frozenset(filter(is_shuffle, steps))


def _steps_of_array(array: Any) -> Iterator[str]:
    graph = array.__dask_graph__()
    layers = graph.layers.values() if hasattr(graph, "layers") else [MaterializedLayer(graph)]
    for layer in layers:
        for key, task in layer.items() if isinstance(layer, MaterializedLayer) else ():
            fused = next(iter(getattr(task, "args", ())), None)
            yield from map(_name, (key, *(fused if isinstance(fused, dict) else ())))


@_needed_for(_ROW_ORDER)
def unfused(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """The same graph, with each step of a fused task as a task of its own."""
    from dask._task_spec import Alias, _execute_subgraph, convert_legacy_graph

    tasks, waiting = {}, list(convert_legacy_graph(dict(graph)).items())
    while waiting:
        key, task = waiting.pop()
        if getattr(task, "func", None) is not _execute_subgraph:
            tasks[key] = task
            continue
        inner, result, names, *given = task.args
        links = [(key, result), *zip(names, (source.key for source in given), strict=True)]
        waiting += [(name, Alias(name, target)) for name, target in links if name != target]
        waiting += inner.items()
    return tasks


def sort_keys(task: Any) -> list[Any] | None:
    """The columns by which a task sorts a partition; none of them for its index.

    A sort that is not recognised gives None too, so the order of its rows is not relied on.
    """
    if getattr(getattr(task, "func", None), "method", None) == "sort_index":
        return []
    by = getattr(task, "kwargs", {}).get("sort_kwargs", {}).get("by")
    return by if by is None or isinstance(by, list) else [by]


def runs_only_on_a_cluster(function: Any) -> bool:
    """As a peer-to-peer shuffle does. One that is not recognised raises Dask's own error."""
    return str(function.__module__).startswith("distributed.shuffle")


# The scheduler


def running_workers(client: Any) -> dict[str, int]:
    """The threads of each worker that is neither paused nor retiring."""
    try:
        return client.sync(client.scheduler.ncores_running)
    except (AttributeError, ValueError):  # the second, from a scheduler without that handler
        workers = client.scheduler_info(n_workers=-1)["workers"]
        return {at: w["nthreads"] for at, w in workers.items() if w["status"] == "running"}


def seceded_tasks(dask_scheduler: Any) -> list[Any]:
    """The keys of those that run without holding a thread. If in doubt, they count as holding."""
    with suppress(AttributeError):
        workers = dask_scheduler.workers.values()
        return [task.key for worker in workers for task in worker.long_running]
    return []


@_needed_for("The dashboard's page")
def add_routes(scheduler: Any, routes: list[Any]) -> None:
    """Have the scheduler's web server answer these routes of Tornado's."""
    scheduler.http_application.add_handlers(".*", routes)


def add_menu_entry(scheduler: Any, page: str) -> None:
    """Link to a page from the dashboard's own, if possible. It works without the link."""
    with suppress(AttributeError, LookupError):
        for application in scheduler.http_application.applications:
            if status := getattr(application, "_applications", {}).get("/status"):
                # Every page is drawn from the same list of menu entries.
                status.application.handlers[0]._func.args[-1]["pages"].append(page)


@_needed_for("Following a named run")
def share_metadata(scheduler: Any, key: str, value: dict[str, Any]) -> None:
    """Let clients read ``value``, as it changes, by ``get_metadata``."""
    scheduler.set_metadata([key], value)


def forgive_deaths(scheduler: Any, key: Any) -> None:
    """Dask gives up on a task once four workers have died under it, however long it has run."""
    with suppress(AttributeError, KeyError):
        scheduler.tasks[key].suspicious = 0


def drop_datasets(scheduler: Any, prefix: str, exactly: bool = False) -> None:
    """Without this, those of a client that was killed stay until they are unpublished by hand."""
    with suppress(AttributeError, KeyError):
        published = scheduler.extensions["publish"].datasets
        for name in [name for name in published if isinstance(name, str)]:
            if name == prefix or (name.startswith(prefix) and not exactly):
                scheduler.client_releases_keys(published.pop(name)["keys"], f"published-{name}")
        for owner in [name for name in scheduler.clients if name.startswith(f"published-{prefix}")]:
            if owner.removeprefix("published-") not in published:  # Dask would keep it for good
                del scheduler.clients[owner]


def _hurry(stream: Any) -> None:
    """Also the messages that are waiting already."""

    def wake() -> None:  # on the stream's own loop, which must not lose the deadline as it reads it
        with suppress(AttributeError):
            stream.next_deadline = None
            stream.waker.set()

    with suppress(AttributeError):
        stream.interval = _PROMPT_SECONDS
        stream.loop.add_callback(wake)


@contextmanager
def sending_at_once(client: Any) -> Iterator[None]:
    """Dask gathers a client's messages for 10 ms, which is much of a short pass."""
    stream: Any = getattr(client, "scheduler_comm", None)
    if (before := getattr(stream, "interval", 0)) <= _PROMPT_SECONDS:
        yield
        return
    _hurry(stream)
    try:
        yield
    finally:
        stream.interval = before


def answer_at_once(scheduler: Any, client: str) -> None:
    """The same for the scheduler's messages to that client."""
    with suppress(AttributeError, KeyError):
        _hurry(scheduler.client_comms[client])


def drop_topics(scheduler: Any, *topics: str) -> None:
    """Without this, the scheduler keeps the last events of each for good."""
    with suppress(AttributeError):
        for topic in topics:
            scheduler._broker._topics.pop(topic, None)


# Workers


def is_closing(worker: Any) -> bool:
    return worker.status in (distributed.Status.closing, distributed.Status.closed)


def is_wanted(worker: Any, key: Any) -> bool:
    """Whether a task that has begun is still awaited. If in doubt, it runs to its end."""
    with suppress(AttributeError):
        if (task := worker.state.tasks.get(key)) is None or task.state == "cancelled":
            return False
    return not is_closing(worker)


def secede_if_in_a_task() -> None:
    """Give up the worker's thread, if this is one."""
    state = getattr(distributed.utils, "thread_state", None)
    if state is None or hasattr(state, "start_time"):
        with suppress(KeyError, ValueError):  # it has seceded already, or is no worker's
            distributed.secede()


def memory_limit_of(worker: Any) -> float:
    """In bytes. It is infinite where the worker has none, or does not tell."""
    with suppress(AttributeError):
        return worker.memory_manager.memory_limit or inf
    return inf


def spill_room_of(worker: Any) -> float:
    """The bytes that a worker can spill to disk. None are counted on where it does not tell."""
    with suppress(AttributeError):
        if hasattr(worker.data, "disk"):
            free = shutil.disk_usage(worker.local_directory).free
            return min(free, worker.memory_manager.max_spill or inf)
    return 0
