"""Each use of Dask's private names: with the installed Dask, and with one that has changed them."""

import ast
import re
import shutil
import threading
from functools import cache
from math import inf
from pathlib import Path
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import dask
import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest
import zarr
from dask.task_spec import Task
from distributed.shuffle import rechunk_p2p
from scipy import sparse

import rebk_dask as rk
from rebk_dask import dask_internals as internals
from rebk_dask.monitoring.registry import register
from tests.helpers import assert_clean, assert_solves, make_system

CHANGED = SimpleNamespace()  # stands for an object of Dask's that has lost the names we use
TABLE = pd.DataFrame({"key": [3, 1, 2, 0], "value": [1.0, 2.0, 3.0, 4.0]})


def fails_clearly():
    return pytest.raises(RuntimeError, match=f"internals that Dask {re.escape(dask.__version__)}")


@pytest.fixture
def frame():
    with dask.config.set(scheduler="sync"):
        yield dd.from_pandas(TABLE, npartitions=2)


def test_meta(frame):
    assert list(internals.meta_of(frame)) == ["key", "value"]
    assert sparse.issparse(internals.meta_of(da.eye(4, chunks=2).map_blocks(sparse.csr_array)))
    with fails_clearly():
        internals.meta_of(CHANGED)


@pytest.mark.parametrize("inline", [False, True])
def test_only_a_plain_read_shows_the_array_behind_it(inline):
    stored = zarr.array(np.eye(4), chunks=(2, 2))
    lazy = da.from_zarr(stored, inline_array=inline)
    assert internals.array_behind(lazy) is stored
    assert internals.array_behind(2 * lazy) is None


def test_a_read_that_is_not_recognised_is_run(monkeypatch):
    A, b = make_system(40, 10)
    lazy = da.from_zarr(zarr.array(A, chunks=(20, 10)))
    with monkeypatch.context() as changed:
        changed.delattr("dask.array.core.getter_inline")
        assert internals.array_behind(lazy) is None
    monkeypatch.setattr("rebk_dask.readers.arrays.lazy.array_behind", lambda array: None)
    assert_solves(rk.solve(lazy, b), A, b)


@pytest.mark.parametrize("method", ["disk", "p2p", "tasks"])
def test_shuffles_are_found_behind_frames_and_their_arrays(method, frame):
    merged = frame.merge(frame + 1, on="key", shuffle_method=method, broadcast=False)
    for rows in frame.shuffle("key", shuffle_method=method), merged:
        assert bool(internals.shuffles_of(internals.plan_of(rows))) == (method != "tasks")
        assert bool(internals.shuffles_of(rows.to_dask_array())) == (method != "tasks")


def test_frames_planned_together_share_their_shuffle(frame):
    shuffled = frame.assign(other=1).shuffle("key", shuffle_method="disk")
    plan = internals.plan_together([shuffled[["other"]], shuffled["value"]])
    first, second = map(internals.shuffles_of, plan.frames)
    assert first == second != frozenset()
    assert [len(keys) for keys in plan.whole.__dask_keys__()] == [2, 2]


@pytest.mark.parametrize(
    "name", ["dask.base.collections_to_expr", "dask.dataframe.dask_expr._shuffle.P2PShuffle"]
)
def test_frames_are_refused_if_their_shuffles_could_go_unnoticed(name, frame, monkeypatch):
    monkeypatch.delattr(name)
    with fails_clearly():
        internals.plan_together([frame])
    with fails_clearly():
        internals.plan_of(CHANGED)


def test_a_fused_graph_comes_apart(frame, monkeypatch):
    fused = ((frame + 1) * 2).optimize()
    graph = internals.unfused(fused.__dask_graph__())
    assert any(key[0].startswith("add-") for key in graph.keys() - fused.__dask_graph__().keys())
    assert pd.concat(dask.get(graph, fused.__dask_keys__())).equals((TABLE + 1) * 2)
    monkeypatch.delattr("dask._task_spec._execute_subgraph")
    with fails_clearly():
        internals.unfused(graph)


def test_sorts_are_recognised(frame):
    def sorts(rows):
        tasks = internals.unfused(internals.plan_of(rows).__dask_graph__()).values()
        return {tuple(by) for by in map(internals.sort_keys, tasks) if by is not None}

    assert sorts(frame.sort_values("key")) == {("key",)}
    assert sorts(frame.set_index("key")) == {()}
    assert sorts(frame + 1) == set()
    assert internals.sort_keys(CHANGED) is None


