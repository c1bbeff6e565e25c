"""A source with its columns chosen, reordered or scaled, or with one more."""

from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.matrix.csr import canonical
from rebk_dask.matrix.narrow import ScaledTile
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.partition import Partition, count
from rebk_dask.matrix.tiles.composite import Composite, Place
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile
from rebk_dask.storage.raw_files import Access


class _Derived(Composite):
    def __init__(self, inner: TileSource, columns: Partition, nonzeros: Array | None) -> None:
        super().__init__([inner], (inner.grid[0], columns), inner.stored, nonzeros)
        self.dtype = inner.dtype
        self.location, self.drops, self.has_gaps = inner.location, inner.drops, inner.has_gaps

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The lazy z of a result that was pickled by version 0.2 has ``inner``."""
        vars(self).update(state, members=[state["inner"]] if "inner" in state else state["members"])
        vars(self).pop("inner", None)

    @property
    def inner(self) -> TileSource:
        return self.members[0]

    def reads(self, i: int, j: int) -> tuple[int, list[Place]]:
        return 0, [(i, j)]


class SomeColumns(_Derived):
    """A range of a dense source's."""

    def __init__(self, inner: TileSource, columns: slice) -> None:
        located = list(inner.grid[1].locate(columns))
        self._parts = [(j, inside) for j, inside, _ in located]
        sizes = [count(inside) for _, inside in self._parts]
        super().__init__(inner, Partition.of_sizes(sizes), None)

    def reads(self, i: int, j: int) -> tuple[int, list[Place]]:
        return 0, [(i, self._parts[j][0])]

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self.inner.tile(i, self._parts[j][0], access)[:, self._parts[j][1]]


class Reordered(_Derived):
    """Column k is the source's column ``order[k]``. Each tile is a whole strip."""

    def __init__(self, inner: TileSource, order: Array) -> None:
        nonzeros = None if inner.nonzeros is None else inner.nonzeros.sum(axis=1, keepdims=True)
        super().__init__(inner, Partition.of_sizes([len(order)]), nonzeros)
        self._order, self._across = order, range(len(inner.grid[1]))

    def reads(self, i: int, j: int) -> tuple[int, list[Place]]:
        return 0, [(i, k) for k in self._across]

    def norms(self) -> Norms | None:
        own = self.inner.norms()
        return own and Norms(own.rows, own.columns[self._order])

    def tile(self, i: int, j: int, access: Access) -> Tile:
        tiles = [self.inner.tile(i, k, access._replace(keep=False)) for k in self._across]
        if self.sparse:
            return canonical(sparse.hstack(tiles, format="csr")[:, self._order])
        return np.hstack(tiles).take(self._order, axis=1)


class InDoubles(_Derived):
    """A narrow source whose values count as exact."""

    def __init__(self, inner: TileSource) -> None:
        super().__init__(inner, inner.grid[1], inner.nonzeros)
        self.dtype, self.in_memory = np.dtype(np.float64), inner.in_memory

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self.inner.tile(i, j, access)


class Rescaled(_Derived):
    """With each column of a real source times its factor."""

    def __init__(self, inner: TileSource, factors: Array) -> None:
        super().__init__(inner, inner.grid[1], inner.nonzeros)
        self._factors, self.in_memory = factors, inner.in_memory and not inner.sparse

    def tile(self, i: int, j: int, access: Access) -> Tile:
        tile, factors = self.inner.tile(i, j, access), self._factors[self.grid[1].span(j)]
        if sparse.issparse(tile):
            return sparse.csr_array(tile @ sparse.diags_array(factors))
        return ScaledTile.of(tile, columns=factors)


class ConstantLast(_Derived):
    """With a last column of one value. Dense tiles stay as they are, beside tiles of its own."""

    def __init__(self, inner: TileSource, value: float) -> None:
        sizes, nonzeros = [*inner.grid[1].sizes, 1], None
        if inner.nonzeros is not None:
            sizes[-2:], nonzeros = [sizes[-2] + 1], inner.nonzeros.copy()
            nonzeros[:, -1] += inner.grid[0].sizes
        super().__init__(inner, Partition.of_sizes(sizes), nonzeros)
        self._value, self.in_memory = value, inner.in_memory and not inner.sparse

    def reads(self, i: int, j: int) -> tuple[int, list[Place]]:
        return 0, [(i, j)] * (self.sparse or j < len(self.grid[1]) - 1)

    def tile(self, i: int, j: int, access: Access) -> Tile:
        if j < len(self.grid[1]) - 1:
            return self.inner.tile(i, j, access)
        column = np.full((count(self.grid[0].span(i)), 1), self._value, self.dtype)
        if not self.sparse:
            return column
        tile = sparse.csr_array(self.inner.tile(i, j, access._replace(keep=False)))
        return sparse.hstack([tile, sparse.csr_array(column)], format="csr")


class OnesFirst(_Derived):
    """With a first column of ones."""

    def __init__(self, inner: TileSource) -> None:
        sizes, nonzeros = inner.grid[1].sizes, None
        if inner.nonzeros is not None:
            nonzeros = inner.nonzeros.copy()
            nonzeros[:, 0] += inner.grid[0].sizes
        super().__init__(inner, Partition.of_sizes([sizes[0] + 1, *sizes[1:]]), nonzeros)

    def tile(self, i: int, j: int, access: Access) -> Tile:
        if j:
            return self.inner.tile(i, j, access)
        return with_ones(self.inner.tile(i, 0, access._replace(keep=False)))


def with_ones(tile: Tile) -> Tile:
    ones = np.ones((tile.shape[0], 1), tile.dtype)
    if sparse.issparse(tile):
        return canonical(sparse.hstack([sparse.csr_array(ones), tile]))
    return np.hstack([ones, tile])
