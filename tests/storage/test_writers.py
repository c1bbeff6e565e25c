"""What prepare leaves alone, and writers that meet."""

import itertools
import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask.array as da
import locket
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.solving.tables import table
from rebk_dask.storage import lease
from tests.helpers import assert_solves, make_system
from tests.remote.server import Hold, Reset, Status
from tests.storage.places import S3, place_of

A, b = make_system(12, 3)
B, C = (make_system(12, 3, seed=seed)[0] for seed in (1, 2))


@pytest.fixture
def place(request, monkeypatch):
    monkeypatch.setattr("rebk_dask.storage.retries.PAUSES", (0, 0))
    with place_of(getattr(request, "param", "simulated"), request) as place:
        yield place


def on(*kinds):
    return pytest.mark.parametrize("place", kinds, indirect=True)


def prepare(place, source, name="a", **keywords):
    keywords = {"block_size": (6, 3), "storage_options": place.options, **keywords}
    return rk.prepare(source, f"{place.url}/{name}", **keywords)


def assert_holds(place, matrix, name="a"):
    store = rk.open_matrix(f"{place.url}/{name}", storage_options=place.options)
    store.verify()
    np.testing.assert_array_equal(store.to_dask().compute(scheduler="sync"), matrix)


def assert_tidy(place):
    assert not [key for key in place.contents() if "rebk-" in key or "next-" in key]


@contextmanager
def held(place, when, call):
    """Runs ``call`` up to the first request that ``when`` picks. Yields what lets it finish."""
    hold, holds = Hold(), itertools.count()
    place.server.hook = lambda request: hold if when(request) and not next(holds) else None
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(call)
        try:
            assert hold.reached.wait(30)
            yield lambda: hold.release.set() or future.result()
        finally:
            hold.release.set()


def paused(matrix, reached, release):
    """A source that waits before it gives its rows."""

    def block(values):
        reached.set()
        assert release.wait(30)
        return values

    return da.from_array(matrix).map_blocks(block, meta=matrix[:0, :0])


# What is not ours.


@on("disk", "memory", S3)
def test_names_are_literal(place):
    # Each is what some pattern, URL parser or decoder would make of the name.
    for twin in ("r1 é", "r[1]x", "r[1]*", "r[1]*? é", "r[1]*? é#A", "r[1]*?+é#%41"):
        place.put(f"{twin}/A/c/0/0", b"mine")
    before, name = place.contents(), "r[1]*? é#%41"
    if sys.platform == "win32":
        name = "r[1] é#%41"
    prepare(place, A, name)
    prepare(place, B, name, block_size=12, overwrite=True)
    assert_solves(rk.solve(f"{place.url}/{name}", b, storage_options=place.options), B, b)
    after = place.contents()
    assert f"{name}/A/c/0/0" in after and f"{name}/A/c/1/0" not in after
    assert {key: after[key] for key in after if not key.startswith(f"{name}/")} == before


@on("disk", "simulated")
@pytest.mark.parametrize("key", ["a", "a/notes", "a/A/c/0/0", "a/zarr.json", "a/b/zarr.json"])
def test_what_only_resembles_a_store_is_refused(place, key):
    place.put(key, b"{}")
    with pytest.raises(rk.InputError, match="not a prepared store"):
        prepare(place, A, overwrite=True)
    assert place.contents() == {key: b"{}"}


@on(S3)
def test_a_store_at_the_root_of_a_bucket_keeps_its_guests(place):
    prepare(place, A, "")
    for key in ("notes", "A.npy", "next-week/zarr.json", "other/A/c/0/0"):
        place.put(key, b"mine")
    before = place.contents()
    prepare(place, A, "", overwrite=True)
    assert place.contents() == before


