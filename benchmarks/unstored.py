"""Matrices that are never stored, are stored narrow, or grow."""

import os
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import rebk_dask as rk
from benchmarks import contestants
from benchmarks.harness import Timing, files_of, isolated, peak_memory, print_table, relative_error

ROWS, SHORT, HEIGHT = 2_500_000, 1000, 2500  # 20 GB, in chunks of 20 MB
STORE = 131072, 2048
GENOTYPES = 4000, 200_000


def _kernel(at):
    with open(os.environ["REBK_BENCH_TALLY"], "ab") as tally:
        tally.write(b".")
    chunk = np.subtract.outer(at * SHORT, np.linspace(0, SHORT, SHORT))
    chunk *= chunk
    chunk += 1
    return np.reciprocal(np.sqrt(chunk, out=chunk), out=chunk)


def _lazy(folder):
    """A, and a noisy b. Each evaluation of a chunk adds a byte to a file."""
    os.environ["REBK_BENCH_TALLY"] = tally = tempfile.mkstemp(dir=folder)[1]
    at = da.linspace(0, 1, ROWS, chunks=HEIGHT)
    A = at.map_blocks(_kernel, new_axis=1, chunks=(HEIGHT, SHORT), meta=np.empty((0, 0)))
    b = np.sin(9 * np.linspace(0, 1, ROWS)) + np.random.default_rng(0).standard_normal(ROWS)
    return A, b, lambda: os.path.getsize(tally) / A.npartitions


def _strip_sums(strip, part):
    return np.vstack([strip.T @ strip, part.T @ strip])[None]


def _normal_equations(folder, workers):
    warnings.filterwarnings("ignore", "Sending large graph")  # which is b
    A, b, _ = _lazy(folder)
    with contestants.cluster(workers), threadpool_limits(1):
        started, column = time.perf_counter(), da.from_array(b[:, None], (HEIGHT, 1))
        settings = {"chunks": (1, SHORT + 1, SHORT), "new_axis": 2, "meta": np.empty((0, 0, 0))}
        sums = da.map_blocks(_strip_sums, A, column, **settings).sum(axis=0).compute()
        return np.linalg.solve(sums[:-1], sums[-1]), time.perf_counter() - started


def _our_lazy(folder, workers, exact):
    (A, b, evaluations), scratch, sizes = _lazy(folder), tempfile.mkdtemp(dir=folder), [0]

    def measure(_):
        sizes.append(sum(file.stat().st_size for file in files_of(scratch)))

    with (
        dask.config.set({"temporary-directory": scratch}),
        contestants.cluster(workers, "800MB") as client,
    ):
        before = max(client.run(_resident).values()) if client else _resident()
        started = time.perf_counter()
        result = rk.solve(A, b, memory_limit="500MB", progress=False, callback=measure)
        seconds = time.perf_counter() - started
        assert result.converged, result.summary()
        peak = max(client.run(peak_memory).values()) if client else peak_memory()
        mishaps = sum(contestants.mishaps(client)) if client else 0
    error, note = relative_error(result.x, exact), f"{max(sizes) / 1e6:.0f}"
    return Timing(seconds, error, evaluations(), peak, note, mishaps), before


def _resident():
    return psutil.Process().memory_info().rss


def lazy(folder):
    rows = []
    for workers in (0, 2):
        x, peer = isolated(_normal_equations, folder, workers)
        ours, before = isolated(_our_lazy, folder, workers, x)
        figures = ours.seconds, ours.passes, peer, ours.seconds / ours.passes / peer
        memory = f"{ours.peak / 1e6:.0f}", f"{before / 1e6:.0f}", ours.note, ours.mishaps
        where = f"{workers} workers of 800 MB" if workers else "threads"
        rows.append([where, *(f"{figure:.3g}" for figure in figures), f"{ours.error:.0e}", *memory])
    heading = (
        "20 GB on; ours, s; evaluations (target: 3); Dask, s; ratio for each (target: 1.2); "
        "difference in x; peak, MB (target: 500); of it before the solve; scratch, MB; "
        "pauses and deaths"
    )
    print_table(heading.split("; "), rows)


