"""A long run stays flat, monitoring is cheap, and a model of a large cluster."""

import time
import warnings

import numpy as np
import psutil
from scipy import sparse

import rebk_dask as rk
from benchmarks import contestants, workloads
from benchmarks.harness import isolated, print_table, read_seconds
from rebk_dask.execution.graph import TASK_BYTES
from rebk_dask.monitoring import dashboard, feed

SWEEPS = 1000


def _resident():
    return psutil.Process().memory_info().rss / 1e6


def _long_run():
    n, samples, times = 20_000, [], []
    A = sparse.diags_array([np.ones(n), -np.ones(n)], offsets=[0, -1], shape=(n + 1, n))

    def sample(record):
        times.append(record.elapsed)
        if record.iterations in (SWEEPS // 10, SWEEPS):
            tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            milliseconds = 1e3 * np.median(np.diff(times[-SWEEPS // 20 :]))
            memory = _resident(), max(client.run(_resident).values())
            samples.append(
                [
                    record.iterations,
                    f"{milliseconds:.0f}",
                    tasks,
                    *(f"{size:.0f}" for size in memory),
                ]
            )

    warnings.simplefilter("ignore", rk.ConvergenceWarning)
    with contestants.cluster(2) as client:
        b = np.random.default_rng(0).standard_normal(n + 1)
        rk.solve(
            A,
            b,
            method="accelerated",
            block_size=n,
            max_iter=SWEEPS,
            memory_limit="8MB",
            callback=sample,
        )
    return samples, np.median(np.diff(times))


def _monitoring_share(work):
    spent = []

    def clocked(function):
        def run(*arguments):
            started = time.perf_counter()
            outcome = function(*arguments)
            spent.append(time.perf_counter() - started)
            return outcome

        return run

    feed.Feed.send, dashboard.add_page = clocked(feed.Feed.send), clocked(dashboard.add_page)
    with contestants.cluster(2):
        rk.solve(work.path, work.b)
        spent.clear()
        elapsed = sum(rk.solve(work.path, work.b).elapsed for _ in range(3))
    return sum(spent) / elapsed


def _task_seconds(count=2000):
    """What a task that does nothing costs, with the scheduler, workers and client together."""
    with contestants.cluster(2) as client:
        times = []
        for attempt in range(3):
            started = time.perf_counter()
            client.gather(client.map(abs, range(attempt * count, (attempt + 1) * count)))
            times.append(time.perf_counter() - started)
    return min(times) / count


def model(nbytes, workers, rate, round_trip, per_task):
    """Seconds a pass, and what limits it.

    Workers read their shares side by side, while one scheduler handles all their tasks.
    """
    tasks = workers * np.ceil(nbytes / workers / TASK_BYTES)
    parts = {"reading": nbytes / workers / rate, "the scheduler": tasks * per_task}
    limit = max(parts, key=parts.get)
    return parts[limit] + round_trip, limit


def main(folder):
    samples, round_trip = isolated(_long_run)
    print_table(
        ["sweep", "ms a sweep", "tasks on the scheduler", "client, MB", "worker, MB"], samples
    )
    work = workloads.dense(folder, "gaussian")
    print(f"\nMonitoring takes {isolated(_monitoring_share, work):.1%} (target: under 3%).")

    nbytes = 8 * np.prod(workloads.SHAPE)
    one, two = (isolated(contestants.ours, work, workers=count, repeats=3) for count in (1, 2))
    rate = nbytes / (one.seconds / one.passes - round_trip)
    disk = nbytes / read_seconds(work.path, direct=True)
    per_task = isolated(_task_seconds)
    print(f"\nA round trip takes {1e3 * round_trip:.0f} ms, and a task {1e3 * per_task:.1f} ms.")
    rows = []
    for case, size, workers, source, speed, measured in [
        ("2.1 GB, 2 workers", nbytes, 2, "memory", rate, f"{two.seconds / two.passes:.2f}"),
        ("1 TB, 64 workers", 1e12, 64, "memory", rate, ""),
        ("1 TB, 64 workers", 1e12, 64, "a disk each", disk, ""),
        ("1 TB, 64 workers", 1e12, 64, "object store, assumed", 0.5e9, ""),
    ]:
        seconds, limit = model(size, workers, speed, round_trip, per_task)
        rows.append([case, f"{speed / 1e9:.1f} ({source})", f"{seconds:.3g}", limit, measured])
    print_table(["case", "GB/s a worker", "model, s a pass", "limit", "measured"], rows)
