"""The limit on BLAS's threads holds whichever thread asks for it, and is always lifted."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import rebk_dask as rk
from rebk_dask.execution import blas
from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.local import LocalRunner
from rebk_dask.execution.waiting import stoppable
from tests.helpers import make_system


class PerThreadLibrary(threading.local):
    """Like MKL, or OpenBLAS on OpenMP: a limit holds only in the thread that has set it."""

    num_threads = 2

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture(params=["installed", "per thread"])
def threads(request, monkeypatch):
    """Tells the limits that hold in the calling thread. They start as 2."""
    if request.param == "installed":
        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        if not libraries:
            pytest.skip("threadpoolctl cannot limit this BLAS")
    else:
        libraries = [PerThreadLibrary()]
        monkeypatch.setattr(blas, "_libraries", lambda: libraries)
        monkeypatch.setattr(blas, "_is_per_thread", lambda library: True)
    with threadpool_limits(2):
        yield lambda: {library.num_threads for library in libraries}


@pytest.fixture
def elsewhere():
    """Calls a function on one other thread, which lives on."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *args: pool.submit(function, *args).result()


@pytest.mark.parametrize("solve", [rk.solve, lambda *a, **k: rk.submit(*a, **k).result()])
def test_a_solve_is_limited_on_any_thread(solve, threads):
    during = set()
    solve(*make_system(40, 10), callback=lambda record: during.update(threads()))
    assert (during, threads()) == ({1}, {2})


def test_limits_that_overlap_are_both_lifted(threads, elsewhere):
    first, second = blas_threads(1), blas_threads(1)
    with first:
        elsewhere(second.__enter__)
    assert elsewhere(threads) == {1}
    elsewhere(second.__exit__, None, None, None)
    assert threads() == elsewhere(threads) == {2}


@pytest.mark.parametrize(("count", "expected"), [(1, {1}), (None, {2})])
def test_the_limit_reaches_tasks_and_stoppable_work(count, expected, threads):
    def build(graph):
        return [graph.task("limit", threads) for _ in range(3)]

    runner = LocalRunner("limits", threading.Event(), 1)
    with blas_threads(1):
        assert runner.run(build) == [{1}] * 3
        assert stoppable(runner.stop, lambda _: threads(), count) == expected
        with blas_threads(count):
            assert runner.run(build) == [expected] * 3
    runner.close()


def test_a_task_can_lift_the_limit(threads, elsewhere):
    def factorise():
        with blas_threads(None):
            return threads()

    with blas_threads(1):
        assert elsewhere(factorise) == {2}
        assert threads() == {1}


def test_afterwards_the_program_can_set_a_limit_from_another_thread(elsewhere):
    def limits():
        with threadpool_limits(2, "blas"):
            return {library.num_threads for library in blas._libraries()}

    with blas_threads(1):
        pass
    assert elsewhere(limits) <= {2}
