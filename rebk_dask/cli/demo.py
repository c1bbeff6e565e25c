"""``rebk demo``"""

import os
import time
from math import isqrt
from typing import Any

import click
import numpy as np

from rebk_dask import api
from rebk_dask.cli import common
from rebk_dask.errors import InputError, size_text
from rebk_dask.execution.blas import blas_threads
from rebk_dask.experiments.problems import type2
from rebk_dask.formulation.options import byte_count
from rebk_dask.host import peak_memory
from rebk_dask.storage.scratch import require_room, scratch_directory

_SMALLEST = 1e6


@click.command()
@click.option("--size", default="4GB", show_default=True, help="The size of the matrix.")
@common.memory_flag
@common.cluster_flags
@common.progress_flag
@common.json_flag
def demo(
    size: str,
    memory_limit: Any,
    workers: int | None,
    scheduler: str | None,
    progress: bool | None,
    as_json: bool,
) -> int:
    """Write an inconsistent system to disk, and solve it in an eighth of its size in memory."""
    nbytes = byte_count("--size", size)
    if nbytes < _SMALLEST:
        raise InputError(f"--size must be at least {size_text(_SMALLEST)}.")
    limit = byte_count("--memory-limit", memory_limit or max(nbytes // 8, 2**19))
    n = min(2048, isqrt(nbytes // 8 // 64))
    m = nbytes // 8 // n
    with scratch_directory() as folder:
        require_room(folder, nbytes, "Choose a smaller --size.")
        click.echo(
            f"Writing a {m} × {n} Gaussian matrix ({size_text(nbytes)}) to {folder}", err=True
        )
        started = time.perf_counter()
        with blas_threads(1):
            problem = type2(m, n, lazy=True)
        A = api.prepare(problem.A, os.path.join(folder, "A.zarr"), memory_limit=limit)
        prepared = time.perf_counter() - started
        click.echo(f"Solving with memory_limit = {size_text(limit)}", err=True)
        with common.cluster(workers, scheduler) as client:
            result = api.solve(A, problem.b, memory_limit=limit, client=client, progress=progress)
    sizes = {"matrix_size": 8 * m * n, "memory_limit": limit, "peak_memory": peak_memory()}
    report = {
        "shape": (m, n),
        **(sizes if as_json else {name: size_text(value) for name, value in sizes.items()}),
        "converged": result.converged,
        "true_error": float(np.linalg.norm(result.x - problem.x) / np.linalg.norm(problem.x)),
        "error_estimate": result.error_estimate,
        "passes": result.passes,
        "seconds_to_write": prepared,
        "seconds_to_solve": result.elapsed,
    }
    common.print_report(report, as_json)
    return 0 if result.converged else 1
