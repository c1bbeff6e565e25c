"""What the manual promises of every solve. A new promise is one function of a `Trial`.

`Trial.solve` itself checks that a result which is called converged is right.
"""

import threading
import time
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from dask.utils import parse_bytes

import rebk_dask as rk
from tests.contract.trial import PATIENCE, published
from tests.helpers import error, make_system
from tests.regularization.oracle import take

PROMISES = {}
RTOL = 1e-8
SET_UP = 4  # passes, for what always runs: the gaps, the norms, the final check and z


def promise(function):
    PROMISES[function.__name__] = function
    return function


def _marks(records):
    return [(record.iterations, record.passes, record.elapsed) for record in records]


@promise
def answer(trial):
    result, given = trial.whole.result, trial.input()
    assert result.converged and result.error_estimate <= RTOL, result.summary()
    assert result.z.shape == given.z.shape
    size = np.linalg.norm(np.nan_to_num(given.b))
    assert np.linalg.norm(np.asarray(result.z) - given.z) < 1e-6 * size
    assert result.residual_norm == pytest.approx(np.linalg.norm(given.z), abs=1e-6 * size)
    assert np.all(result.rows_used == np.isfinite(given.b).sum(axis=0))


@promise
def callback_is_called(trial):
    result, checks, _ = trial.whole
    assert checks and all(isinstance(check, rk.Progress) for check in checks)
    assert checks[-1].iterations == result.iterations


@promise
def callback_is_obeyed(trial):
    result, checks, _ = trial.stopped
    assert len(checks) == 1
    assert result.status == "callback" or (result.converged and checks[0].error_estimate <= RTOL)


@promise
def history(trial):
    for result, checks, _ in (trial.whole, trial.stopped):
        marks, last = _marks(result.history), result.history[-1]
        assert (np.diff(marks, axis=0) >= 0).all()
        assert set(_marks(checks)) <= set(marks)
        assert (last.iterations, last.error_estimate) == (result.iterations, result.error_estimate)
        assert last.elapsed <= result.elapsed
        assert all(np.isfinite(record.residual_norm) for record in (*checks, *result.history))


@promise
def reference_and_atol(trial):
    exact = trial.input().x
    atol = 1e-7 * np.abs(exact).max()
    result = trial.solve(reference=exact, atol=atol)
    assert result.converged and np.linalg.norm(result.x - exact) <= atol
    assert result.history[-1].error == pytest.approx(np.linalg.norm(result.x - exact), abs=1e-12)


@promise
def submit(trial):
    """`Run.x` and `Run.progress` are those of the latest check, all along."""
    shown, started = [], threading.Event()

    def look(check):
        assert started.wait(PATIENCE)
        shown.append((check, run.progress, run.x))

    run = rk.submit(**trial.keywords(callback=look))
    started.set()
    result = trial.checked(lambda: run.result(PATIENCE))
    assert result.converged and run.done() and np.array_equal(run.x, result.x)
    assert shown and run.progress is not None
    for check, progress, x in shown:
        assert _marks([progress]) == _marks([check])
        trial.assert_is_an_iterate(x)


@promise
def cancel(trial):
    checks, started = [], threading.Event()

    def cancel_it(check):
        assert started.wait(PATIENCE)
        checks.append(check)
        run.cancel()

    with published(trial.client) as events:
        run = rk.submit(**trial.keywords(callback=cancel_it))
        started.set()
        result = trial.checked(lambda: run.result(PATIENCE))
    assert checks and np.array_equal(run.x, result.x)
    assert result.status == "cancelled" or (result.converged and checks[0].error_estimate <= RTOL)
    if trial.client:
        _assert_one_story(events, result)


@promise
def max_iter(trial):
    for budget in (0, 1):
        result = trial.solve(max_iter=budget)
        assert result.iterations <= budget
        assert result.status == "max_iter" or (result.converged and budget)


@promise
def max_passes(trial):
    for budget in {1, max(1, int(trial.whole.result.passes / 2))}:
        result = trial.solve(max_passes=budget)
        assert result.passes <= max(budget, SET_UP)
        assert result.status == "max_passes" or result.converged


@promise
def time_limit(trial):
    result = trial.solve(time_limit=0)
    assert result.status == "time_limit" and result.iterations == 0


@promise
def time_limit_in_mid_solve(trial):
    """The first check uses up the time, so no later step may begin."""
    checks, limit = [], 0.1

    def dawdle(check):
        time.sleep(0 if checks else limit)
        checks.append(check)

    result = trial.solve(time_limit=limit, callback=dawdle)
    finished = result.converged and checks and checks[0].error_estimate <= RTOL
    assert result.status == "time_limit" or finished


def _assert_goes_on(first, second):
    """Only from the checkpoint can the second know the very time of the first's check."""
    assert _marks(second.history[:1]) == _marks(first.history[:1])
    assert second.iterations >= first.iterations and second.passes >= first.history[0].passes


@promise
def checkpoint_resumes(trial):
    first, path = trial.saved()
    second = trial.solve(checkpoint=path)
    assert second.converged
    _assert_goes_on(first, second)


@promise
def checkpoint_of_a_finished_solve(trial):
    path = trial.new_path()
    first, second = trial.solve(checkpoint=path), trial.solve(checkpoint=path)
    assert second.converged and second.iterations == first.iterations
    _assert_goes_on(first, second)


@promise
def checkpoint_resumes_with_a_smaller_budget(trial):
    first, path = trial.saved()
    second = trial.solve(checkpoint=path, max_passes=2)
    assert second.status == "max_passes" or second.converged
    _assert_goes_on(first, second)


