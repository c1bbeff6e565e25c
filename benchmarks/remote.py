"""Solving from an S3 server that is 30 ms away, against 16 plain concurrent GETs.

Every figure but the whole solve's time comes from the log of a proxy in front of the server.

- The bytes *needed* are those of A's chunks, and of the table's target. Metadata count as fetched,
  but not as needed. There is room for all of A, so nothing is needed twice.
- A *chunk* is an object of a store or Zarr array, 4 MB of a .npy file, or a run of adjacent used
  columns in a Parquet row group. A *read* is a delivery of every needed byte.
- The *first pass* lasts from the call until every needed byte has been delivered once.
- The plain GETs are signed beforehand, keep their connections and discard what they get. They
  try several sizes of request.

The two take turns, and each keeps its best time. The first solve of a process also loads
libraries and kernels, so it is shown apart.
"""

import argparse
import io
import os
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from http.client import HTTPConnection
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np
import zarr

import rebk_dask as rk
from benchmarks import contestants
from benchmarks.harness import ACCURACY, files_of, isolated, print_table, relative_error

LATENCY, CONNECTIONS, COLUMNS, CHUNK = 0.03, 16, 100, 4_000_000
BUCKET = "bench"
PLACES = {"threads": nullcontext, "workers": lambda: contestants.cluster(2)}


class Span(NamedTuple):
    key: str
    start: int
    stop: int


class Source(NamedTuple):
    name: str
    needed: list[Span]
    chunks: int
    keywords: dict


def _chunk_files(folder, name, below, b):
    needed = [
        Span(path.relative_to(folder).as_posix(), 0, path.stat().st_size)
        for path in sorted(files_of(folder / name / below))
    ]
    return Source(name, needed, len(needed), {"b": b})


def _store(folder, A, b):
    rk.prepare(A, folder / "store.zarr")
    return _chunk_files(folder, "store.zarr", "A/c", b)


