"""Every promise holds for every kind of source and problem, or the pair is refused by name.

A cluster is slow to cross with everything, so it gets a share of the pairs, and all of them with
REBK_EVERY_PAIR=1.
"""

import os
import signal
import warnings
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache
from itertools import product

import numpy as np
import pytest

import rebk_dask as rk
from tests.contract.cases import CASES, LONG, TIGHT, parquet_folder
from tests.contract.promises import PROMISES
from tests.contract.trial import Place, Trial, published
from tests.helpers import error, lapack, make_system
from tests.remote.website import Website

BOUNDED = "bounds", "bounds, long table", "own gaps, bounds"
OTHER_METHODS = "accelerated", "rebk", "rdbk", "rabk", "dsbgs", "own gaps, rebk"
OWN_GAPS = tuple(name for name, case in CASES.items() if case.patterns)

#: The promise, which the error must name; the cases; and why it cannot be kept for them.
REFUSED = [
    ("reuse", BOUNDED, "The factor is of the columns off their bounds, and b decides which."),
    ("reuse", OTHER_METHODS, "The method defines its own metric, and so can start from no other."),
    ("reuse", OWN_GAPS, "The factor is of the rows without gaps, and b decides which."),
    ("noise", BOUNDED, "Steps within bounds are preconditioned, so early ones are not smooth."),
    ("noise", OTHER_METHODS, "It is the order of plain conjugate gradients that regularises."),
    ("regularize", BOUNDED, "x is not linear in b, so the strengths have nothing in common."),
    ("regularize", OTHER_METHODS, "The method's steps serve only one strength."),
    ("regularize", ("damping",), "That is the strength which it chooses."),
]

#: On a cluster every case gets these, which share two solves, unless it runs just as another does.
SHARED = "answer", "callback_is_called", "callback_is_obeyed", "history", "events", "plan", "passes"
ALIKE = {"rank-deficient", "damping", "short table", "rdbk", "rabk", "dsbgs"}
ALIKE |= {"lazy array, wide", "Stata"}
#: These cases, which run in the most different ways, get these promises too.
FURTHER = product(
    ["store", "long Parquet", "own gaps, small design", "batches"],
    [
        "cancel",
        "max_passes",
        "time_limit_in_mid_solve",
        "checkpoint_resumes",
        "noise",
        "regularize",
    ],
)
ON_A_CLUSTER = {*product(CASES.keys() - ALIKE, SHARED), *FURTHER}


def pairs(wanted):
    return [
        pytest.param(case, promise, id=f"{case}-{promise}")
        for case, promise in product(CASES, PROMISES)
        if wanted(case, promise)
    ]


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contract")
    with Website(folder) as site:
        yield Place(folder, site.url)


@pytest.fixture(scope="module")
def trial_of(place):
    return cache(lambda case, client=None: Trial(CASES[case], place, client))


def check(trial, case, promise):
    name = promise.removesuffix("_by_iteration")
    if any(name == refused and case in cases for refused, cases, _ in REFUSED):
        with pytest.raises(rk.InputError, match=name):
            PROMISES[promise](trial)
    else:
        PROMISES[promise](trial)


@pytest.mark.parametrize(("case", "promise"), pairs(lambda _, promise: promise != "events"))
def test_on_threads(case, promise, trial_of):
    check(trial_of(case), case, promise)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "promise"), pairs(lambda *pair: pair in ON_A_CLUSTER or os.getenv("REBK_EVERY_PAIR"))
)
def test_on_a_cluster(case, promise, trial_of, client):
    check(trial_of(case, client), case, promise)


@pytest.mark.parametrize("ending", ["result", "cancellation", "error"])
def test_submit_leaves_no_signal_handler(ending):
    A, b = make_system(60, 8)
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        run = rk.submit(A, b[1:] if ending == "error" else b)
        if ending == "cancellation":
            run.cancel()
        with suppress(rk.InputError, CancelledError), warnings.catch_warnings(action="ignore"):
            run.result()
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.slow
@pytest.mark.parametrize("surprise", ["fewer rows than columns", "different gaps"])
def test_a_table_that_surprises_the_solve_publishes_no_failure(surprise, place, client):
    """Only reading its last rows shows that no one triangle will do."""
    A, b = make_system(*LONG)
    B = np.column_stack([b, -b])
    if surprise == "different gaps":
        B[-1, 0] = np.nan
    else:
        B[5:] = np.nan
    table, kept = parquet_folder(A, B, place.fresh()), ~np.isnan(B[:, 0])
    with published(client) as events:
        result = rk.solve(**table, **TIGHT, missing="drop", client=client)
    assert result.converged and error(result.x[:, 0], lapack(A[kept], b[kept])) < 1e-7
    assert [event["status"] for event in events if event["status"] != "running"] == [result.status]