@on("disk", "simulated")
def test_an_array_added_during_an_overwrite_is_kept(place):
    prepare(place, A)
    reached, release = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(prepare, place, paused(B, reached, release), overwrite=True)
        assert reached.wait(30)
        place.put("a/b/c/0", b"mine")
        release.set()
        with pytest.raises(rk.InputError, match="not written by prepare"):
            writer.result()
    assert place.contents()["a/b/c/0"] == b"mine"
    assert_holds(place, A)
    assert_tidy(place)


@on("mounted", "memory")
def test_folders_that_were_emptied_are_not_in_the_way(place):
    prepare(place, sparse.csr_array(A))
    for matrix in (B, C):
        prepare(place, matrix, overwrite=True)
    assert_holds(place, C)
    for key in place.contents():
        place.delete(key)
    prepare(place, A)
    assert_holds(place, A)


@pytest.mark.parametrize("method", ["HEAD", "GET"])
@pytest.mark.parametrize(("code", "named"), [(403, "denied"), (500, "500")])
def test_an_error_is_not_absence(place, method, code, named):
    prepare(place, A)
    place.delete("a/zarr.json")  # so that it takes several requests to tell what is there
    before = place.contents()
    for key in {"HEAD": ["a", "a/checksums/zarr.json"], "GET": ["a", "a/zarr.json"]}[method]:
        place.hook = lambda r, key=key: Status(code) if (r.method, r.key) == (method, key) else None
        with pytest.raises(rk.StoreError, match=named):
            prepare(place, B, overwrite=True)
        assert place.contents() == before


def test_a_refused_source_leaves_no_tiles(place):
    with pytest.raises(rk.InputError):
        prepare(place, np.vstack([A] * 20 + [np.full(3, np.nan)]), memory_limit="1MB")
    assert set(place.contents()) <= {"a/zarr.json"}


# An overwrite that stopped after the new store had taken the old one's place.


@pytest.fixture
def interrupted(place):
    prepare(place, A)
    place.hook = lambda r: Reset() if (r.method, r.key) == ("PUT", "a/A/c/1/0") else None
    with pytest.raises(rk.StoreError, match="new store.*can be used"):
        prepare(place, B, overwrite=True)
    place.hook = None
    return place


def test_an_interrupted_overwrite_can_be_the_source_of_the_next(interrupted):
    prepare(interrupted, f"{interrupted.url}/a", block_size=4, overwrite=True)
    assert_holds(interrupted, B)
    assert_tidy(interrupted)


def test_an_interrupted_overwrite_can_be_replaced_when_its_files_are_gone(interrupted):
    for key in interrupted.contents():
        if "next-" in key:
            interrupted.delete(key)
    with pytest.raises(rk.StoreError, match="overwrite=True"):
        rk.open_matrix(f"{interrupted.url}/a")
    prepare(interrupted, C, overwrite=True)
    assert_holds(interrupted, C)


def test_a_store_opens_while_it_is_moved_into_place(interrupted):
    place = interrupted
    with held(place, lambda r: "next-" in r.key, lambda: assert_holds(place, C)) as finish:
        prepare(place, C, overwrite=True)
        finish()


# Readers during an overwrite.


def test_a_solve_at_each_moment_of_an_overwrite(place):
    prepare(place, A)
    states = []
    place.hook = lambda request: states.append(place.contents())
    prepare(place, B, overwrite=True)
    states = [state for state, _ in itertools.groupby([*states, place.contents()])]
    right = [np.linalg.lstsq(matrix, b)[0] for matrix in (A, B)]
    rng, answers = np.random.default_rng(0), 0
    for first, stride in itertools.product(range(0, len(states), 2), (0, 3, 30)):
        moments = itertools.accumulate(rng.integers(stride + 1, size=999), initial=first)

        def advance(request, moments=moments):
            place.files = states[min(next(moments), len(states) - 1)]

        place.hook = advance
        try:
            x = rk.solve(f"{place.url}/a", b).x
        except rk.StoreError as error:
            assert stride and ("replaced" in str(error) or "changed" in str(error))
        else:
            assert any(np.allclose(x, each) for each in right)
            answers += 1
    assert answers >= len(states) // 2


# Two writers.


