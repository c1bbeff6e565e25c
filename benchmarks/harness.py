"""Running each contestant in a process of its own, so that none inherits another's threads,
caches or peak memory."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from rebk_dask.cli.demo import peak_memory

ACCURACY = 1e-7


@dataclass
class Timing:
    seconds: float
    error: float
    passes: float = float("nan")
    peak: float = float("nan")
    note: str = ""


def isolated(function, *args, **kwargs):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **kwargs).result()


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


def print_table(heading, rows):
    print("\n| " + " | ".join(heading) + " |\n|" + "---|" * len(heading))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
