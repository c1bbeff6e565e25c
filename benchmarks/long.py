"""Any number of rows in fixed memory, and the speed of passes over tall matrices.

The environment variable REBK_BENCH_SCALE multiplies the numbers of rows.
"""

import os
import sys
import tempfile
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

import rebk_dask as rk
from benchmarks import contestants, long_problems, workloads
from benchmarks.harness import (
    ACCURACY,
    files_of,
    isolated,
    our_row,
    peer_row,
    print_table,
    timed,
)

SCALE = float(os.environ.get("REBK_BENCH_SCALE", 1))
LIMIT = "256MB"
RUNS = ["run", "seconds", "passes", "error", "peak, MB", "note"]
FIGURES = ["figure", "measured", "target"]


class Report:
    def __init__(self):
        self.runs, self.figures = [], []

    def run(self, name, timing, solves=True):
        error = f"{timing.error:.0e}{'' if timing.error <= ACCURACY else ', **wrong**'}"
        figures = f"{timing.seconds:.3g}", f"{timing.passes:.1f}", error if solves else ""
        self.runs.append([name, *figures, f"{timing.peak / 1e6:.0f}", timing.note])
        print(*self.runs[-1], sep=" | ", file=sys.stderr, flush=True)
        return timing

    def ours(self, name, work, **options):
        return self.run(name, our_row(name, contestants.ours, work, **options))

    def figure(self, name, value, unit="", least=None, most=None):
        target = "" if most is None else f"at most {most:g}{unit}"
        target = target if least is None else f"at least {least:g}{unit}"
        missed = (most is not None and value > most) or (least is not None and value < least)
        self.figures.append([name, f"{value:.3g}{unit}", target + ", **missed**" * missed])


def _scaled(rows, unit=long_problems.STRIP):
    return max(2, round(rows * SCALE / unit)) * unit


def _weighted(report, folder, rows, where, **options):
    with tempfile.TemporaryDirectory(dir=folder) as own:
        work, weights = isolated(long_problems.weighted_store, own, rows, 8, LIMIT)
        report.run(f"prepare {rows:,}×8 within {LIMIT}", work.prepared, solves=False)
        name = f"{rows:,}×8, weighted, {where}"
        return report.ours(name, work, repeats=1, weights=weights, **options)


def _rows(report, folder):
    tenth, whole = (
        _weighted(report, folder, _scaled(rows), f"within {LIMIT}", memory_limit=LIMIT)
        for rows in (50_000_000, 500_000_000)
    )
    report.figure("passes over the longest", whole.passes, most=3)
    report.figure("its peak", whole.peak / 1e6, " MB", most=600)
    report.figure("over the peak on a tenth of the rows", whole.peak / tenth.peak, "×", most=1.1)


def _workers(report, folder):
    where, cluster = "two workers of 700MB", {"workers": 2, "worker_memory": "700MB"}
    timing = _weighted(report, folder, _scaled(50_000_000), where, **cluster)
    report.figure("passes on two workers", timing.passes, most=3)
    report.figure("workers paused or lost", timing.mishaps, most=0)
    report.figure("the client's peak", timing.peak / 1e6, " MB", most=300)


def _store(report, folder):
    rows = _scaled(5_000_000, 1000)
    work = workloads.dense(folder, "thin", (rows, 50))
    ours = report.ours(f"{rows:,}×50 cached store", work)
    peer = peer_row(contestants.normal_equations, work, repeats=4)
    report.run("the same, normal equations in Dask", peer)
    report.figure("normal equations in Dask over ours", peer.seconds / ours.seconds, "×", least=2)


def _arrow_scan(work):
    from pyarrow import dataset

    def run():
        assert sum(batch.num_rows for batch in dataset.dataset(work.path).to_batches())
        return work.x, 1

    return timed(run, work.x, repeats=3)


def _polars_normal_equations(work):
    import polars as pl

    def run():
        table = pl.scan_parquet(f"{work.path}/*.parquet")
        names = table.collect_schema().names()
        pairs = combinations_with_replacement(names, 2)
        sums = table.select((pl.col(a) * pl.col(b)).sum().alias(f"{a} {b}") for a, b in pairs)
        G = np.zeros((len(names),) * 2)
        G[np.triu_indices(len(names))] = sums.collect(engine="streaming").row(0)
        return linalg.cho_solve(linalg.cho_factor(G[:-1, :-1]), G[:-1, -1]), 1

    return timed(run, work.x, repeats=2)


def _parquet(report, folder):
    rows = _scaled(25_000_000)
    work = isolated(long_problems.parquet_files, folder, rows, 20)
    size = sum(path.stat().st_size for path in files_of(work.path))
    ours = report.ours(f"{rows:,}×20 in Parquet, {size / 1e9:.2g} GB", work, repeats=3, target="y")
    scan = report.run("the same, Arrow's scan", peer_row(_arrow_scan, work), solves=False)
    peer = peer_row(_polars_normal_equations, work)
    report.run("the same, Polars' streamed normal equations", peer)
    report.figure("Parquet over Arrow's scan", ours.seconds / scan.seconds, "×", most=1.5)
    report.figure("Polars' normal equations over ours", peer.seconds / ours.seconds, "×")


def _sides(report, folder):
    rows = _scaled(workloads.SHAPE[0], 4096)
    work = workloads.dense(folder, "gaussian", (rows, workloads.SHAPE[1]))
    factors = np.random.default_rng(0).standard_normal((len(work.x), 16))
    b = work.b[:, None] + (rk.open_matrix(work.path).to_dask() @ factors).compute()
    one = report.ours(f"{rows:,}×{len(work.x)} store", work)
    many = report.ours("16 right-hand sides", replace(work, b=b, x=work.x[:, None] + factors))
    report.figure("16 right-hand sides over one", many.seconds / one.seconds, "×", most=2.5)


def _tiles(report, folder):
    rows, seconds = _scaled(327680, 2048), []
    for height in 2048, 205:
        work = workloads.dense(folder, "A", (rows, 1024), block_size=(height, 256), overwrite=True)
        name = f"{rows:,}×1024 within 128MB, {4 * -(-rows // height):,} tiles"
        seconds.append(report.ours(name, work, memory_limit="128MB").seconds)
    report.figure("ten times the tiles", seconds[1] / seconds[0], "×", most=1.5)


def _section(parts, folder):
    report = Report()
    for part in parts:
        with tempfile.TemporaryDirectory(dir=folder) as own:
            part(report, own)
    print_table(RUNS, report.runs)
    print_table(FIGURES, report.figures)


_PARTS = _rows, _workers, _store, _parquet, _sides, _tiles
SECTIONS = {
    "long": partial(_section, _PARTS),
    **{f"long-{part.__name__[1:]}": partial(_section, [part]) for part in _PARTS},
}