def test_a_peer_to_peer_shuffle_needs_a_cluster():
    assert internals.runs_only_on_a_cluster(rechunk_p2p)
    assert not internals.runs_only_on_a_cluster(da.rechunk)


@pytest.mark.slow
def test_running_workers(client):
    public = SimpleNamespace(scheduler_info=client.scheduler_info)
    assert internals.running_workers(client) == client.nthreads()
    assert internals.running_workers(public) == client.nthreads()


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.slow
def test_a_task_that_secedes_is_seen_to(changed, client):
    def task():
        with pytest.MonkeyPatch.context() as patch:
            if changed:
                patch.delattr("distributed.utils.thread_state")
            internals.secede_if_in_a_task()
            internals.secede_if_in_a_task()
        distributed.Event(f"seen {changed}").wait(30)

    future = client.submit(task, pure=False)
    while future.key not in client.run_on_scheduler(internals.seceded_tasks):
        assert not future.done()
    distributed.Event(f"seen {changed}", client).set()
    future.result()


def test_outside_a_task_nothing_secedes(monkeypatch):
    internals.secede_if_in_a_task()
    monkeypatch.delattr("distributed.utils.thread_state")
    internals.secede_if_in_a_task()
    assert internals.seceded_tasks(CHANGED) == []


@pytest.mark.slow
def test_a_workers_memory_and_disk(client):
    def room(dask_worker):
        free = shutil.disk_usage(dask_worker.local_directory).free
        return internals.memory_limit_of(dask_worker), internals.spill_room_of(dask_worker) / free

    workers = client.scheduler_info(n_workers=-1)["workers"]
    for worker, (memory, share_of_disk) in client.run(room).items():
        assert memory == workers[worker]["memory_limit"]
        assert share_of_disk == pytest.approx(1, rel=0.2)
    assert (internals.memory_limit_of(CHANGED), internals.spill_room_of(CHANGED)) == (inf, 0)


@pytest.mark.slow
def test_the_dashboard_gets_a_page_and_a_link_to_it(client):
    def fetch(address):
        with build_opener(ProxyHandler({})).open(address) as reply:
            return reply.read().decode()

    assert "<b>REBK</b>" in fetch(register(client))
    assert 'href="rebk"' in fetch(client.dashboard_link)


@pytest.mark.slow
def test_what_the_registry_does_to_the_scheduler(client):
    def tidy(key, dask_scheduler):
        dask_scheduler.tasks[key].suspicious = 2
        internals.forgive_deaths(dask_scheduler, key)
        deaths = dask_scheduler.tasks[key].suspicious
        internals.share_metadata(dask_scheduler, "shared", value := {})
        value["later"] = 1
        internals.drop_datasets(dask_scheduler, "ours-")
        internals.drop_datasets(dask_scheduler, "their", exactly=True)
        internals.drop_topics(dask_scheduler, "passing")
        return deaths

    future = client.submit(int, pure=False)
    client.publish_dataset(**{"ours-1": future, "theirs": 0})
    client.log_event("passing", 1)
    assert client.run_on_scheduler(tidy, future.key) == 0
    assert client.get_metadata(["shared", "later"]) == 1
    assert list(client.list_datasets()) == ["theirs"] and "passing" not in client.get_events()
    client.unpublish_dataset("theirs")
    future.release()
    assert_clean(client)
    assert not any(client.run(lambda dask_worker: internals.is_wanted(dask_worker, "no")).values())


@pytest.mark.slow
def test_messages_are_sent_at_once(client):
    def interval(name, dask_scheduler):
        before = dask_scheduler.client_comms[name].interval
        internals.answer_at_once(dask_scheduler, name)
        return dask_scheduler.client_comms[name].interval / before

    with distributed.Client(client.scheduler.address, set_as_default=False) as own:
        before = own.scheduler_comm.interval
        with internals.sending_at_once(own):
            with internals.sending_at_once(own):
                pass
            assert own.scheduler_comm.interval < before
        assert own.scheduler_comm.interval == before
        assert own.run_on_scheduler(interval, own.id) < 1
        assert own.submit(abs, -1).result() == 1


