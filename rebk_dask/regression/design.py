"""The design: which column is which, and its blocks for a piece of the rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rebk_dask.numeric import Array, Tile
from rebk_dask.regression.rows import Piece, Rows


@dataclass(frozen=True, eq=False)
class Term:
    """The intercept, a column of numbers, or the indicators of a category."""

    column: int | None  # in the table
    first: int  # in the design
    places: Array | None = None  # of each code among the indicators; −1 for the reference


@dataclass(frozen=True, eq=False)
class Design:
    """Its last column is the target. Where the model has a constant, numbers are taken from a
    typical value, their ``shift``, so that years and clocks lose no digits."""

    terms: list[Term]
    shifts: Array
    weights: int | None
    absorbed: dict[int, int]  # by column, where its levels start
    effects: int  # all their levels

    @classmethod
    def of(cls, rows: Rows, intercept: bool) -> tuple["Design", list[str]]:
        """And the names of its regressors."""
        roles, terms, names, shifts = rows.roles, list[Term](), list[str](), list[float]()
        shifted = constant = intercept or bool(roles.absorb)
        if intercept and not roles.absorb:
            terms, names, shifts = [Term(None, 0)], ["intercept"], [0.0]
        for k in (*roles.columns, roles.target):
            if k not in rows.categorical:
                terms.append(Term(k, len(names)))
                names.append(roles.names[k])
                sample = np.sort(rows.pieces[0].number(k)[:1001])
                shifts.append(sample[len(sample) // 2] * shifted)
                continue
            order, labels = rows.levels[k].order(), rows.levels[k].labels()
            terms.append(Term(k, len(names), np.argsort(order) - constant))
            names += [f"{roles.names[k]}[{labels[code]}]" for code in order[int(constant) :]]
            shifts += [0.0] * (len(names) - len(shifts))
            constant = True  # a full set of indicators is one
        starts = np.cumsum([0, *(len(rows.levels[k]) for k in roles.absorb)]).tolist()
        absorbed = dict(zip(roles.absorb, starts, strict=False))
        return cls(terms, np.array(shifts), roles.weights, absorbed, starts[-1]), names[:-1]

    @property
    def width(self) -> int:
        return len(self.shifts)

    @property
    def sparse(self) -> bool:
        return any(term.places is not None for term in self.terms)

    @property
    def has_intercept(self) -> bool:
        return self.terms[0].column is None

    def block(self, piece: Piece) -> Tile:
        """CSR if there are indicators."""
        values = np.ones((len(piece), len(self.terms)), order="C" if self.sparse else "F")
        for j, term in enumerate(self.terms):
            if term.column is not None and term.places is None:
                np.subtract(piece.number(term.column), self.shifts[term.first], out=values[:, j])
        if not self.sparse:
            return values
        columns = np.empty(values.shape, np.int32)
        for j, term in enumerate(self.terms):
            columns[:, j] = term.first
            if term.column is not None and term.places is not None:
                places = term.places[piece.code(term.column)]
                columns[:, j], values[:, j] = term.first + places.clip(0), places >= 0
        block = _rows_of(values, columns, self.width)
        block.eliminate_zeros()
        return block

    def dense_block(self, piece: Piece) -> Array:
        block = self.block(piece)
        return block.toarray() if self.sparse else block

    def indicators(self, piece: Piece) -> Tile:
        """Of the absorbed effects."""
        columns = np.empty((len(piece), len(self.absorbed)), np.int32)
        for j, (k, start) in enumerate(self.absorbed.items()):
            np.add(piece.code(k), start, out=columns[:, j])
        return _rows_of(np.ones(columns.shape), columns, self.effects)

    def weights_of(self, piece: Piece) -> Array | None:
        return None if self.weights is None else piece.number(self.weights)


def _rows_of(values: Array, columns: Array, width: int) -> Tile:
    height, count = values.shape
    starts = np.arange(0, (height + 1) * count, count, dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (height, width))
