"""How much memory a solve may use, and how it divides that."""

import sys
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from rebk_dask.dask_internals import secede_if_in_a_task
from rebk_dask.errors import InputError, require_memory
from rebk_dask.execution import grams, membership
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.metrics.factor import factor_bytes
from rebk_dask.readers.arrays.chunks import check_lazy
from rebk_dask.readers.arrays.evaluated import LazyTiles
from rebk_dask.readers.arrays.keeping import WORKING_COPIES
from rebk_dask.readers.common.workers import free_workers

_WORKER_BASELINE = 280e6  # the libraries, before any data
_WORKER_SHARE, _LEAST_WORKER_SHARE = 0.65, 0.15
_THREADS_SHARE = 0.5  # of the free memory, for what each thread holds of its own


def machine_memory() -> int:
    """What this process may use: the machine's memory, or its container's."""
    return int(MEMORY_LIMIT)


def current_client(client: Any, *arrays: Any) -> Any:
    """The client that was given, or that holds an array's data, or that is current, if any.

    A task that asks gives up its worker's thread, which the tasks of its solve may need.
    """
    for array in arrays:
        check_lazy(array, "The Dask array")
    if client is None:
        held = [
            a for a in arrays if hasattr(a, "__dask_graph__") and a.__dask_graph__() is not None
        ]
        owners = [future.client for future in distributed.futures_of(held) if future.client]
        try:
            client = owners[0] if owners else distributed.Client.current()
        except ValueError:
            return None
    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}.")
    if client.asynchronous or client.status != "running":
        raise InputError("client must be a running, synchronous distributed.Client.")
    secede_if_in_a_task()
    return client


class Limits(NamedTuple):
    own: int  # the memory for this process
    each: int  # and for each process that runs tasks
    threads: int  # in such a process
    workers: int  # none on local threads
    shared: bool = False  # this process is one of the workers

    def on_a_worker(self) -> "Limits":
        return self._replace(own=self.each, shared=True)

    @property
    def together(self) -> int:
        """For what both the driver and, in shares, the workers hold."""
        return min(self.own, self.each * max(1, self.workers))

    @property
    def at_most(self) -> float:
        """The same with the workers full to the brim."""
        brim = (2 * self.each + _WORKER_BASELINE) * self.workers
        return min(self.own, brim or self.own)


def limits_of(requested: int | None, client: Any, stop: threading.Event) -> Limits:
    own = requested or machine_memory() // 2
    if client is None:
        return Limits(own, own, CPU_COUNT, 0)
    threads = membership.wait_for_workers(client, stop)
    membership.check_scheduler(client)
    membership.check_workers(client, free_workers(client))
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    smallest = min((worker["memory_limit"] or machine_memory() for worker in workers), default=own)
    # Workers start to spill at 70 % of their limit, and mapped tiles count towards that.
    share = int(max(_WORKER_SHARE * smallest - _WORKER_BASELINE, _LEAST_WORKER_SHARE * smallest))
    return Limits(own, min(own, share), max(threads.values()), len(threads))


@dataclass(frozen=True)
class Memory:
    """Bytes for each process that runs tasks, except ``directions``, which the driver keeps."""

    limit: int
    threads: int
    cache: int  # tiles kept from pass to pass
    hold: int  # tiles held for the two products of a step
    spare: int  # for a factor
    directions: int


def long_vector_bytes(long: int, columns: int, itemsize: int) -> int:
    return (4 * columns * itemsize + 8) * long


def short_vector_bytes(short: int, columns: int, itemsize: int) -> int:
    return 14 * short * (columns + 1) * itemsize


def strip_vector_bytes(source: TileSource, columns: int, itemsize: int) -> int:
    """What a thread holds of a streamed b, its weights and its residual."""
    return long_vector_bytes(source.grid[0].largest, columns, itemsize)


def divide(
    limits: Limits,
    source: TileSource,
    columns: int,
    itemsize: int,
    copied: bool,
    streamed: bool = False,
    below: TileSource | None = None,
) -> Memory:
    """``columns`` counts right-hand sides; ``copied`` says that tiles are changed as they load."""
    own, limit, threads, workers, shared = limits
    shape = source.shape[0] + (below.shape[0] if below else 0), source.shape[1]
    long, short = max(shape), min(shape)
    # The tiles of the parts that take memory as they are read.
    copied &= source.narrow is None  # narrow tiles are weighted as they are multiplied
    loaded = [source.tile_bytes()] * (not source.in_memory or (copied and not source.matrix_free))
    loaded += [below.tile_bytes()] if below and not below.in_memory else []
    long_vectors = 0 if streamed else long_vector_bytes(long, columns, itemsize)
    vectors = short_vector_bytes(short, columns, itemsize) + long_vectors * (shared or not workers)
    free_to_hold = not loaded
    tile = max((int(tiles.max()) for tiles in loaded), default=0)
    tile += strip_vector_bytes(source, columns, itemsize) // 2 if streamed else 0
    require_memory(
        vectors + 2 * tile, limit, "this solve", ", or use smaller chunks" * (tile > vectors)
    )

    require_memory(long_vectors, own, "holding b and the residual")

    free = limit - vectors
    if source.downloads is not None:
        free -= min(source.downloads.memory, free - 2 * tile)
    lazy = [leaf for leaf in source.leaves() if isinstance(leaf, LazyTiles)]
    free -= min(sum(leaf.held_bytes for leaf in lazy), (free - 2 * tile) // 2)
    copies = WORKING_COPIES if lazy else 2
    threads = int(
        max(1, min(threads, free // (copies * tile + 2 * short * (columns + 1) * itemsize)))
    )
    whole = sum(int(tiles.sum()) for tiles in loaded)
    whole *= 2 if copied and source.dtype.itemsize < itemsize else 1
    across = [tiles.sum(axis=int(shape[0] >= shape[1])).max() for tiles in loaded]
    strip = max(across, default=0) if shape[0] >= shape[1] else sum(across)
    # More threads must not crowd out the strips and the factor that save whole passes.
    each = 0 if whole <= 0.7 * free else strip
    each += grams.own_copies_of_dense_gram(short) * short**2 * itemsize
    if 2 * each <= free:
        threads = min(threads, max(2, int(_THREADS_SHARE * free / max(each, 1))))
    strips = (
        0 if free_to_hold else min(threads * (strip + (copies - 1) * tile * bool(lazy)), 0.6 * free)
    )
    factor = factor_bytes(short, itemsize)
    cacheable = free - strips - (factor if factor <= free - strips else 0)
    spare: float
    if free_to_hold:
        cache, hold, spare = 0.1 * cacheable, sys.maxsize, free
    elif whole <= min(0.7 * free, cacheable):
        cache, hold, spare = min(1.1 * whole + 2**20, free), sys.maxsize, free - whole
    else:
        # A worker sees only its own share of the tiles, which may well fit.
        share_fits = whole <= 0.7 * workers * cacheable
        cache = 0.8 * cacheable if share_fits else min(0.15 * free, cacheable)
        hold, spare = int(max(strips, 0.75 * free - cache)), free - strips - cache
    if not all(leaf.keeps for leaf in lazy):
        cache, spare = 0, free - strips
    directions = (own - long_vectors) // 4
    return Memory(limit, threads, int(cache), hold, int(spare), directions)


def worker_memory_for(limit: float) -> float:
    """The least memory of a worker to which `limits_of` gives this limit."""
    return min((limit + _WORKER_BASELINE) / _WORKER_SHARE, limit / _LEAST_WORKER_SHARE)