def test_only_its_own_loop_moves_the_deadline_of_a_stream():
    calls, waker = [], threading.Event()
    loop = SimpleNamespace(add_callback=calls.append)
    stream = SimpleNamespace(interval=0.01, next_deadline=5.0, waker=waker, loop=loop)
    with internals.sending_at_once(SimpleNamespace(scheduler_comm=stream)):
        assert stream.next_deadline == 5.0 and not waker.is_set()
        calls.pop()()
        assert stream.next_deadline is None and waker.is_set()


def test_a_scheduler_and_a_worker_that_have_changed():
    with internals.sending_at_once(CHANGED):
        internals.answer_at_once(CHANGED, "client")
    internals.forgive_deaths(CHANGED, "key")
    internals.drop_datasets(CHANGED, "name")
    internals.drop_topics(CHANGED, "topic")
    with fails_clearly():
        internals.share_metadata(CHANGED, "key", {})
    assert internals.is_wanted(SimpleNamespace(status=distributed.Status.running), "key")


def test_a_dashboard_that_has_changed():
    internals.add_menu_entry(CHANGED, "rebk")
    with fails_clearly():
        internals.add_routes(CHANGED, [])


PUBLIC_MODULES = re.compile(
    r"dask(\.(array|base|callbacks|core|dataframe|delayed|highlevelgraph|optimization|sizeof"
    r"|system|task_spec|threaded|utils))?|distributed(\.(comm|protocol|system))?"
)
PRIVATE_WITHOUT_AN_UNDERSCORE = {
    *("collections_to_expr", "expr", "lower_completely", "operands", "layers", "dask"),
    *("concatenate3", "ncores_running", "http_application", "long_running", "memory_manager"),
}


@cache
def private_names():
    kinds = da.eye(2), dd.from_pandas(TABLE), dd.from_pandas(TABLE).expr, Task("key", int)
    kinds += distributed.Client, distributed.Future, distributed.Scheduler, distributed.Worker
    names = {name for kind in kinds for name in dir(kind) if re.match("_[a-z]", name)}
    return names - {"_args"} | PRIVATE_WITHOUT_AN_UNDERSCORE  # xarray has an `_args` too


def private_uses(source):
    names = private_names()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(value=ast.Name(id="self" | "cls")):
                pass
            case ast.Attribute(attr=name):
                yield from {name} & names
            case ast.Call(ast.Name(id="getattr" | "hasattr"), [_, ast.Constant(name), *_]):
                yield from {name} & names
            case ast.Import(names=modules):
                yield from (each.name for each in modules if is_private_module(each.name))
            case ast.ImportFrom(module=module) if is_private_module(module):
                yield module
            case ast.ImportFrom(module=module) if PUBLIC_MODULES.fullmatch(module):
                yield from (n.name for n in node.names if n.name in names or n.name[0] == "_")


def is_private_module(name):
    return name.split(".")[0] in ("dask", "distributed") and not PUBLIC_MODULES.fullmatch(name)


def test_the_tasks_of_an_array_and_values_in_their_place():
    with dask.annotate(retries=1):
        annotated = da.ones(4, chunks=2)
    ones = da.ones(4, chunks=2)
    doubled = ones * 2
    tasks = internals.tasks_of(doubled.__dask_graph__())
    assert tasks[doubled.name, 1]({(ones.name, 1): np.arange(2)}).tolist() == [0, 2]
    changed = internals.with_values(doubled, {(ones.name, 1): np.zeros(2)})
    assert changed.compute().tolist() == [2, 2, 0, 0]
    assert internals.is_made_from(doubled, ones) and not internals.is_made_from(ones, doubled)
    assert internals.is_annotated(annotated) and not internals.is_annotated(doubled)


def test_no_other_module_uses_a_private_name():
    own = Path(internals.__file__)
    assert {"_meta", "_name", "dask._task_spec", "expr"} <= set(
        private_uses(own.read_text("utf-8"))
    )
    found = {
        str(path.relative_to(own.parent)): uses
        for path in own.parent.rglob("*.py")
        if path != own and (uses := list(private_uses(path.read_text("utf-8"))))
    }
    assert found == {str(Path("regression/formula.py")): ["expr"]}  # formulaic's, and public