@promise
def checkpoint_resumes_with_a_larger_budget(trial):
    path = trial.new_path()
    first = trial.solve(checkpoint=path, max_passes=1)
    second = trial.solve(checkpoint=path, max_passes=10_000)
    assert second.converged
    _assert_goes_on(first, second)


@promise
def checkpoint_resumes_elsewhere(trial):
    """On local threads, with more memory."""
    first, path = trial.saved()
    second = trial.solve(checkpoint=path, client=None, memory_limit="1GB")
    assert second.converged
    _assert_goes_on(first, second)


@promise
def checkpoint_of_another_problem_is_refused(trial):
    path = trial.saved()[1]
    before = path.read_bytes()
    for change in ({"variant": "A"}, {"variant": "b"}, {"damp": 0.25}):
        with pytest.raises(rk.InputError, match="checkpoint"):
            trial.solve(checkpoint=path, **change)
        assert path.read_bytes() == before


@promise
def reuse(trial):
    first = trial.whole.result
    assert trial.solve("b", reuse=first).converged
    for change in ({"variant": "A"}, {"damp": 0.25}):
        with pytest.raises(rk.InputError, match="reuse"):
            trial.solve(reuse=first, **change)


@promise
def labelled(trial):
    found, given = trial.whole.result.to_xarray(), trial.input()
    size = np.linalg.norm(np.nan_to_num(given.b))
    assert np.array_equal(found.x, trial.whole.result.x) and found.determined.all()
    assert np.allclose(found.residual_norm, np.linalg.norm(given.z, axis=0), atol=1e-6 * size)


@promise
def noise(trial):
    """Halfway between the residual of x = 0 and the least. Its checkpoint resumes."""
    given, path = trial.input(), trial.new_path()
    roots = np.sqrt(trial.case.keywords.get("weights", 1.0))
    first, least = (np.linalg.norm(it, axis=0) for it in (roots * np.nan_to_num(given.b), given.z))
    keywords = trial.keywords(noise=(first + least) / 2, checkpoint=path)
    with warnings.catch_warnings(action="ignore", category=rk.ConvergenceWarning):
        rk.solve(**keywords, callback=lambda _: True)
    result = rk.solve(**keywords)
    residuals = np.linalg.norm(np.asarray(result.z), axis=0)
    assert result.converged and result.iterations <= 5 * residuals.size
    assert np.all((residuals <= 1.01 * keywords["noise"]) & (residuals > least))
    with pytest.raises(rk.InputError, match="checkpoint"):
        rk.solve(**keywords | {"noise": least})


def _assert_is_the_path(trial, path):
    assert path.converged, path.summary()
    for strength, x in zip(path.strengths, path.solutions, strict=True):
        damped = replace(trial.case, keywords=trial.case.keywords | {"damp": strength})
        assert error(x, damped.solution(*trial.case.system())[0]) < 1e-7


def _path(trial, strengths=(0.5, 8.0), **more):
    with warnings.catch_warnings(action="ignore"):  # two strengths have no optimum between them
        return rk.regularize(**trial.keywords(strengths=strengths, **more))


@promise
def regularize(trial):
    """Its checkpoint resumes, and is refused to another path."""
    checkpoint = trial.new_path()
    _path(trial, checkpoint=checkpoint, callback=lambda _: True)
    _assert_is_the_path(trial, _path(trial, checkpoint=checkpoint))
    with pytest.raises(rk.InputError, match="checkpoint"):
        _path(trial, [1.0], checkpoint=checkpoint)


@promise
def regularize_by_iteration(trial):
    """With a penalty too, which is the identity in the form of a matrix."""
    with pytest.MonkeyPatch.context() as patch:
        take("iteration", patch)
        for penalty in None, np.eye(trial.case.shape[1]):
            given = {"checkpoint": trial.new_path(), "penalty": penalty, "memory_limit": "9MB"}
            _path(trial, max_iter=2, **given)
            _assert_is_the_path(trial, _path(trial, **given))


def _assert_one_story(events, result):
    statuses = [event["status"] for event in events]
    assert statuses == ["running"] * (len(events) - 1) + [result.status]
    assert len({event["solve"] for event in events}) == 1


@promise
def events(trial):
    for result, checks, events in (trial.whole, trial.stopped):
        _assert_one_story(events, result)
        sent = {record["elapsed"] for event in events for record in event["records"]}
        assert sent >= {check.elapsed for check in checks[-100:]}


@promise
def plan(trial):
    method = trial.case.keywords.get("method", "auto")
    of_an_array = rk.solve(*make_system(8, 2, consistent=True), method=method).plan
    for result in (trial.whole.result, trial.stopped.result):
        assert result.plan.method == of_an_array.method
        assert result.plan.rtol == RTOL and result.plan.reasons
        assert ("cluster" in result.plan.scheduler) == (trial.client is not None)
    assert trial.case.plan_says in str(trial.whole.result.plan)


@promise
def passes(trial):
    whole, stopped = trial.whole.result, trial.stopped.result
    assert 1 <= whole.passes <= trial.case.most_passes
    assert 0 < stopped.passes <= whole.passes + 1
    for result in (whole, stopped):  # after the last check, only z may need a pass
        assert 0 <= result.passes - result.history[-1].passes <= 1


@promise
def memory_limit(trial):
    with pytest.raises(rk.InputError, match="memory_limit"):
        trial.solve(memory_limit=100)
    limit = parse_bytes(trial.case.keywords.get("memory_limit", "1MB"))
    assert trial.whole.result.converged  # so that nothing is left to import or compile
    keywords = trial.keywords(memory_limit=limit)
    tracemalloc.start()
    try:
        result = rk.solve(**keywords)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert error(result.x, trial.input().x) < 1e-7
    assert result.plan.memory_limit == limit
    assert peak <= limit + trial.case.overhead or trial.client  # whose scheduler is traced too
