"""We and our peers, each timed on a workload. Run each through `harness.isolated`.

A peer gets the fewest iterations that reach the accuracy, which no real stopping rule could
know, and the fastest of several chunkings and BLAS thread counts.
"""

import time
from contextlib import contextmanager

import dask.array as da
import numpy as np
import zarr
from distributed import Client
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsmr, lsqr
from threadpoolctl import threadpool_limits

import rebk_dask as rk
from benchmarks.harness import ACCURACY, relative_error, timed


@contextmanager
def cluster(workers, memory_limit="auto"):
    if not workers:
        yield None
        return
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host="127.0.0.1",
        **addresses,
    ) as client:
        yield client


def load(work, in_memory):
    if work.path.endswith(".npz"):
        return sparse.load_npz(work.path)
    return zarr.open_array(work.path, path="A")[:] if in_memory else work.path


def ours(work, in_memory=False, workers=0, worker_memory="auto", repeats=3, **options):
    A = load(work, in_memory)
    with cluster(workers, worker_memory) as client:

        def run():
            result = rk.solve(A, work.b, client=client, progress=False, **options)
            assert result.converged, result.summary()
            return result.x, result.passes

        timing = timed(run, work.x, repeats)
        if client is not None:
            events = [event for events in client.get_events().values() for _, event in events]
            paused = sum(isinstance(e, dict) and e.get("status") == "paused" for e in events)
            removed = sum(
                isinstance(e, dict) and e.get("action") == "remove-worker" for e in events
            )
            timing.note = f"{paused} pauses, {removed} workers lost"
        return timing


def _chunkings(work):
    """The store's tiles, its strips, and groups of strips."""
    stored = zarr.open_array(work.path, path="A")
    height, width = stored.chunks
    return [(height, width), (height, stored.shape[1]), (4 * height, stored.shape[1])]


def _fastest_setting(work, trial, chunkings=None, rows=None):
    """The chunks and BLAS threads with which ``trial`` is fastest on the first rows."""

    def seconds(setting):
        A = da.from_zarr(work.path, component="A", chunks=setting[0])
        with threadpool_limits(setting[1]):
            started = time.perf_counter()
            trial(A[: rows or 2**28 // A.shape[1]])
            return time.perf_counter() - started

    chunks, threads = min(
        ((c, t) for c in chunkings or _chunkings(work) for t in (1, None)), key=seconds
    )
    note = f"chunks {chunks[0]}×{chunks[1]}, BLAS threads {threads or 'all'}"
    return da.from_zarr(work.path, component="A", chunks=chunks), threads, note


def _operator(A):
    products = {"matvec": lambda v: (A @ v).compute(), "rmatvec": lambda u: (u @ A).compute()}
    return LinearOperator(A.shape, dtype=A.dtype, **products)


def fewest_iterations(work, solver=lsqr):
    """Found beforehand, untimed. Each product is remembered, so every try costs one iteration."""
    A = load(work, False)
    A = (
        _operator(da.from_zarr(A, component="A", chunks=_chunkings(work)[1]))
        if A is work.path
        else A
    )
    remembered = {}

    def product(matrix):
        def multiply(vector):
            key = matrix.shape, hash(vector.tobytes())
            if key not in remembered:
                remembered[key] = matrix @ vector
            return remembered[key].copy()

        return multiply

    operator = LinearOperator(A.shape, product(A), product(A.T), dtype=float)
    return next(
        k
        for k in range(1, 500)
        if relative_error(_iterate(solver, operator, work.b, k), work.x) <= ACCURACY
    )


def _iterate(solver, A, b, iterations):
    limit = {"iter_lim" if solver is lsqr else "maxiter": iterations}
    return solver(A, b, atol=0, btol=0, conlim=0, **limit)[0]


def lsqr_over_dask(work, iterations, workers=0):
    with cluster(workers):
        A, threads, note = _fastest_setting(
            work, lambda A: ((A @ np.ones(A.shape[1])).compute(), (np.ones(len(A)) @ A).compute())
        )
        with threadpool_limits(threads):
            return timed(
                lambda: (_iterate(lsqr, _operator(A), work.b, iterations), 2 * iterations + 1),
                work.x,
                note=note,
            )


def scipy_in_memory(work, iterations, solver=lsqr):
    A = load(work, True)
    # Left to itself, SciPy would copy a sparse matrix to form its adjoint.
    operator = LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=A.dtype)
    return timed(
        lambda: (_iterate(solver, operator, work.b, iterations), 2 * iterations + 1), work.x, 3
    )


def lsmr_in_memory(work):
    return scipy_in_memory(work, fewest_iterations(work, lsmr), lsmr)


def normal_equations(work):
    def gram(A):
        # A strip times its own transpose goes to syrk, at half the cost of Dask's matmul.
        b = da.from_array(work.b[: len(A), None], chunks=(A.chunks[0], 1))
        shape = 1, A.shape[1] + 1, A.shape[1]
        parts = da.map_blocks(
            lambda strip, part: np.vstack([strip.T @ strip, part.T @ strip])[None],
            A,
            b,
            chunks=shape,
            new_axis=2,
            meta=np.empty((0, 0, 0)),
        )
        return parts.sum(axis=0).compute()

    A, threads, note = _fastest_setting(work, gram, _chunkings(work)[1:], rows=2**15)

    def run():
        with threadpool_limits(threads):
            sums = gram(A)
        return linalg.solve(sums[:-1], sums[-1], assume_a="pos"), 1

    return timed(run, work.x, note=note)


def dask_lstsq(work):
    def solve(A):
        return da.linalg.lstsq(A, da.from_array(work.b[: len(A)], chunks=A.chunks[:1]))[0].compute()

    n = len(work.x)
    A, threads, note = _fastest_setting(work, solve, [(8 * n, n), (16 * n, n)], rows=32 * n)
    with threadpool_limits(threads):
        return timed(lambda: (solve(A), 1), work.x, note=note)
