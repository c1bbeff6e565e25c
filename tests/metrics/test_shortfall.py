"""The plan of a solve that is slow for want of memory names a limit that would do."""

import re
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.planning import memory, planner
from rebk_dask.solving.iterative import Iterative
from tests.helpers import with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")


def dense(m, n, kappa=1e4):
    return with_spectrum(m, n, np.geomspace(1, 1 / kappa, min(m, n)), np.random.default_rng(0))


def mesh(side, order=1):
    D, eye = sparse.csr_array(np.diff(np.eye(side), order, axis=0)), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(D, eye), sparse.kron(eye, D)], format="csr")


def solve(A, limit, max_passes=40, **keywords):
    b = np.random.default_rng(1).standard_normal(A.shape[0])
    return rk.solve(A, b, memory_limit=limit, max_passes=max_passes, **keywords)


def quoted(plan):
    sentences = [reason for reason in plan.reasons if "memory_limit" in reason]
    assert len(sentences) <= 1
    return re.findall(r"[\d.]+ [kMG]B", "".join(sentences))


def assert_factored(result):
    assert result.converged and result.passes <= 25
    assert result.plan.metric not in ("diagonal", "low-rank")
    assert not quoted(result.plan)


CASES = {
    "tall": lambda: (dense(400, 120), "200kB", {}),
    "wide": lambda: (dense(120, 400), "200kB", {}),
    "weighted": lambda: (dense(400, 120), "200kB", {"weights": np.linspace(1, 2, 400)}),
    "bounded": lambda: (dense(400, 120), "200kB", {"bounds": (-50, 50)}),
    "wide and bounded": lambda: (dense(50, 300), "200kB", {"bounds": (-50, 50)}),
    "sparse": lambda: (mesh(80), "2MB", {"max_passes": 70}),
    "sparse and wide": lambda: (mesh(80).T, "2.5MB", {"max_passes": 70}),
    "sparse and rough": lambda: (mesh(60, 2), "1.3MB", {"max_passes": 70}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_quoted_limit_makes_the_factor(case):
    A, limit, keywords = CASES[case]()
    slow = solve(A, limit, **keywords)
    assert slow.status == "max_passes"
    assert_factored(solve(A, quoted(slow.plan)[0], **keywords))


def test_the_figure_is_not_much_too_high():
    A = dense(400, 120)
    figure = quoted(solve(A, "200kB").plan)[0]
    assert quoted(solve(A, f"{0.8 * float(figure[:-2])} {figure[-2:]}").plan)[0] == figure


def test_the_figure_allows_for_the_larger_tiles_of_a_file(tmp_path):
    np.save(path := tmp_path / "A.npy", dense(900, 200))
    b = np.ones(900)
    slow = rk.solve(path, b, memory_limit="1MB", max_passes=30)
    assert_factored(rk.solve(path, b, memory_limit=quoted(slow.plan)[0]))


def test_the_second_figure_serves_a_nearly_singular_matrix(monkeypatch):
    monkeypatch.setattr("rebk_dask.execution.grams._SMALL_SIDE", 0)  # one G, as for a large A
    A = dense(600, 200, 1e9)
    gram, qr = quoted(solve(A, "300kB").plan)
    refused = solve(A, gram)
    assert "too close to singular" in str(refused.plan)
    assert quoted(refused.plan) == [qr]
    assert_factored(solve(A, qr))


def test_a_stalled_solve_names_the_limit():
    A = with_spectrum(80, 40, np.geomspace(1, 1e-8, 4), np.random.default_rng(0))
    slow = solve(A, "30kB", max_passes=300)
    assert slow.status == "stalled"
    assert solve(A, quoted(slow.plan)[-1]).plan.metric == "QR"


@pytest.fixture
def plans(monkeypatch):
    """After each step, as the displays see them."""
    seen, advance = [], Iterative.advance

    def watched(self, allowance):
        advance(self, allowance)
        seen.append(self.plan)

    monkeypatch.setattr(Iterative, "advance", watched)
    return seen


def test_it_shows_early_and_stays_while_the_solve_runs(plans):
    result = solve(dense(400, 120), "200kB", max_passes=60)
    assert not quoted(plans[0])
    assert all(quoted(plan) == quoted(result.plan) != [] for plan in plans[15:])


@pytest.mark.parametrize("keywords", [{}, {"bounds": (-50, 50)}])
def test_it_goes_when_a_factor_is_made_late(keywords, monkeypatch):
    monkeypatch.setattr(planner, "_SLOW_PASSES", 8)
    monkeypatch.setattr("rebk_dask.planning.shortfall._FEWER", 1)
    monkeypatch.setattr("rebk_dask.planning.shortfall._CLEARLY", 0)
    monkeypatch.setattr("rebk_dask.planning.bounded._NEGLIGIBLE_SECONDS", 0)
    monkeypatch.setattr("rebk_dask.planning.bounded._HOPED_PASSES", 0)
    monkeypatch.setattr("rebk_dask.metrics.diagonal._NEGLIGIBLE_SECONDS", 0)
    monkeypatch.setattr("rebk_dask.execution.grams._SMALL_SIDE", 0)
    result = solve(dense(400, 120), "600kB" if keywords else "300kB", **keywords)  # QR needs more
    assert result.plan.metric == "dense Gram" and "After" in str(result.plan)
    assert not quoted(result.plan)


def test_nothing_is_said_where_memory_is_not_the_trouble(plans):
    assert solve(dense(400, 120, 2), "200kB").converged
    solve(dense(400, 120), "200kB", method="accelerated")  # which makes no factor
    assert not any(map(quoted, plans))


def test_nothing_is_said_of_a_factor_that_would_not_pay(monkeypatch):
    monkeypatch.setattr("rebk_dask.execution.costs._FLOP_RATE", 1e7)
    assert not quoted(solve(dense(400, 120), "200kB").plan)


def test_a_resumed_solve_still_names_the_limit(tmp_path):
    A, keywords = dense(400, 120), {"checkpoint": tmp_path / "saved.npz"}
    first, again = (quoted(solve(A, "200kB", **keywords).plan) for _ in range(2))
    assert first == again != []


@pytest.mark.slow
def test_a_cluster_is_told_the_size_of_its_workers(client):
    A = dense(400, 120)
    slow = solve(A, "200kB", client=client)
    assert "on workers of at least" in slow.plan.reasons[-1]
    assert_factored(solve(A, quoted(slow.plan)[0], client=client))


@pytest.mark.parametrize("limit", [10**6, 80 * 10**6, 90 * 10**6, 13 * 10**8, 10**12])
def test_that_size_is_the_least_that_allows_the_limit(limit, monkeypatch):
    for name in ("check_scheduler", "check_workers"):
        monkeypatch.setattr(memory.membership, name, lambda *_: None)
    monkeypatch.setattr(memory.membership, "wait_for_workers", lambda *_: {"only": 1})
    monkeypatch.setattr(memory, "free_workers", lambda _: None)

    def allowed(size):
        info = {"workers": {"only": {"memory_limit": size}}}
        cluster = SimpleNamespace(scheduler_info=lambda **_: info)
        return memory.limits_of(limit, cluster, threading.Event()).each

    size = memory.worker_memory_for(limit)
    assert allowed(0.999 * size) < limit == allowed(1.001 * size)


def test_the_figure_holds_where_the_threads_change_with_the_limit(monkeypatch):
    for module in ("memory", "shortfall"):
        monkeypatch.setattr(f"rebk_dask.planning.{module}.CPU_COUNT", 16)
    A = dense(400, 120)
    assert_factored(solve(A, quoted(solve(A, "200kB").plan)[0]))
