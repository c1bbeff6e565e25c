"""Us beside each peer."""

import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure
from scipy.sparse.linalg import lsmr, lsqr

from benchmarks import contestants, workloads
from benchmarks.harness import (
    ACCURACY,
    Settings,
    forget,
    our_row,
    peer_row,
    print_table,
    read_seconds,
)

LARGE_SHAPE = 1048576, 4096
HEADING = [
    *("workload", "peer", "ours, s", "peer, s", "ratio", "target"),
    *("our error", "peer's error", "our passes", "our peak, MB", "share of read limit"),
]


class Table:
    def __init__(self):
        self.entries = []

    def add(self, workload, peer, ours, theirs, target, read=None):
        """``read`` is the time of one plain read of the matrix."""
        ratio = theirs.seconds / ours.seconds
        met = ratio >= target and max(ours.error, theirs.error) <= ACCURACY
        row = [
            *(workload, peer, f"{ours.seconds:.3g}", f"{theirs.seconds:.3g}", f"{ratio:#.3g}×"),
            *(
                f"{target:.3g}×{'' if met else ', **missed**'}",
                f"{ours.error:.0e}",
                f"{theirs.error:.0e}",
            ),
            *(f"{ours.passes:.1f}", f"{ours.peak / 1e6:.0f}"),
            "" if read is None else f"{read * ours.passes / ours.seconds:.0%}",
        ]
        self.entries.append((row, ratio))
        print(*row, theirs.note, sep=" | ", file=sys.stderr, flush=True)

    def show(self, name):
        rows, ratios = zip(*self.entries, strict=True)
        print_table(HEADING, rows)
        if not Settings.peers:
            return
        figure = Figure((8, 1 + 0.55 * len(rows)), layout="constrained")
        axes, labels = figure.subplots(), [f"{row[0]}\nagainst {row[1]}" for row in rows]
        axes.barh(labels, ratios, color="#2f7fdb")
        for label, ratio in zip(labels, ratios, strict=True):
            axes.text(1.05 * ratio, label, f"{ratio:#.3g}×", va="center")
        axes.axvline(1, color="black", linewidth=1)
        axes.set(xscale="log", xlim=(0.8, 2 * max(ratios)), xlabel="the peer's time over ours")
        axes.xaxis.set_major_formatter("{x:g}×")
        axes.invert_yaxis()
        Path("results").mkdir(exist_ok=True)
        figure.savefig(f"results/{name}.png", dpi=100)


def in_memory(name, work, solver):
    """Us and SciPy. They are close, so they take turns, and a slow spell hits both."""
    turns = [
        (
            our_row(name, contestants.ours, work, in_memory=True, repeats=5),
            peer_row(contestants.scipy_in_memory, work, solver, repeats=5),
        )
        for _ in range(3 if Settings.peers else 1)
    ]
    return (min(side, key=lambda timing: timing.seconds) for side in zip(*turns, strict=True))


def _report_prepare(work, limit):
    print(
        f"\nprepare within {limit}, with generating A: {work.prepared.seconds:.3g} s, "
        f"{work.prepared.peak / 1e6:.0f} MB."
    )


def main(folder):
    table, name = Table(), "131072×2048 Gaussian store"
    small_tiles = workloads.dense(folder, "within", memory_limit="256MB")
    os.sync()
    _report_prepare(small_tiles, "256 MB")
    limited = our_row(f"{name}, within 256 MB", contestants.ours, small_tiles, memory_limit="256MB")
    shutil.rmtree(small_tiles.path)

    work = workloads.dense(folder, "gaussian")
    os.sync()
    _report_prepare(work, "the default limit")
    read = min(read_seconds(work.path, direct=False) for _ in range(3))
    ours, lsqr_on_threads = (
        our_row(name, contestants.ours, work),
        peer_row(contestants.lsqr_over_dask, work),
    )
    table.add(name, "LSQR over Dask", ours, lsqr_on_threads, 12, read)
    table.add(
        name,
        "normal equations in Dask",
        ours,
        peer_row(contestants.normal_equations, work),
        3,
        read,
    )
    table.add("the same, within 256 MB", "LSQR over Dask", limited, lsqr_on_threads, 6, read)

    ours, peer = (
        our_row(f"{name}, on two workers", contestants.ours, work, workers=2),
        peer_row(contestants.lsqr_over_dask, work, 2),
    )
    table.add("the same, on two workers", "LSQR over Dask there", ours, peer, 10, read)
    small = {"workers": 2, "worker_memory": "700MB", "repeats": 2}
    ours = our_row(f"{name}, on two workers of 700 MB", contestants.ours, work, **small)
    table.add(f"two workers of 700 MB ({ours.note})", "LSQR over Dask there", ours, peer, 5, read)

    sides = in_memory("131072×2048 array", work, lsqr)
    table.add("the same, as a NumPy array", "SciPy LSQR in RAM", *sides, 1.2)
    shutil.rmtree(work.path)

    work = workloads.dense(folder, "hard", kappa=1e6)
    os.sync()
    ours = our_row("131072×2048 store, κ = 1e6", contestants.ours, work, repeats=2)
    peer = peer_row(contestants.dask_lstsq, work)
    table.add("the same shape, κ = 1e6", "dask.array.linalg.lstsq", ours, peer, 6, read)
    shutil.rmtree(work.path)

    work = workloads.random_sparse(folder, 1_500_000, 150_000, 15)
    name = "sparse 1,500,000×150,000"
    table.add(name, "SciPy LSMR", *in_memory(name, work, lsmr), 1 / 0.6)
    table.show("speed")


def large(folder):
    needed = 1.1 * 8 * LARGE_SHAPE[0] * LARGE_SHAPE[1]
    if shutil.disk_usage(folder).free < needed:
        sys.exit(f"The large store needs {needed / 1e9:.0f} GB of disk. Choose another --folder.")
    work = replace(workloads.dense(folder, "large", LARGE_SHAPE, memory_limit="2GB"), cold=True)
    _report_prepare(work, "2 GB")
    forget(work.path)
    read = read_seconds(work.path, direct=True)
    ours = our_row("34 GB store", contestants.ours, work, repeats=1, memory_limit="2GB")
    per_pass = ours.seconds / ours.passes
    print(
        f"A pass takes {per_pass:.1f} s, {per_pass / read:.2f}× "
        f"a direct read of {read:.1f} s (target 1.3×).",
        flush=True,
    )
    table, peer = Table(), peer_row(contestants.lsqr_over_dask, work)
    table.add("1048576×4096 store, within 2 GB", "LSQR over Dask", ours, peer, 3.5, read)
    table.show("large")