def _bytes(shape, seed=0):
    return da.random.default_rng(seed).integers(-100, 100, shape, dtype="int8", chunks=(4096, -1))


def _pass_seconds(path):
    """The median between checks, which leaves out the first read and its checksums."""
    b, times = np.random.default_rng(0).standard_normal(STORE[0]), []
    for _ in range(3):
        history = rk.solve(path, b, memory_limit="200MB", progress=False).history
        steps = np.diff([(check.elapsed, check.passes) for check in history[1:]], axis=0)
        times += [seconds / passes for seconds, passes in steps if passes >= 1]
    return float(np.median(times))


def narrow(folder):
    for dtype in ("float64", "int8"):
        isolated(rk.prepare, _bytes(STORE), f"{folder}/{dtype}", dtype=dtype, memory_limit="200MB")
    os.sync()
    turns = [
        [isolated(_pass_seconds, f"{folder}/{t}") for t in ("float64", "int8")] for _ in range(3)
    ]
    wide, small = np.min(turns, axis=0)
    heading = "store within 200 MB", "float64, s a pass", "int8, s a pass", "ratio (target: 3)"
    print_table(heading, [["131072×2048", f"{wide:.3g}", f"{small:.3g}", f"{wide / small:.2f}"]])


def _ridge(kind, standardize=False):
    from sklearn.linear_model import Ridge

    from rebk_dask.estimators import LeastSquares

    rng, X = np.random.default_rng(0), np.empty(GENOTYPES, "int8")
    frequencies = rng.uniform(0.05, 0.5, X.shape[1]).astype("float32")
    for row in X:
        row[:] = (rng.random((2, len(row)), "float32") < frequencies).sum(axis=0)
    y = X[:, :500] @ rng.standard_normal(500) + 10 * rng.standard_normal(len(X))
    model = Ridge(1e4) if kind == "peer" else LeastSquares(1e4, standardize=standardize)
    started = time.perf_counter()
    model.fit(X, y)
    return model.coef_, time.perf_counter() - started, (peak_memory() - X.nbytes) / 1e6


def ridge(folder):
    runs = {
        "scikit-learn's Ridge": isolated(_ridge, "peer"),
        "LeastSquares": isolated(_ridge, "ours"),
        "the same, standardized": isolated(_ridge, "ours", True),
    }
    rows = [[name, f"{seconds:.3g}", f"{peak:.0f}"] for name, (_, seconds, peak) in runs.items()]
    print_table(["4,000×200,000 int8", "seconds", "peak beyond X, MB (target: 600)"], rows)
    theirs, ours, _ = (coef for coef, *_ in runs.values())
    print(f"\nThe coefficients differ by {relative_error(ours, theirs):.0e}.")


def _prepare_and_append(folder):
    rng, path = np.random.default_rng(0), Path(folder, "growing.zarr")
    A = np.tile(rng.standard_normal((5000, 1000)), (100, 1))
    figures = []
    for _ in range(3):
        shutil.rmtree(path, ignore_errors=True)
        figures.append([])
        for rows, append in (A, False), (A[: len(A) // 100], True):
            os.sync()
            started = time.perf_counter()
            rk.prepare(rows, path, append=append)
            figures[-1].append(time.perf_counter() - started)
    return np.min(figures, axis=0)


def append(folder):
    whole, more = isolated(_prepare_and_append, folder)
    heading = "array in memory", "prepare, s", "append 1 %, s", "share (target: 5 %)"
    print_table(heading, [["500,000×1,000", f"{whole:.3g}", f"{more:.3g}", f"{more / whole:.1%}"]])


def main(folder):
    for section in SECTIONS.values():
        with tempfile.TemporaryDirectory(dir=folder) as own:
            section(own)


SECTIONS = {f"unstored-{section.__name__}": section for section in (lazy, narrow, ridge, append)}