def _zarr(folder, A, b):
    zarr.create_array(folder / "plain.zarr", data=A, chunks=(CHUNK // A[0].nbytes, COLUMNS))
    return _chunk_files(folder, "plain.zarr", "c", b)


def _npy(folder, A, b):
    np.save(folder / "A.npy", A)
    size = (folder / "A.npy").stat().st_size
    return Source("A.npy", [Span("A.npy", size - A.nbytes, size)], -(-A.nbytes // CHUNK), {"b": b})


def _parquet(folder, A, b):
    """Eight files of four row groups. Two runs of columns, a fifth of them all, are not used."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    used = {f"x{j}": A[:, j] for j in range(COLUMNS)}
    spare = [(f"unused{j}", -A[:, j]) for j in range(COLUMNS // 4)]
    pairs, half = list(used.items()), COLUMNS // 2
    table = pa.table(dict([*pairs[:half], *spare[:12], *pairs[half:], ("y", b), *spare[12:]]))
    (folder / "table").mkdir()
    rows, needed = -(-len(A) // 8), []
    for k in range(8):
        key, file = f"table/part-{k}.parquet", io.BytesIO()
        part = table.slice(k * rows, rows)
        pq.write_table(part, file, row_group_size=-(-rows // 4), use_dictionary=False)
        (folder / key).write_bytes(file.getbuffer())
        footer = pq.read_metadata(file)
        for group in map(footer.row_group, range(footer.num_row_groups)):
            for column in map(group.column, range(group.num_columns)):
                if column.path_in_schema.startswith("unused"):
                    continue
                start = column.data_page_offset
                stop = start + column.total_compressed_size
                if needed and (needed[-1].key, needed[-1].stop) == (key, start):
                    start = needed.pop().start
                needed.append(Span(key, start, stop))
    return Source("table", needed, len(needed), {"target": "y", "columns": list(used)})


KINDS = {"store": _store, "zarr": _zarr, "npy": _npy, "parquet": _parquet}


def deliveries(log, needed):
    """When the last needed byte first arrived, and how many times all of them did."""
    replies, moments, counts = defaultdict(list), [], []
    for request in log:
        if request.method == "GET" and request.status in (200, 206):
            replies[request.key].append(
                (request.offset, request.offset + request.sent, request.ended)
            )
    for key, start, stop in needed:
        got = replies[f"{BUCKET}/{key}"]
        # The replies that hold a byte change only at their edges.
        for byte in {start} | {edge for reply in got for edge in reply[:2] if start < edge < stop}:
            times = [ended for first, end, ended in got if first <= byte < end]
            assert times, f"byte {byte} of {key} was never fetched"
            moments.append(min(times))
            counts.append(len(times))
    return max(moments), min(counts)


def _plans(needed):
    total = sum(span.stop - span.start for span in needed)
    return {
        tuple(
            Span(key, first, min(first + most, stop))
            for key, start, stop in needed
            for first in range(start, stop, most)
        )
        for most in (-(-total // CONNECTIONS), 2 * CHUNK, CHUNK // 2)
    }


def _plain_gets(proxy, links, plan):
    waiting = SimpleQueue()
    for span in (*plan, *[None] * CONNECTIONS):
        waiting.put(span)

    def fetch(_):
        buffer = bytearray(2**20)
        with closing(HTTPConnection(urlsplit(proxy.url).netloc)) as connection:
            for key, start, stop in iter(waiting.get, None):
                link = links[key].removeprefix(proxy.url)
                connection.request("GET", link, headers={"Range": f"bytes={start}-{stop - 1}"})
                reply = connection.getresponse()
                while reply.readinto(buffer):
                    pass

    started = time.monotonic()
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(fetch, range(CONNECTIONS)))
    return deliveries(proxy.take_log(), plan)[0] - started


class Run(NamedTuple):
    first_pass: float
    seconds: float
    fetched: float
    requests: float
    error: float


def _solve(proxy, source, options, exact):
    started = time.monotonic()
    result = rk.solve(f"s3://{BUCKET}/{source.name}", storage_options=options, **source.keywords)
    seconds, log = time.monotonic() - started, proxy.take_log()
    error = relative_error(result.x, exact)
    assert result.converged and error <= ACCURACY, f"{source.name} has an error of {error:.1e}"
    delivered, reads = deliveries(log, source.needed)
    needed = sum(span.stop - span.start for span in source.needed)
    fetched = sum(request.sent for request in log)
    return Run(
        delivered - started, seconds, fetched / needed, len(log) / source.chunks / reads, error
    )


def _row(source, place, server, exact, repeats):
    from tests.remote.proxy import proxy_process
    from tests.remote.seaweed import plain_client

    with proxy_process(server["endpoint_url"], LATENCY) as proxy, PLACES[place]():
        options, signer = {**server, "endpoint_url": proxy.url}, plain_client(proxy.url)
        links = {
            key: signer.generate_presigned_url("get_object", {"Bucket": BUCKET, "Key": key})
            for key in {span.key for span in source.needed}
        }
        cold, runs, plain = _solve(proxy, source, options, exact), [], []
        for _ in range(repeats):
            plain += [_plain_gets(proxy, links, plan) for plan in _plans(source.needed)]
            runs.append(_solve(proxy, source, options, exact))
    first_pass = min(run.first_pass for run in runs)
    return [
        f"{sum(span.stop - span.start for span in source.needed) / 1e6:.0f}",
        f"{max(run.fetched for run in (cold, *runs)):.2f}",
        f"{max(run.requests for run in (cold, *runs)):.2f}",
        f"{first_pass:.2f}",
        f"{min(plain):.2f}",
        f"{first_pass / min(plain):.2f}",
        f"{min(run.seconds for run in runs):.2f}",
        f"{cold.first_pass:.2f}, {cold.seconds:.2f}",
        f"{max(run.error for run in (cold, *runs)):.0e}",
    ]


def _rows(folder, kinds, places, megabytes, repeats):
    from tests.remote.seaweed import ENVIRONMENT, plain_client, seaweed

    os.environ.update(ENVIRONMENT)
    rng = np.random.default_rng(0)
    A = rng.standard_normal((int(megabytes * 1e6) // (8 * COLUMNS), COLUMNS))
    b = A @ rng.standard_normal(COLUMNS) + rng.standard_normal(len(A))
    exact = np.linalg.lstsq(A, b)[0]
    # A single row stays in this process, where a profiler can see it.
    run = isolated if len(kinds) * len(places) > 1 else lambda row, *arguments: row(*arguments)
    with seaweed(folder) as server:
        client = plain_client(server["endpoint_url"], tries=8)  # a new bucket may not be ready
        client.create_bucket(Bucket=BUCKET)
        for kind in kinds:
            with tempfile.TemporaryDirectory(dir=folder) as local:
                source = KINDS[kind](Path(local), A, b)
                for path in files_of(local):
                    client.upload_file(path, BUCKET, path.relative_to(local).as_posix())
            os.sync()  # or the disk would be busy during the first row
            for place in places:
                yield [kind, place, *run(_row, source, place, server, exact, repeats)]


def main(folder, kinds=tuple(KINDS), places=tuple(PLACES), megabytes=400, repeats=2):
    heading = [
        "source",
        "on",
        "MB needed",
        "fetched ÷ needed (≤ 1.2)",
        "requests a chunk a read (≤ 1.2)",
        "first pass, s",
        "plain GETs, s",
        "ratio (≤ 1.5)",
        "whole solve, s",
        "first call: pass, solve, s",
        "error",
    ]
    print_table(heading, _rows(folder, kinds, places, megabytes, repeats))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.remote", description="Run some rows.")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--places", nargs="+", choices=PLACES, default=list(PLACES))
    parser.add_argument("--megabytes", type=float, default=400)
    parser.add_argument("--repeats", type=int, default=2)
    with tempfile.TemporaryDirectory(prefix="rebk-bench-") as folder:
        main(folder, **vars(parser.parse_args()))
