"""We and our peers, each timed on a workload. Run each through `harness.isolated`.

A peer gets the fewest iterations that reach the accuracy, which no real stopping rule could
know, and the fastest of several chunkings and BLAS thread counts.
"""

import os
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import zarr
from distributed import Client
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr
from threadpoolctl import threadpool_limits

import rebk_dask as rk
from benchmarks.harness import ACCURACY, Timing, forget, peak_memory, relative_error, timed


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


def mishaps(client):
    """How often a worker has been paused, and how often lost."""
    events = [e for some in client.get_events().values() for _, e in some if isinstance(e, dict)]
    paused = sum(event.get("status") == "paused" for event in events)
    return paused, sum(event.get("action") == "remove-worker" for event in events)


def load(work, in_memory):
    if work.path.endswith(".npz"):
        return sparse.load_npz(work.path)
    if work.path.endswith(".npy"):
        return np.load(work.path)
    return zarr.open_array(work.path, path="A")[:] if in_memory else work.path


def ours(work, in_memory=False, workers=0, worker_memory="auto", repeats=4, **options):
    A = load(work, in_memory)
    with cluster(workers, worker_memory) as client:

        def run():
            result = rk.solve(A, work.b, client=client, progress=False, **options)
            assert result.converged, result.summary()
            return result.x, result.passes

        forget(work.path) if work.cold else None
        timing = timed(run, work.x, repeats)
        if client is not None:
            paused, removed = mishaps(client)
            timing.note = f"{paused} pauses, {removed} workers lost"
            timing.mishaps = paused + removed
        return timing


def first_release(work, path):
    """It cannot open a later store, so it prepares its own."""
    rk.prepare(da.from_zarr(work.path, component="A"), path)
    os.sync()
    return ours(replace(work, path=path), repeats=3)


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
    """Chunk by chunk, which is faster than Dask's own matmul of a matrix and a vector."""

    def product(B, vector):
        parts = da.from_array(vector, chunks=B.chunks[1:], name=False)
        sums = da.blockwise(
            lambda chunk, part: (chunk @ part)[:, None],
            "ij",
            B,
            "ij",
            parts,
            "j",
            adjust_chunks={"j": 1},
            dtype=float,
        )
        return sums.sum(axis=1).compute()

    return LinearOperator(A.shape, partial(product, A), partial(product, A.T), dtype=A.dtype)


def _until_accurate(solver, A, work):
    """The fewest iterations that reach the accuracy, their x, and the seconds of such a run.

    Products are remembered, so trying one more iteration costs only that iteration.
    """
    remembered, spent = {}, []

    def product(matrix):
        def multiply(vector):
            key = matrix.shape, hash(vector.tobytes())
            if key not in remembered:
                started = time.perf_counter()
                remembered[key] = matrix @ vector
                spent.append(time.perf_counter() - started)
            return remembered[key].copy()

        return multiply

    operator = LinearOperator(A.shape, product(A), product(A.T), dtype=float)
    for iterations in range(1, 500):
        x = _iterate(solver, operator, work.b, iterations)
        if relative_error(x, work.x) <= ACCURACY:
            return iterations, x, sum(spent)  # the solver's own arithmetic is not even counted
    raise AssertionError("the peer does not converge")


def _iterate(solver, A, b, iterations):
    limit = {"iter_lim" if solver is lsqr else "maxiter": iterations}
    return solver(A, b, atol=0, btol=0, conlim=0, **limit)[0]


def lsqr_over_dask(work, workers=0):
    def both_products(A):
        return _operator(A).rmatvec(_operator(A).matvec(np.ones(A.shape[1])))

    with cluster(workers):
        A, threads, note = _fastest_setting(work, both_products, rows=2**27 // len(work.x))
        forget(work.path) if work.cold else None
        with threadpool_limits(threads):
            iterations, x, seconds = _until_accurate(lsqr, _operator(A), work)
    return Timing(seconds, relative_error(x, work.x), 2 * iterations + 1, peak_memory(), note)


def scipy_in_memory(work, solver, repeats):
    A = load(work, True)
    # Left to itself, SciPy would copy a sparse matrix to form its adjoint.
    operator = LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=A.dtype)
    iterations = _until_accurate(solver, operator, work)[0]
    return timed(
        lambda: (_iterate(solver, operator, work.b, iterations), 2 * iterations + 1),
        work.x,
        repeats,
    )


def normal_equations(work, repeats=1):
    def gram(A):
        # A strip times its own transpose goes to syrk, at half the cost of Dask's matmul.
        b = da.from_array(work.b[: len(A), None], chunks=(A.chunks[0], 1), name=False)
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

    (height, n), *groups = _chunkings(work)[1:]
    taller = [(16 * height, n)] if height * n <= 2**20 else []
    chunkings = [(height, n), *groups, *taller]
    A, threads, note = _fastest_setting(work, gram, chunkings, rows=max(2**15, 2**26 // n))

    def run():
        with threadpool_limits(threads):
            sums = gram(A)
        return linalg.solve(sums[:-1], sums[-1], assume_a="pos"), 1

    return timed(run, work.x, repeats, note=note)


def dask_lstsq(work):
    def solve(A):
        return da.linalg.lstsq(A, da.from_array(work.b[: len(A)], chunks=A.chunks[:1]))[0].compute()

    n = len(work.x)
    A, threads, note = _fastest_setting(work, solve, [(8 * n, n), (16 * n, n)], rows=32 * n)
    with threadpool_limits(threads):
        return timed(lambda: (solve(A), 1), work.x, note=note)
