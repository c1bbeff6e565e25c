"""One lane's tiles of one block, from their reading to the second product of the step."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from itertools import islice
from typing import Any

from dask.sizeof import sizeof

from rebk_dask import host
from rebk_dask.execution.products import Product
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.csr import nbytes_of
from rebk_dask.matrix.tiles.panel import Panel, Piece, readers
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, Index
from rebk_dask.storage.location import reading_ahead

_RUN_BYTES = 2**21  # smaller tiles are multiplied several at a time


@cache
def _idle_reader() -> ThreadPoolExecutor:
    """Reading from the page cache is work for a core, so more threads would not help."""
    return ThreadPoolExecutor(1, "rebk-read")


host.after_fork(_idle_reader.cache_clear)


class BlockReader:
    """It is made a step early, and starts on the ``early`` share of its tiles.

    With ``hold`` both products come from one read.
    """

    def __init__(
        self, B: TiledMatrix, rows: Index, tile_columns: range, hold: bool, early: float = 0.0
    ) -> None:
        self._panel, self._hold = Panel(B, rows, tile_columns, hold=False), hold
        self._place = B, rows, tile_columns
        self._held: list[Piece] | None = None
        self._begun: deque[Future[Piece]] = deque()
        self._downloads = ExitStack()
        if B.weighted.remote:  # downloads have memory of their own
            places = B.stored_tiles(B.grid[0].touched(rows), tile_columns)
            self._downloads.enter_context(reading_ahead(B.weighted.downloads_of(places)))
        if early and not B.source.in_memory:
            reads, pool = list(self._panel.reads()), readers() if B.waits else _idle_reader()
            self._begun.extend(map(pool.submit, reads[: int(early * len(reads))]))

    def __reduce__(self) -> tuple[Any, ...]:
        # Reading the tiles again costs no more than spilling or sending them.
        return BlockReader, (*self._place, self._hold)

    def times(self, v: Array) -> Array:
        """Each tile is multiplied as soon as it is read, while it is still in cache."""
        product, held = Product(self._panel, v), list[Piece]()
        for run in self._runs():
            product.add(run)
            held += run if self._hold else ()
            del run
        self._held = held if self._hold else None
        return product.total()

    def adjoint_times(self, u: Array) -> Array:
        """Lets go of the tiles, since Dask keeps this object until the next block has been read."""
        product = Product(self._panel, u, adjoint=True)
        held, self._held = self._held, None
        for run in self._runs() if held is None else [held[::-1]]:  # the latest may be in cache
            product.add(run)
            del run
        return product.total()

    def _runs(self) -> Iterator[list[Piece]]:
        run, nbytes = list[Piece](), 0
        with self._downloads:
            for piece in self._pieces():
                run.append(piece)
                nbytes += _piece_bytes(piece)
                del piece
                if nbytes >= _RUN_BYTES or not self._hold:
                    raise_if_stopped()
                    yield run
                    run, nbytes = [], 0
        if run:
            yield run

    def _pieces(self) -> Iterator[Piece]:
        begun, self._begun = self._begun, deque()
        waits = self._panel.matrix.waits
        while (
            begun and not waits and begun[-1].cancel()
        ):  # better read here, into this core's cache
            begun.pop()
        reads: Iterator[Callable[[], Piece]] = islice(self._panel.reads(), len(begun), None)
        if self._hold and waits:
            begun.extend(map(readers().submit, reads))
        while begun:
            yield begun.popleft().result()
        for read in reads:
            yield read()

    @property
    def nbytes(self) -> int:
        return sum(map(_piece_bytes, self._held or ()))


def _piece_bytes(piece: Piece) -> int:
    return nbytes_of(piece[2])


@sizeof.register(BlockReader)
def _reader_bytes(reader: BlockReader) -> int:
    return 1000 + reader.nbytes
