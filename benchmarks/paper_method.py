"""The paper's method against the default, on 1 GB stores within 256 MB."""

import shutil
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
from scipy import sparse

import rebk_dask as rk
from benchmarks import contestants
from benchmarks.harness import isolated, print_table

MEMORY = "256MB"
FIRST_PASSES, MORE_PASSES, REPEATS = 6, 14, 3
TARGETS = {0: 1.3, 2: 1.5}  # for a pass, by the number of workers
FIRST_TARGET = 3

#: The shape, the entries in a row if it is sparse, and the tiles unless `prepare` chooses them.
STORES = {
    "tall": ((65536, 2048), None, None),
    "wide": ((2048, 65536), None, None),
    "nearly square": ((16384, 8192), None, None),
    "thin": ((1048576, 128), None, None),
    "tall, one tile column": ((65536, 2048), None, (512, 2048)),
    "sparse": ((800_000, 100_000), 100, (50_000, 12_500)),
    "sparse, one tile column": ((800_000, 100_000), 100, None),
}


def prepare(path, shape, per_row, block_size):
    (m, n), rng = shape, np.random.default_rng(0)
    if per_row is None:
        chunks = min(m, 2**22 // min(n, 2048)), 2048
        A = da.random.default_rng(0).standard_normal(shape, chunks=chunks)
    else:
        count = m * per_row
        entries = rng.standard_normal(count), rng.integers(n, size=count, dtype=np.int32)
        A = sparse.csr_array((*entries, np.arange(m + 1, dtype=np.int32) * per_row), shape=shape)
        A.sum_duplicates()
    return rk.prepare(A, path, block_size=block_size, memory_limit=MEMORY).block_size


def _solve(path, b, client, method, passes):
    started = time.perf_counter()
    result = rk.solve(
        path,
        b,
        method=method,
        max_passes=passes,
        memory_limit=MEMORY,
        client=client,
        progress=False,
    )
    return time.perf_counter() - started, result.history


def _pass_seconds(method, history):
    """Without the set-up and the final check.

    The default's is the median of its plain passes, so that no factorisation is held against it.
    """
    seconds, passes = (
        np.diff([getattr(record, name) for record in history]) for name in ("elapsed", "passes")
    )
    if method == "auto":
        return np.median(seconds[passes > 0] / passes[passes > 0])
    return seconds[:-1].sum() / passes[:-1].sum()


def measure(path, workers, repeats=REPEATS):
    """By method, the best seconds for a pass and for the first passes. They run in turns."""
    warnings.simplefilter("ignore", rk.ConvergenceWarning)
    b = np.random.default_rng(1).standard_normal(rk.open_matrix(path).shape[0])
    found = {"auto": [], "rebk": []}
    with contestants.cluster(workers) as client:
        for _ in range(repeats):
            for method, times in found.items():
                history = _solve(path, b, client, method, MORE_PASSES)[1]
                first = _solve(path, b, client, method, FIRST_PASSES)[0]
                times.append((_pass_seconds(method, history), first))
    return {method: np.min(times, axis=0) for method, times in found.items()}


def cells(times, workers):
    (own_pass, own_first), (default_pass, default_first) = times["rebk"], times["auto"]
    return [
        f"{workers} workers" if workers else "threads",
        f"{own_pass:.3f} / {default_pass:.3f}",
        f"{own_pass / default_pass:.2f} ({TARGETS[workers]})",
        f"{own_first:.2f} / {default_first:.2f}",
        f"{own_first / default_first:.2f} ({FIRST_TARGET})",
    ]


def _rows(folder, names):
    path = str(Path(folder, "paper.zarr"))
    for name in names:
        store = STORES[name]
        tiles = isolated(prepare, path, *store)
        sizes = ["{}×{}".format(*size) for size in (store[0], tiles)]
        for workers in TARGETS:
            yield [name, *sizes, *cells(isolated(measure, path, workers), workers)]
        shutil.rmtree(path)


def main(folder, names=tuple(STORES)):
    a_pass, first = "s a pass, rebk / default", f"s for the first {FIRST_PASSES}, rebk / default"
    heading = ["store", "shape", "tiles", "on", a_pass, "ratio (target)", first, "ratio (target)"]
    print_table(heading, _rows(folder, names))
