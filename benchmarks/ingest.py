"""`prepare` within 256 MB, against a file copy or the parser alone."""

import os
import shutil
import time
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

import rebk_dask as rk
from benchmarks.harness import Settings, isolated, our_row, peak_memory, print_table


def _repeated(path, head, body, times):
    with open(path, "wb") as file:
        file.write(head)
        for _ in range(times):
            file.write(body)


def write_npy(path, share):
    rows = np.random.default_rng(0).standard_normal((1024, 2048))
    np.lib.format.open_memmap(path, "w+", float, (1024 * int(120 * share), 2048)).reshape(
        -1, *rows.shape
    )[:] = rows


def write_csv(path, share):
    np.savetxt(path, np.random.default_rng(0).standard_normal((5000, 100)), "%.17g", ",")
    head = ",".join(f"c{k}" for k in range(100)) + "\n"
    _repeated(path, head.encode(), path.read_bytes(), int(100 * share))


def write_mtx(path, share):
    rng, count = np.random.default_rng(0), int(30e6 * share)
    shape = count // 15, count // 150
    # By columns, as the SuiteSparse files are, which is the worst order for strips of rows.
    places = (
        rng.integers(shape[0], size=count, dtype=np.int32),
        np.arange(count, dtype=np.int32) // 150,
    )
    scipy.io.mmwrite(path, sparse.coo_array((rng.standard_normal(count), places), shape))


def copy(path):
    shutil.copyfile(path, path.with_suffix(".copy"))


def parse_csv(path):
    from pyarrow import csv

    csv.read_csv(path)


def prepare(path):
    rk.prepare(path, path.with_suffix(".copy"), memory_limit="256MB")


def _best(action, path):
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        action(path)
        seconds.append(time.perf_counter() - started)
        made = path.with_suffix(".copy")
        shutil.rmtree(made) if made.is_dir() else made.unlink(missing_ok=True)
    return min(seconds), peak_memory()


def main(folder):
    rows = []
    for suffix, write, baseline, name in [
        ("npy", write_npy, copy, "file copy"),
        ("csv", write_csv, parse_csv, "pyarrow.csv.read_csv"),
        ("mtx", write_mtx, scipy.io.mmread, "scipy.io.mmread"),
    ]:
        path = Path(folder, f"A.{suffix}")
        isolated(write, path, 0.1)
        os.sync()
        tenth = isolated(_best, prepare, path)[0]
        isolated(write, path, 1)
        os.sync()
        # They take turns, so that a slow spell hits both.
        ours = partial(our_row, f"prepare .{suffix}", _best, prepare, path, seconds=itemgetter(0))
        count = 3 if Settings.peers else 1
        turns = [(*ours(), isolated(_best, baseline, path)[0]) for _ in range(count)]
        (whole, _, bare), peak = np.min(turns, axis=0), max(turn[1] for turn in turns)
        figures = f"{whole:.1f}", f"{tenth:.2f}", f"{peak / 1e6:.0f}", name, f"{bare:.1f}"
        rows.append(
            [f"{path.stat().st_size / 1e9:.1f} GB .{suffix}", *figures, f"{whole / bare:.1f}×"]
        )
        path.unlink()
    heading = [
        "file",
        "prepare, s",
        "at a tenth, s",
        "peak, MB",
        "baseline",
        "its s",
        "ratio (target ≤ 2×)",
    ]
    print_table(heading, rows)
