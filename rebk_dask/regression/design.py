"""The design: which column is which, and its block for a piece of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import prod
from operator import iadd
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from scipy import sparse

from rebk_dask.numeric import Array, Tile
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.pieces import Piece

_BLOCK_BYTES, _LEAST_ROWS = 2**21, 64  # of a block that is worked on at a time


@dataclass(frozen=True, eq=False)
class Columns:
    """A product of numbers, times the indicators of some categories if there are any."""

    numbers: tuple[Expression, ...] = ()
    #: With each code's place among its indicators, or −1 for the reference.
    categories: tuple[tuple[Expression, Array], ...] = ()
    #: Where the model has a constant, numbers are taken from a typical value, so that years and
    #: clocks lose no digits. A matrix has one for each column.
    shift: float | Array = 0.0

    @cached_property
    def width(self) -> int:
        return prod(int(places.max()) + 1 for _, places in self.categories) * np.size(self.shift)

    def values(self, piece: Piece) -> Array | float:
        product = reduce(np.multiply, map(piece.number, self.numbers)) if self.numbers else 1.0
        return product - self.shift if np.any(self.shift) else product

    def entries(self, piece: Piece) -> tuple[Array | int, Array | float]:
        """The column of each row's one entry, and its value."""
        if not self.categories:
            return 0, self.values(piece)
        column, stride, present = np.zeros(piece.height, np.int32), 1, np.ones(piece.height, bool)
        for variable, places in self.categories:
            own = places.take(piece.code(variable))
            column += stride * own
            present &= own >= 0
            stride *= int(places.max()) + 1
        return column * present, self.values(piece) * present


@dataclass(frozen=True, eq=False)
class Design:
    terms: Sequence[Columns]
    weights: Expression | None = None
    sparse: bool = False
    #: The absorbed variables, each with the effects of its levels on every column.
    effects: Mapping[Expression, Array] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An array may arrive misaligned, and NumPy would then copy all of it for each look-up.
        effects = {it: np.require(own, None, ["C", "A"]) for it, own in state["effects"].items()}
        vars(self).update(state, effects=effects)

    def less(self, effects: Mapping[Expression, Array]) -> "Design":
        more = {
            it: own + self.effects[it] if it in self.effects else own for it, own in effects.items()
        }
        return replace(self, effects={**self.effects, **more})

    @cached_property
    def starts(self) -> list[int]:
        return np.cumsum([0, *(term.width for term in self.terms)]).tolist()

    @property
    def width(self) -> int:
        return self.starts[-1]

    @property
    def shifts(self) -> Array:
        each = (np.broadcast_to(term.shift, term.width) for term in self.terms)
        return np.concatenate([np.empty(0), *each])

    @property
    def row_bytes(self) -> int:
        is_sparse = self.sparse and not self.effects
        return 12 * sum(np.size(it.shift) for it in self.terms) if is_sparse else 8 * self.width

    def height(self, copies: int = 1) -> int:
        """Of a block that stays in the cache, unless that has fewer rows than a triangle."""
        return max(_LEAST_ROWS, self.width, _BLOCK_BYTES // (copies * max(8, self.row_bytes)))

    def block(self, piece: Piece) -> Tile:
        """Less the absorbed effects. It is the caller's to change."""
        block = self._sparse(piece) if self.sparse and not self.effects else self._dense(piece)
        if self.effects:
            each = (own.take(piece.code(it), 0, mode="clip") for it, own in self.effects.items())
            np.subtract(block.T, reduce(iadd, each).T, out=block.T)
        return block

    def weighted(self, piece: Piece) -> Tile:
        """Times the roots of the weights."""
        block = self.block(piece)
        return block if self.weights is None else scaled(block, np.sqrt(piece.number(self.weights)))

    def _dense(self, piece: Piece) -> Array:
        block = np.empty((piece.height, self.width), order="F")
        for term, start in zip(self.terms, self.starts, strict=False):
            own = block[:, start : start + term.width]
            if term.categories:
                own[:], (columns, values) = 0, term.entries(piece)
                own[np.arange(piece.height), columns] = values
            elif np.ndim(term.shift):
                matrix: Tile = term.values(piece)
                own[:] = matrix.toarray() if sparse.issparse(matrix) else matrix
            else:
                own[:, 0] = term.values(piece)
        return block

    def _sparse(self, piece: Piece) -> Tile:
        shape = piece.height, len(self.terms)
        values, columns, matrices = np.zeros(shape), np.zeros(shape, np.int32), []
        for j, (term, start) in enumerate(zip(self.terms, self.starts, strict=False)):
            if np.ndim(term.shift):
                own = sparse.csr_array(term.values(piece), dtype=float)
                moved = own.data, own.indices + start, own.indptr
                matrices.append(sparse.csr_array(moved, (piece.height, self.width)))
            else:
                column, values[:, j] = term.entries(piece)
                columns[:, j] = start + column
        block = rows_of(values, columns, self.width)
        block.eliminate_zeros()
        return sum(matrices, block)


def rows_of(values: Array, columns: Array, width: int) -> Tile:
    """A sparse matrix with as many entries in each row."""
    height, count = values.shape
    starts = np.arange(0, (height + 1) * count, count, dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (height, width))


def scaled(block: Tile, factors: Array) -> Tile:
    """Each row times its factor, in place."""
    if sparse.issparse(block):
        block.data *= np.repeat(factors, np.diff(block.indptr))
    else:
        block *= factors[:, None]
    return block


@sizeof.register(Design)
def _design_bytes(design: Design) -> int:
    return 1000 + sum(effects.nbytes for effects in design.effects.values())
