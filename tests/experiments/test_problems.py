import tracemalloc

import numpy as np
import pytest

import rebk_dask as rk
from tests.helpers import error, lapack


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("shape", [(90, 30), (30, 90), (30, 30)])
@pytest.mark.parametrize("rank", [None, 12, 30])
def test_the_solution_is_lapacks(shape, rank, lazy, monkeypatch):
    monkeypatch.setattr("rebk_dask.experiments.problems._STRIP_BYTES", 4000)
    A, b, x = (
        rk.problems.type2(*shape, lazy=lazy)
        if rank is None
        else rk.problems.type1(*shape, rank, 5, lazy=lazy)
    )
    A = np.asarray(A)
    assert error(x, lapack(A, b, 1e-10)) < 1e-10
    assert (np.linalg.norm(b - A @ x) > 1) == ((rank or min(shape)) < shape[0])
    if rank:
        s = np.linalg.svd(A, compute_uv=False)
        assert 1 <= s[rank - 1] <= s[0] <= 5
        assert not (s[rank:] > 1e-12).any()


@pytest.mark.parametrize(
    "make", [rk.problems.type2, lambda *shape, lazy: rk.problems.type1(*shape, 90, 2, lazy=lazy)]
)
def test_a_lazy_problem_is_never_whole_in_memory(make, monkeypatch):
    monkeypatch.setattr("rebk_dask.experiments.problems._STRIP_BYTES", 2**19)
    tracemalloc.start()
    A = make(40_000, 100, lazy=True).A
    A.sum().compute(scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 3