@pytest.mark.parametrize("replaces", [False, True])
def test_a_second_writer_at_each_request_of_the_first(place, replaces, monkeypatch):
    monkeypatch.setattr(lease, "_TRIES", 1)
    monkeypatch.setattr(lease.time, "sleep", lambda seconds: None)
    if replaces:
        prepare(place, A)
    start, requests = place.contents(), []
    place.hook = requests.append
    own = prepare(place, B, overwrite=replaces).description
    for turn in range(len(requests)):
        place.files, count, written = dict(start), itertools.count(), []
        with held(
            place,
            lambda request, turn=turn, count=count: next(count) == turn,
            lambda: prepare(place, B, overwrite=replaces),
        ) as finish:
            try:
                prepare(place, C, overwrite=True)
                written.append(C)
            except rk.InputError as error:
                assert "Another prepare" in str(error)
            try:
                assert finish().description == own
                written.append(B)
            except rk.InputError as error:
                assert not replaces and "exists" in str(error)
        assert_holds(place, written[-1])
        assert_tidy(place)


@on("disk", "memory", S3)
def test_of_writers_that_start_together_one_at_most_wins(place):
    def write(matrix):
        try:
            prepare(place, matrix)
        except rk.InputError as error:
            assert "Another prepare" in str(error) or "overwrite=True" in str(error)
            return None
        return matrix

    with ThreadPoolExecutor(3) as pool:
        winners = [matrix for matrix in pool.map(write, (A, B, C)) if matrix is not None]
    (winner,) = winners or [write(A)]
    assert_holds(place, winner)
    assert_tidy(place)


@on("disk")
@pytest.mark.skipif(sys.platform == "win32", reason="An open file cannot be removed.")
def test_a_lock_on_a_file_that_was_just_removed_does_not_count(place, monkeypatch):
    lock_file, rival = locket.lock_file, []

    class Late:
        """The last holder removes the file that this has opened, and a third locks a new one."""

        def __init__(self, path, **keywords):
            self.path, self.lock = path, lock_file(path, **keywords)
            self.release = self.lock.release

        def acquire(self):
            import fcntl

            self.lock.acquire()
            if self.path.endswith(".rebk-lock") and not rival:
                place.delete("a.rebk-lock")
                rival.append(open(self.path, "wb"))  # noqa: SIM115
                fcntl.flock(rival[0], fcntl.LOCK_EX)

    monkeypatch.setattr(locket, "lock_file", Late)
    with pytest.raises(rk.InputError, match="Another prepare"):
        prepare(place, A)
    rival[0].close()


@on(S3)
def test_another_process_holds_the_store_until_it_is_killed(place):
    prepare(place, A)
    before, hold = place.contents(), Hold()
    place.server.hook = lambda r: hold if r.method == "PUT" and r.key.endswith("A/c/1/0") else None
    script = (
        "import json, sys, numpy, rebk_dask; rebk_dask.prepare(numpy.eye(4), sys.argv[1], "
        "block_size=2, overwrite=True, storage_options=json.loads(sys.argv[2]))"
    )
    arguments = f"{place.url}/a", json.dumps(place.options)
    with subprocess.Popen([sys.executable, "-c", script, *arguments]) as other:
        try:
            assert hold.reached.wait(60)
            with pytest.raises(rk.InputError, match="Another prepare"):
                prepare(place, B, overwrite=True)
        finally:
            other.kill()
    place.server.hook = None
    assert_holds(place, A)
    prepare(place, A, overwrite=True)
    assert place.contents() == before


@pytest.fixture
def clock(monkeypatch):
    """The leases' own. Each writer takes the others for processes on other machines."""

    class Clock:
        ahead = 0.0

        def time(self):
            return time.time() + self.ahead

        def sleep(self, seconds):
            pass

    machines = itertools.count()
    monkeypatch.setattr(lease, "_machine", lambda: [str(next(machines))])
    monkeypatch.setattr(lease, "time", clock := Clock())
    return clock


