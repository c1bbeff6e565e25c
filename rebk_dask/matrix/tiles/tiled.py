"""The matrix that the methods see: a source's tiles, weighted, damped and perhaps transposed."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.task_spec import Task
from scipy import sparse

from rebk_dask.matrix.norms import gap_rows, without_rows
from rebk_dask.matrix.partition import Grid, Partition
from rebk_dask.matrix.raw_files import Access, page_cache_bytes
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.long_side import LongSide
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile, adjoint, double

Carry = Callable[[TileSource, list[tuple[int, int]]], Any]

_GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1)


@dataclass(frozen=True, eq=False)
class TiledMatrix:
    """``scale · diag(√weights) · source``, with ``damp · I`` below it or to its right.

    A ``penalty`` takes the place of ``damp · I``, always below. ``damp`` is then its least entry,
    and so still a lower bound on the singular values.
    """

    source: TileSource
    cache: Cache
    scale: float = 1.0
    long: LongSide | None = None
    damp: float = 0.0
    damp_axis: int = 0
    penalty: dict[int, Array] | None = None  # a diagonal, in a piece for each column of tiles
    transposed: bool = False
    variant: int = 0  # tells apart, in the cache, the weights that one solve goes through

    @cached_property
    def grid(self) -> Grid:
        rows, columns = self.source.grid
        if self.penalty is not None or (self.damp and self.damp_axis == 0):
            rows = rows.followed_by(columns)
        elif self.damp:
            columns = columns.followed_by(rows)
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid[0].length, self.grid[1].length

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def matrix_free(self) -> bool:
        """Whether some part has only products, and no entries."""
        return self.source.matrix_free

    @cached_property
    def H(self) -> "TiledMatrix":
        """The conjugate transpose."""
        return replace(self, transposed=not self.transposed)

    @cached_property
    def tile_bytes(self) -> Array:
        """What fetching each tile costs. Those of the damping cost nothing."""
        sizes = self.source.tile_bytes()
        sizes = sizes.T if self.transposed else sizes
        missing = [(0, len(side) - have) for side, have in zip(self.grid, sizes.shape, strict=True)]
        return np.pad(sizes, missing)

    @cached_property
    def nbytes(self) -> int:
        return int(self.tile_bytes.sum())

    @cached_property
    def entries(self) -> float:
        """Those that are stored."""
        source = self.source
        return float(
            np.prod(source.shape, dtype=float) if source.nonzeros is None else source.nonzeros.sum()
        )

    @cached_property
    def waits(self) -> bool:
        """Whether reading means waiting for a disk or a network, so that it pays to overlap it."""
        remote = "://" in (self.source.location or "")
        return remote or (not self.source.in_memory and self._page_cache_share < 1)

    @cached_property
    def _page_cache_share(self) -> float:
        return page_cache_bytes() / max(1, self.nbytes)

    def tile(self, i: int, j: int) -> Tile:
        nbytes = int(self.tile_bytes[i, j])
        if self.transposed:
            i, j = j, i
        tile = self._as_it_lies(i, j)
        if tile is None:
            changed = self.scale != 1 or self.reweighted
            nbytes *= double(self.dtype).itemsize // self.dtype.itemsize if changed else 1
            key = i, j, self.scale, self.reweighted, self.variant
            tile = self.cache.fetch(key, partial(self._load, i, j), nbytes)
        return adjoint(tile) if self.transposed else tile

    def _as_it_lies(self, i: int, j: int) -> Tile | None:
        """A tile that is in memory and needs no change, and so no place in the cache."""
        rows, columns = self.source.grid
        plain = self.source.in_memory and self.scale == 1 and not self.reweighted
        if not plain or i >= len(rows) or j >= len(columns):
            return None
        tile = self.source.tile(i, j, Access())
        return tile if tile.dtype == self.dtype else None

    def _load(self, i: int, j: int, access: Access) -> Tile:
        rows, columns = self.source.grid
        if i >= len(rows):
            return self._damping(columns, i - len(rows), j)
        if j >= len(columns):
            return self._damping(rows, i, j - len(columns))
        # Of a matrix too large for the page cache, a share spread evenly is left to stay there.
        # The rest is read around it, or each pass would evict what the next one needs first.
        if self.waits and (i * len(columns) + j) * _GOLDEN % 1 >= self._page_cache_share:
            access = access._replace(direct=True)
        tile = self.source.tile(i, j, access).astype(self.dtype, copy=False)
        factors = (
            self.beside(i, tile if len(columns) == 1 else None)[0] if self.reweighted else None
        )
        if factors is None:
            return tile if self.scale == 1 else tile.astype(double(self.dtype)) * self.scale
        if self.long is not None and self.long.gaps_in_A:
            tile = without_rows(tile, factors == 0)
        factors = factors if self.scale == 1 else factors * self.scale
        if sparse.issparse(tile):
            return sparse.diags_array(factors, format="csr") @ tile
        return factors[:, None] * tile

    @property
    def reweighted(self) -> bool:
        return self.long is not None and (self.long.weights is not None or self.long.gaps_in_A)

    @cached_property
    def _last_strip(self) -> dict[int, tuple[int, Any]]:
        return {}  # of each thread, since all the tiles of a strip and its b ask for the same

    def beside(self, i: int, whole: Tile | None = None) -> tuple[Array | None, Array | None, int]:
        """`LongSide.read` for the source's strip i, which may be at hand ``whole``."""
        assert self.long is not None
        (rows, columns), thread, gaps = self.source.grid, threading.get_ident(), None
        if self._last_strip.get(thread, (None,))[0] != i:
            if self.long.scans:
                tiles = (self.source.tile(i, j, Access()) for j in range(len(columns)))
                gaps = np.logical_or.reduce(
                    list(map(gap_rows, tiles if whole is None else [whole]))
                )
            self._last_strip[thread] = i, self.long.read(rows.span(i), gaps)
        return self._last_strip[thread][1]

    def _damping(self, side: Partition, i: int, j: int) -> Tile:
        shape = int(side.sizes[i]), int(side.sizes[j])
        if i != j:
            return sparse.csr_array(shape)
        if self.penalty is not None:
            return sparse.diags_array(self.penalty[i], format="csr")
        return sparse.eye_array(shape[0], format="csr") * self.damp

    def stored_tiles(self, rows: Sequence[int], columns: Sequence[int]) -> list[tuple[int, int]]:
        """The source's tiles behind these rows and columns of tiles."""
        if self.transposed:
            rows, columns = columns, rows
        height, width = map(len, self.source.grid)
        return [(i, j) for i in rows if i < height for j in columns if j < width]

    def portable(self, rows: Sequence[int], columns: Sequence[int], carry: Carry) -> Task:
        """A task that gives this matrix in another process, for these rows and columns of tiles.

        ``carry(source, places)`` gives the argument that stands for a source there.
        """
        places = self.stored_tiles(rows, columns)
        if self.long is not None and self.long.scans:
            across = range(len(self.source.grid[1]))
            places = [(i, j) for i in sorted({i for i, _ in places}) for j in across]
        spans = [self.source.grid[0].span(i) for i in sorted({i for i, _ in places})]
        needs = {} if self.long is None else self.long.needs(spans)
        long = self.long and self.long.with_tiles(lambda _: None)
        penalty = self.penalty
        if penalty is not None:
            added = np.subtract(columns if self.transposed else rows, len(self.source.grid[0]))
            penalty = {int(j): penalty[j] for j in added if j >= 0}
        hollow = replace(self, source=None, long=long, penalty=penalty)  # type: ignore[arg-type]
        carried = [carry(self.source, places), *(carry(*need) for need in needs.values())]
        return Task(None, _filled, hollow, list(needs), *carried)

    def fetch_costs(self, blocks: Partition) -> Array:
        """The bytes fetched to read each block of rows."""
        strips, strip_bytes = self.grid[0], self.tile_bytes.sum(axis=1)
        if self.source.in_memory or self.cache.budget >= self.nbytes:
            return blocks.sums(np.repeat(strip_bytes / strips.sizes, strips.sizes))
        pairs = np.unique(blocks.labels() * len(strips) + strips.labels())
        return np.bincount(pairs // len(strips), strip_bytes[pairs % len(strips)], len(blocks))


def _filled(hollow: TiledMatrix, names: list[str], source: TileSource, *tiles: Any) -> TiledMatrix:
    long = hollow.long and hollow.long.with_tiles(dict(zip(names, tiles, strict=True)).get)
    return replace(hollow, source=source, long=long)


class OwnRows:
    """A streamed b, from the start of the strip ``first`` on."""

    def __init__(self, matrix: TiledMatrix, first: int) -> None:
        self._matrix, self._start = matrix, matrix.grid[0].span(first).start

    def __getitem__(self, rows: slice, /) -> Array:
        """Rows within one strip. Those that damping added have no columns, which means zeros."""
        strips = self._matrix.source.grid[0]
        rows = slice(rows.start + self._start, rows.stop + self._start)
        if rows.start >= strips.length:
            return np.empty((rows.stop - rows.start, 0))
        ((i, inside, _),) = strips.locate(rows)
        b = self._matrix.beside(i)[1]
        assert b is not None
        return b[inside]
