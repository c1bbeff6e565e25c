"""On a cluster: the traffic, the paper's method, a long run, and a model of many workers."""

import tempfile
import time
import warnings
from collections import Counter

import numpy as np
import psutil
from scipy import sparse

import rebk_dask as rk
from benchmarks import contestants, network, paper_method, workloads
from benchmarks.harness import isolated, our_row, print_table

SWEEPS = 1000
LINK, BUCKET = 1.25e9, 0.5e9  # bytes a second for each worker, which the model assumes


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


def _feed_seconds():
    """That this process has spent on events. The first call starts the clock."""
    from rebk_dask.monitoring.feed import Feed

    if not hasattr(Feed, "seconds"):
        Feed.seconds, send = 0.0, Feed.send

        def clocked(*arguments):
            started = time.perf_counter()
            send(*arguments)
            Feed.seconds += time.perf_counter() - started

        Feed.send = clocked
    return Feed.seconds


def _monitoring_share(work):
    with contestants.cluster(2) as client:
        rk.solve(work.path, work.b)
        client.run(_feed_seconds)
        elapsed = sum(rk.solve(work.path, work.b).elapsed for _ in range(3))
        return sum(client.run(_feed_seconds).values()) / elapsed


def _task_seconds(count=2000):
    """For tasks that do nothing: one that waits for another worker's, and one among many."""
    with contestants.cluster(2) as client:
        times, hops, workers = [], [], list(client.nthreads())
        for attempt in range(3):
            started = time.perf_counter()
            client.gather(client.map(abs, range(attempt * count, (attempt + 1) * count)))
            times.append(time.perf_counter() - started)
            started, link = time.perf_counter(), 0
            for k in range(50):
                link = client.submit(abs, link, workers=workers[k % 2], pure=False)
            link.result()
            hops.append((time.perf_counter() - started) / 50)
    return min(hops), min(times) / count


def model(nbytes, unknowns, workers, rate, hop, per_task):
    """The seconds of a pass that go on reading, on the network and on the scheduler.

    Workers read their shares side by side. A vector of two columns goes down a tree and up its
    mirror image: at each level it takes a ``hop``, and crosses a worker's link once for each child.
    The scheduler handles the tasks one after another, while the workers read.
    """
    from rebk_dask.execution.graph import TASK_BYTES
    from rebk_dask.execution.scattering import parents

    vector, levels = 16 * unknowns, 0
    above, home = parents(list(range(workers)), vector), workers - 1
    while home:
        home, levels = above[home], levels + 1
    children = Counter(above.values())
    tasks = workers * np.ceil(nbytes / workers / TASK_BYTES) + 2 * (len(children) - 1)
    network = 2 * levels * (hop + max(children.values()) * vector / LINK)
    return nbytes / workers / rate, network, tasks * per_task


def _long_runs():
    name = "a sweep of a long run, with a callback"
    samples, _ = our_row(name, _long_run, seconds=lambda figures: figures[1])
    heading = ["sweep", "ms a sweep", "tasks on the scheduler", "client, MB", "worker, MB"]
    print_table(heading, samples)


def _model(folder):
    work = workloads.dense(folder, "gaussian")
    print(f"\nMonitoring takes {isolated(_monitoring_share, work):.1%} (target: under 3%).")
    nbytes, n = 8 * np.prod(workloads.SHAPE), workloads.SHAPE[1]
    one, two = (
        our_row(f"2.1 GB store, {count} workers", contestants.ours, work, workers=count, repeats=3)
        for count in (1, 2)
    )
    hop, per_task = isolated(_task_seconds)
    rate = nbytes / (one.seconds / one.passes - 2 * hop)
    print(f"\nA hop takes {1e3 * hop:.0f} ms, and a task {1e3 * per_task:.1f} ms.")
    rows = []
    for case, size, unknowns, workers, speed, measured in [
        ("2.1 GB in memory", nbytes, n, 2, rate, f"{two.seconds / two.passes:.2f}"),
        ("1 TB in memory", 1e12, 10**6, 64, rate, ""),
        ("1 TB in a bucket", 1e12, 10**6, 64, BUCKET, ""),
        ("1 TB in a bucket", 1e12, 10**6, 1000, BUCKET, ""),
        ("100 TB in a bucket", 1e14, 10**7, 1000, BUCKET, ""),
    ]:
        parts = model(size, unknowns, workers, speed, hop, per_task)
        figures = (f"{seconds:.3g}" for seconds in (*parts, max(parts[0], parts[2]) + parts[1]))
        rows.append([case, f"{unknowns:,}", workers, f"{speed / 1e9:.1f}", *figures, measured])
    heading = (
        "case, unknowns, workers, GB/s a worker, reading, network, scheduler, a pass, measured"
    )
    print_table(heading.split(", "), rows)


def main(folder):
    for section in SECTIONS.values():
        with tempfile.TemporaryDirectory(dir=folder) as own:
            section(own)


SECTIONS = {
    "cluster-network": network.main,
    "cluster-paper": lambda folder: paper_method.main(folder, ["tall", "wide"]),
    "cluster-long-run": lambda folder: _long_runs(),
    "cluster-model": _model,
}