@pytest.mark.parametrize("torn", [False, True])
def test_the_lease_of_a_lost_machine_runs_out(place, clock, torn):
    place.hook = lambda request: Reset() if request.method == "DELETE" else None
    prepare(place, A)
    place.hook = None
    (left,) = (key for key in place.contents() if "rebk-lock" in key)
    if torn:
        place.put(left, b'{"mach')
    with pytest.raises(rk.InputError, match="try again in 120 seconds"):
        prepare(place, B, overwrite=True)
    clock.ahead += 121
    prepare(place, B, overwrite=True)
    assert_holds(place, B)
    assert_tidy(place)


@pytest.mark.parametrize("replaces", [False, True])
@pytest.mark.parametrize("rival", [False, True])
def test_a_writer_that_slept_goes_on_only_if_nobody_came(place, clock, replaces, rival):
    if replaces:
        prepare(place, A)
    reached, release = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        sleeper = pool.submit(prepare, place, paused(B, reached, release), overwrite=True)
        assert reached.wait(30)
        clock.ahead += 121
        if rival:
            prepare(place, C, overwrite=True)
        release.set()
        failure = sleeper.exception()
    assert "taken over" in str(failure) if rival else failure is None
    assert_holds(place, C if rival else B)
    assert_tidy(place)


def test_a_writer_that_sleeps_while_it_renews_its_lease_loses_it(place, clock):
    prepare(place, A)
    leases = itertools.count()

    def renewal(request):
        return request.method == "PUT" and "rebk-lock" in request.key and next(leases) == 1

    with held(place, renewal, lambda: prepare(place, B, overwrite=True)) as finish:
        clock.ahead += 121
        prepare(place, C, overwrite=True)
        with pytest.raises(rk.StoreError, match="taken over"):
            finish()
    assert_holds(place, C)
    assert_tidy(place)


def test_a_long_prepare_keeps_its_lease(place, clock, monkeypatch):
    monkeypatch.setattr(lease, "SECONDS", 0.4)
    monkeypatch.setattr(clock, "time", lambda: clock.ahead)
    reached, release, renewals = threading.Event(), threading.Event(), threading.Semaphore(0)
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(prepare, place, paused(A, reached, release))
        assert reached.wait(30)
        clock.ahead += 1000
        place.hook = lambda r: renewals.release() if r.method == "PUT" else None
        assert all(renewals.acquire(timeout=30) for _ in range(2))
        with pytest.raises(rk.InputError, match="Another prepare"):
            prepare(place, B)
        release.set()
        writer.result()
    assert_holds(place, A)
    assert_tidy(place)


# On workers.


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "LEAST_BYTES", 0)
    frame = pd.DataFrame(A).add_prefix("x").assign(y=b)
    for k in range(2):
        frame[7 * k : 7 * k + 7].to_parquet(tmp_path / f"{k}.parquet")
    return str(tmp_path / "*.parquet")


@on("memory", S3)
def test_a_table_and_a_dask_array_on_a_cluster(place, parts, client):
    with client.as_current():
        prepare(place, da.from_array(B, chunks=5))
        assert_holds(place, B)
        store = prepare(place, parts, target="y", overwrite=True)
    assert_holds(place, A)
    np.testing.assert_array_equal(store.b, b)
    assert not [key for key in place.contents() if "writing-" in key or "next-" in key]


@on(S3)
def test_a_request_that_fails_on_a_worker_is_named(place, parts, client):
    prepare(place, B)
    before, refused = place.contents(), []

    def hook(request):
        if request.method == "PUT" and request.key.endswith("A/c/1/0"):
            refused.append(request)
            return Status(403)
        return Status(500) if refused and request.method == "DELETE" else None

    place.server.hook = hook
    with client.as_current(), pytest.raises(rk.StoreError, match="A/c/1/0 was denied"):
        prepare(place, parts, target="y", overwrite=True)
    place.server.hook = None
    assert before.items() <= place.contents().items()
