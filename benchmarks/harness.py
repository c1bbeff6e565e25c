"""Running each contestant in a process of its own, so that none inherits another's threads,
caches or peak memory."""

import mmap
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np

ACCURACY = 1e-7


@dataclass
class Timing:
    seconds: float
    error: float
    passes: float = float("nan")
    peak: float = float("nan")
    note: str = ""
    mishaps: int = 0  # workers paused or lost


def isolated(function, *args, **kwargs):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **kwargs).result()


class Settings:
    comparison = None  # with an earlier commit
    peers = True


def our_row(name, function, *args, seconds=attrgetter("seconds"), **kwargs):
    """`isolated`, for our own side of a row, which a comparison also runs on an earlier commit."""
    run = partial(isolated, function, *args, **kwargs)
    return run() if Settings.comparison is None else Settings.comparison.race(name, run, seconds)


def peer_row(function, *args, **kwargs):
    """`isolated`, for a peer that gives a `Timing`."""
    return isolated(function, *args, **kwargs) if Settings.peers else Timing(np.nan, np.nan)


def peak_memory():
    """Not the package's own, which an earlier commit may lack."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))


def relative_error(x, exact):
    return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))


def timed(run, exact, repeats=1, note=""):
    """The best of some runs of ``run() -> (x, passes)``."""
    best = None
    for _ in range(repeats):
        started = time.perf_counter()
        x, passes = run()
        seconds = time.perf_counter() - started
        if best is None or seconds < best.seconds:
            best = Timing(seconds, relative_error(x, exact), passes, note=note)
    best.peak = peak_memory()
    return best


def files_of(folder):
    return [path for path in Path(folder).rglob("*") if path.is_file()]


def forget(folder):
    """Drop a store from the page cache."""
    os.sync()
    for path in files_of(folder):
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_seconds(folder, direct):
    """One plain read of a store: from the disk with 8 reads in flight, or from the page cache."""
    paths, threads = sorted(files_of(Path(folder, "A"))), 8 if direct else os.cpu_count()
    size = max(path.stat().st_size for path in paths)

    def read(share):
        buffer = mmap.mmap(-1, size + -size % 4096)
        for path in share:
            descriptor = os.open(path, os.O_RDONLY | (os.O_DIRECT if direct else 0))
            os.readv(descriptor, [buffer])
            os.close(descriptor)

    started = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(read, [paths[k::threads] for k in range(threads)]))
    return time.perf_counter() - started


def print_table(heading, rows):
    print("\n| " + " | ".join(heading) + " |\n|" + "---|" * len(heading))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
