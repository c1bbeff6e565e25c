"""What each process of a cluster moves, what a distant client costs, and a model of both.

The client, the scheduler and every worker are separate processes. Each counts the bytes that go
through its sockets, in and out together, and the unit is the length of x. While the probe runs,
each vector of a pass has two columns.
"""

import asyncio
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
from distributed import Client
from scipy import sparse

import rebk_dask as rk
from benchmarks import workloads
from benchmarks.harness import ACCURACY, isolated, print_table, relative_error

SHAPE, PER_ROW, STRIPS = (800_000, 100_000), 10, 32
LENGTH = 8 * SHAPE[1]
WORKERS, FEW_PASSES, ROUND_TRIP = (16, 8, 4, 2), 6, 0.05


def _moved():
    """The bytes so far. The first call starts the count."""
    from tornado.iostream import IOStream

    if not hasattr(IOStream, "moved"):
        IOStream.moved = 0

        def counting(transfer):
            def counted(stream, data):
                IOStream.moved += (nbytes := transfer(stream, data)) or 0
                return nbytes

            return counted

        IOStream.read_from_fd = counting(IOStream.read_from_fd)
        IOStream.write_to_fd = counting(IOStream.write_to_fd)
    return IOStream.moved


def _kill(process):
    """With the worker, if it is a nanny."""
    for each in (*psutil.Process(process.pid).children(), process):
        each.kill()


@contextmanager
def separate_cluster(folder, workers, worker=("--no-nanny", "--memory-limit", "1400MB")):
    file = str(Path(folder, "scheduler.json"))
    flags = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
    flags += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads", "1", *worker]
    with ExitStack() as stack:
        for role in ["scheduler", "--port", "0"], *[worker] * workers:
            command = [sys.executable, "-m", "dask", *role, *flags]
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
            stack.callback(_kill, stack.enter_context(process))
        client = stack.enter_context(Client(scheduler_file=file, timeout=120))
        client.wait_for_workers(workers, timeout=300)
        yield client


def _solve(work, client, **budget):
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=rk.ConvergenceWarning):
        result = rk.solve(work.path, work.b, client=client, progress=False, **budget)
    assert budget or relative_error(result.x, work.x) <= ACCURACY
    return result, time.perf_counter() - started


def _counted(work, client, **budget):
    """The passes, and the lengths of x moved by client, scheduler and busiest worker."""

    def counts():
        return [client.run_on_scheduler(_moved), *client.run(_moved).values()]

    before, own = counts(), _moved()
    passes = _solve(work, client, **budget)[0].passes
    own, (scheduler, *workers) = _moved() - own, np.subtract(counts(), before)
    return passes, own / LENGTH, scheduler / LENGTH, max(workers) / LENGTH


def modelled_lengths(workers):
    """Of the busiest worker in a step: a vector of two columns along each of its edges."""
    from rebk_dask.execution.scattering import parents

    homes = list(range(workers))
    trees = parents(homes, LENGTH), parents([0, *homes[:0:-1]], LENGTH)
    return 2 * max(Counter(end for tree in trees for edge in tree.items() for end in edge).values())


@contextmanager
def _far_away(address):
    """Another address for the scheduler, with half of the round trip in each direction."""
    host, port = address.removeprefix("tcp://").split(":")
    loop = asyncio.new_event_loop()

    async def carry(reader, writer):
        while data := await reader.read(2**20):
            loop.call_later(ROUND_TRIP / 2, writer.write, data)
        loop.call_later(ROUND_TRIP / 2, writer.close)

    async def connect(reader, writer):
        there = await asyncio.open_connection(host, int(port))
        await asyncio.gather(
            carry(reader, there[1]), carry(there[0], writer), return_exceptions=True
        )

    server = loop.run_until_complete(asyncio.start_server(connect, "127.0.0.1", 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    with Client(f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}") as client:
        yield client


def _distance(work, near):
    """For each client: the seconds of a step, and those of the solve beside its steps."""
    with _far_away(near.scheduler.address) as far:
        best = {}
        for name, client in [("near", near), ("far", far)] * 4:
            result, seconds = _solve(work, client)
            times = [record.elapsed for record in result.history]
            figures = np.median(np.diff(times)), seconds - (times[-1] - times[0])
            best[name] = np.minimum(best.get(name, np.inf), figures)
    return best


def _measure(work, folder):
    rows = []
    with separate_cluster(folder, max(WORKERS)) as client:
        for count in WORKERS:
            client.retire_workers(sorted(client.nthreads())[count:])
            _solve(work, client, max_passes=3)  # so that nothing is left to import
            few, whole = _counted(work, client, max_passes=FEW_PASSES), _counted(work, client)
            each = np.subtract(whole, few) / (whole[0] - few[0])
            figures = few[1], whole[1], each[2], whole[2] / whole[0], each[3], whole[3] / whole[0]
            cells = (f"{figure:.1f}" for figure in figures)
            rows.insert(0, [count, f"{whole[0]:.0f}", *cells, modelled_lengths(count)])
        return rows, _distance(work, client)


def main(folder):
    work = workloads.random_sparse(folder, *SHAPE, PER_ROW)
    A, work.path = sparse.load_npz(work.path), str(Path(folder, "sparse.zarr"))
    rk.prepare(A, work.path, block_size=(SHAPE[0] // STRIPS, SHAPE[1]))
    rows, distance = isolated(_measure, work, folder)
    heading = [
        *("workers", "passes", f"client, in all, {FEW_PASSES} passes", "the same, whole solve"),
        *("scheduler, each further pass (under 2)", "the same, whole solve over its passes"),
        *(
            "busiest worker, each further pass (at most 12)",
            "the same, whole solve over its passes",
        ),
        "model, a step",
    ]
    print_table(heading, rows)
    print(f"\nb and z are {SHAPE[0] / SHAPE[1]:g} lengths each, and x is one.")
    print_table(
        ["client", "a step, s", "the rest of the solve, s"],
        [
            [where, *(f"{seconds:.3f}" for seconds in distance[name])]
            for name, where in (("near", "beside the cluster"), ("far", "50 ms away"))
        ],
    )
    trips = (distance["far"][1] - distance["near"][1]) / ROUND_TRIP
    print(f"\nThe distance adds {trips:.0f} round trips.")
