"""Workloads without a peer, and how time and memory grow."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

import rebk_dask as rk
from benchmarks import contestants, workloads
from benchmarks.harness import isolated, our_row, print_table, timed

HEADING = ["workload", "seconds", "passes", "seconds a pass", "error", "peak, MB"]


def _row(name, timing):
    figures = (
        f"{timing.seconds:.3g}",
        f"{timing.passes:.1f}",
        f"{timing.seconds / timing.passes:.2g}",
    )
    return [name, *figures, f"{timing.error:.0e}", f"{timing.peak / 1e6:.0f}"]


def _small():
    A, b, x = rk.problems.type2(1000, 100)
    ours = timed(lambda: (lambda result: (result.x, result.passes))(rk.solve(A, b)), x, 20)
    return ours, timed(lambda: (np.linalg.lstsq(A, b)[0], 1), x, 20)


def _checksum_cost(work):
    """The best times with and without verification, taken in turns."""
    from rebk_dask.matrix.store import StoreTiles

    verified, best = StoreTiles.tile, {True: np.inf, False: np.inf}
    for verify in [True, False] * 6:
        StoreTiles.tile = (
            verified
            if verify
            else lambda *args: verified(*args[:3], args[3]._replace(verify=False))
        )
        best[verify] = min(best[verify], rk.solve(work.path, work.b).elapsed)
    return best[True] / best[False] - 1


def _restored(work, folder, **options):
    path = Path(folder, "copy.zarr")
    rk.prepare(work.path, path, overwrite=True, **options)
    return replace(work, path=str(path))


def main(folder):
    work, rows = workloads.dense(folder, "gaussian"), []

    def add(name, work, **options):
        rows.append(_row(name, our_row(name, contestants.ours, work, repeats=2, **options)))

    add("131072×2048 Gaussian store", work)
    add('the same, `method="accelerated"`', work, method="accelerated")
    add("the same, one worker", work, workers=1)
    add("the same, two workers", work, workers=2)
    factors = np.random.default_rng(0).standard_normal((len(work.x), 16))
    b = work.b[:, None] + (rk.open_matrix(work.path).to_dask() @ factors).compute()
    add("16 right-hand sides", replace(work, b=b, x=work.x[:, None] + factors))
    add("single precision", _restored(work, folder, dtype="float32"))
    add("zstd", _restored(work, folder, compress=True))
    checksums = isolated(_checksum_cost, work)
    shutil.rmtree(work.path)
    add("2048×131072 store", workloads.dense(folder, "wide", workloads.SHAPE[::-1]))
    work = workloads.random_sparse(folder, 2_000_000, 200_000, 10)
    store = rk.prepare(sparse.load_npz(work.path), Path(folder, "sparse.zarr"), memory_limit="1GB")
    add(
        "sparse 2,000,000×200,000 store, within 1 GB",
        replace(work, path=store.path),
        memory_limit="1GB",
    )
    small = our_row("1000×100 array", _small, seconds=lambda sides: sides[0].seconds)
    rows += map(_row, ["1000×100 array", "the same with `numpy.linalg.lstsq`"], small)
    print_table(HEADING, rows)
    print(f"\nChecksums add {checksums:.0%} (target: at most 15%).")


def scaling(folder):
    rows = []
    for name, height, tile in [
        ("base", 32768, 2048),
        ("10× the rows", 327680, 2048),
        ("the same in 10× the tiles", 327680, 205),
    ]:
        work = workloads.dense(folder, "A", (height, 1024), block_size=(tile, 256), overwrite=True)
        rows.append(
            _row(
                f"{name}: {height}×1024",
                our_row(name, contestants.ours, work, repeats=2, memory_limit="128MB"),
            )
        )
    print_table(HEADING, rows)
