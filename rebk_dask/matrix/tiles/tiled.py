"""The matrix that the methods see: a source's tiles, weighted, damped and perhaps transposed."""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task
from scipy import sparse

from rebk_dask.matrix.norms import gap_rows, without_rows
from rebk_dask.matrix.partition import Grid, Partition, count
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.cutting import side_by_side
from rebk_dask.matrix.tiles.linear_maps import LinearMap
from rebk_dask.matrix.tiles.long_side import LongSide
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile, adjoint, double
from rebk_dask.storage.location import reading_ahead
from rebk_dask.storage.raw_files import Access, page_cache_bytes

Carry = Callable[[TileSource, list[tuple[int, int]]], Any]

_GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1)
_SPARSE_SHARE = 0.1  # of the places that a dense part and a sparse one fill, for a sparse whole
_PENALTY_VARIANT = -2


class Noise(NamedTuple):
    """How far an operator's products are from those of one matrix, as a share of its norm."""

    rounding: float = 0.0  # what its dtype explains
    mismatch: float = 0.0  # what it does not


_EXACT = Noise()


@dataclass(frozen=True, eq=False)
class TiledMatrix:
    """``scale · diag(√weights) · source``, with ``damp · I`` below it or to its right.

    A ``penalty`` takes the place of ``damp · I``, always below. ``damp`` is then its least entry,
    and so still a lower bound on the singular values. A penalty that is a matrix lies ``below`` the
    source, and the two are the body that is damped. Its tiles are cut to the source's columns only
    for those who ask for part of its rows' length.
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
    below: "TiledMatrix | None" = None
    noise: Noise = _EXACT

    def of_penalty(self, source: TileSource) -> "TiledMatrix":
        """A matrix to go below this one."""
        return TiledMatrix(source, self.cache, variant=_PENALTY_VARIANT)

    @cached_property
    def parts(self) -> list["TiledMatrix"]:
        """The matrices whose sources make the body."""
        return [self] if self.below is None else [self, self.below]

    @cached_property
    def body(self) -> Grid:
        """The grid before it is damped or transposed."""
        rows, columns = self.source.grid
        return rows if self.below is None else rows.followed_by(self.below.grid[0]), columns

    @cached_property
    def grid(self) -> Grid:
        rows, columns = self.body
        if self.penalty is not None or (self.damp and self.damp_axis == 0):
            rows = rows.followed_by(columns)
        elif self.damp:
            columns = columns.followed_by(rows)
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid[0].length, self.grid[1].length

    @cached_property
    def dtype(self) -> np.dtype:
        """In the source's precision. The tiles of a real part stay real."""
        complex_below = self.below is not None and self.below.dtype.kind == "c"
        return np.result_type(self.source.dtype, *[np.complex64] * complex_below)

    @cached_property
    def sparse(self) -> bool:
        kinds = {part.source.sparse for part in self.parts}
        if self.matrix_free or len(kinds) == 1:
            return kinds == {True}
        return self.entries < _SPARSE_SHARE * self.body[0].length * self.body[1].length

    def sparse_in(self, strips: Sequence[int]) -> bool:
        """Whether these strips are, which may be so of one part and not of the whole."""
        if self.below is None or self.transposed:
            return self.sparse
        own = len(self.source.grid[0])
        if strips[-1] < own:
            return self.source.sparse
        return self.below.sparse if strips[0] >= own else self.sparse

    @property
    def matrix_free(self) -> bool:
        """Whether some part has only products, and no entries."""
        return any(part.source.matrix_free for part in self.parts)

    @cached_property
    def H(self) -> "TiledMatrix":
        """The conjugate transpose."""
        return replace(self, transposed=not self.transposed)

    @cached_property
    def tile_bytes(self) -> Array:
        """What fetching each tile costs. Those of the damping cost nothing."""
        sizes = self.source.tile_bytes()
        if self.below is not None:
            shares = self.body[1].sizes / self.body[1].length
            below = np.outer(self.below.tile_bytes.sum(axis=1), shares)
            sizes = np.vstack([sizes, np.ceil(below).astype(sizes.dtype)])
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
        own = (
            np.prod(source.shape, dtype=float) if source.nonzeros is None else source.nonzeros.sum()
        )
        return float(own) + (0 if self.below is None else self.below.entries)

    @cached_property
    def waits(self) -> bool:
        """Whether reading means waiting for a disk or a network, so that it pays to overlap it."""
        own = self.source.downloads is not None or (
            not self.source.in_memory and self._page_cache_share < 1
        )
        return own or (self.below is not None and self.below.waits)

    @cached_property
    def _page_cache_share(self) -> float:
        return page_cache_bytes() / max(1, self.nbytes)

    def tile(self, i: int, j: int) -> Tile:
        nbytes = int(self.tile_bytes[i, j])
        if self.transposed:
            i, j = j, i
        lower = self._strip_below(i) if j < len(self.body[1]) else None
        tile = self._as_it_lies(i, j) if lower is None else self._cut_from_below(lower, j, nbytes)
        if tile is None:
            changed = self.scale != 1 or self.reweighted
            nbytes *= double(self.dtype).itemsize // self.dtype.itemsize if changed else 1
            tile = self.cache.fetch(self._key(i, j), partial(self._load, i, j), nbytes)
        return adjoint(tile) if self.transposed else tile

    def _key(self, i: int, j: int) -> Hashable:
        return i, j, self.scale, self.reweighted, self.variant

    @cached_property
    def remote(self) -> bool:
        beside = () if self.long is None else self.long.needs([]).values()
        return any(source.downloads for source in (self.source, *(tiles for tiles, _ in beside)))

    def reading_ahead(self, strips: Sequence[int]) -> AbstractContextManager[None]:
        """For one who is about to read these strips, in this order."""
        parts, across = [], range(len(self.grid[1]))
        for strip in strips:
            places = self.stored_tiles([strip], across)
            for place in places:
                if not self.cache.holds(self._key(*place)):
                    parts += self.source.remote_parts(*place)
            if self.long is not None and places and not self.transposed:
                for source, needed in self.long.needs([self.source.grid[0].span(strip)]).values():
                    parts += (part for place in needed for part in source.remote_parts(*place))
        return reading_ahead(parts)

    def tiles_across(self, i: int, columns: range) -> list[tuple[slice, Callable[[], Tile]]]:
        """The columns of each tile in these columns of strip i, and how to get it."""
        below, width, own = self.below, len(self.body[1]), []
        lower = None if self.transposed else self._strip_below(i)
        if below and lower is not None and columns.start == 0 and columns.stop >= width:
            own, columns = below.tiles_across(lower, range(len(below.grid[1]))), columns[width:]
        return own + [(self.grid[1].span(j), partial(self.tile, i, j)) for j in columns]

    def diagonal_in(self, i: int) -> tuple[slice, Array | float]:
        """The columns and entries of strip i, which damping added."""
        j = i - len(self.body[self.transposed])
        entries = self.damp if self.penalty is None else self.penalty[j][:, None]
        return self.grid[1].span(j), entries

    def _strip_below(self, i: int) -> int | None:
        own = len(self.source.grid[0])
        return i - own if own <= i < len(self.body[0]) else None

    def _cut_from_below(self, i: int, j: int, nbytes: int) -> Tile:
        below = self.below
        assert below is not None
        located = list(below.grid[1].locate(self.body[1].span(j)))

        def cut(access: Access | None = None) -> Tile:
            return side_by_side([(below.tile(i, k), inside) for k, inside, _ in located])

        (first, inside, _), *others = located
        whole = count(inside) == below.grid[1].sizes[first]
        if not others and (whole or not below.sparse):
            return cut()
        return self.cache.fetch(("cut", i, j, self.scale), cut, nbytes)

    def _as_it_lies(self, i: int, j: int) -> Tile | None:
        """A tile that is in memory and needs no change, and so no place in the cache."""
        rows, columns = self.source.grid
        plain = self.source.in_memory and self.scale == 1 and not self.reweighted
        if not plain or i >= len(rows) or j >= len(columns):
            return None
        tile = self.source.tile(i, j, Access())
        return tile if tile.dtype == self.source.dtype or self.source.matrix_free else None

    def _load(self, i: int, j: int, access: Access) -> Tile:
        rows, columns = self.body
        if i >= len(rows):
            return self._damping(columns, i - len(rows), j)
        if j >= len(columns):
            return self._damping(rows, i, j - len(columns))
        # Of a matrix too large for the page cache, a share spread evenly is left to stay there.
        # The rest is read around it, or each pass would evict what the next one needs first.
        if self.waits and (i * len(columns) + j) * _GOLDEN % 1 >= self._page_cache_share:
            access = access._replace(direct=True)
        tile = self.source.tile(i, j, access)
        tile = tile if self.source.matrix_free else tile.astype(self.source.dtype, copy=False)
        factors = (
            self.beside(i, tile if len(columns) == 1 else None)[0] if self.reweighted else None
        )
        if isinstance(tile, LinearMap):
            return replace(tile, factors=self.scale * (1 if factors is None else factors[:, None]))
        if factors is None:
            return tile if self.scale == 1 else tile.astype(double(tile.dtype)) * self.scale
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
        rows, columns = (columns, rows) if self.transposed else (rows, columns)
        penalty = self.penalty
        if penalty is not None:
            added = np.subtract(rows, len(self.body[0]))
            penalty = {int(j): penalty[j] for j in added if j >= 0}
        below = self.below and self._portable_below(self.below, rows, columns, carry)
        hollow = replace(self, source=None, long=long, penalty=penalty, below=None)  # type: ignore[arg-type]
        carried = [carry(self.source, places), *(carry(*need) for need in needs.values())]
        return Task(None, _filled, hollow, below, list(needs), *carried)

    def _portable_below(
        self, below: "TiledMatrix", rows: Sequence[int], columns: Sequence[int], carry: Carry
    ) -> Task:
        own = self.body[1]
        strips = [i for i in map(self._strip_below, rows) if i is not None]
        across = {k for j in columns if j < len(own) for k in below.grid[1].touched(own.span(j))}
        return below.portable(strips, sorted(across), carry)

    def fetch_costs(self, blocks: Partition) -> Array:
        """The bytes fetched to read each block of rows."""
        strips, strip_bytes = self.grid[0], self.tile_bytes.sum(axis=1)
        if self.source.in_memory or self.cache.budget >= self.nbytes:
            return blocks.sums(np.repeat(strip_bytes / strips.sizes, strips.sizes))
        pairs = np.unique(blocks.labels() * len(strips) + strips.labels())
        return np.bincount(pairs // len(strips), strip_bytes[pairs % len(strips)], len(blocks))


def _filled(
    hollow: TiledMatrix,
    below: TiledMatrix | None,
    names: list[str],
    source: TileSource,
    *tiles: Any,
) -> TiledMatrix:
    long = hollow.long and hollow.long.with_tiles(dict(zip(names, tiles, strict=True)).get)
    return replace(hollow, source=source, long=long, below=below)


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
