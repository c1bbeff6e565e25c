"""Whether an input is a tall, thin table that can be solved as it is read."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import _columns
from rebk_dask.matrix.store.layout import checksum
from rebk_dask.matrix.stream import Stream
from rebk_dask.matrix.tiles.sources import ArrayTiles
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.arrow_values import all_finite
from rebk_dask.readers.tables.parts import TablePart
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.tables.saving import header_of
from rebk_dask.solving.tables.tasks import Piece, Unsuited

LEAST_BYTES = 2**20
QUICKLY_STAGED = 2**25  # bytes, where they fit in memory and there is no cluster
COMPILED_BYTES = 2**28  # from which loading the compiled kernels pays
_MOST_COMPILED = 64  # columns, beyond which BLAS is quicker
_MOST_COLUMNS = 500
_TALL = 8  # rows for each column
_TRIANGLES = 40  # in memory at once


@dataclass(frozen=True)
class Table:
    stream: Stream
    trailing: tuple[int, ...]
    weighted: bool
    beside: tuple[Array, ...]  # b and the weights, where they are no columns of it
    x0: Array
    reference: Array | None
    bounds: Bounds | None = None

    @classmethod
    def of(cls, opening: Opening, bounds: Bounds | None = None) -> "Table":
        """Raises `Unsuited`, also for bad input, which the usual path knows how to name."""
        stream, options = opening.opened, opening.options
        if not isinstance(stream, Stream) or stream.parts is None or not _plain(options):
            raise Unsuited
        (m, n), named = stream.shape, options.selection.weights is not None
        k = stream.parts.targets - named
        b, weights = (_array(vector, opening) for vector in (opening.b, options.weights))
        if (b is None) == (not k) or (named and (b is not None or weights is not None)):
            raise Unsuited
        if weights is not None and (weights.shape not in ((m,), (m, 1)) or (weights < 0).any()):
            raise Unsuited
        trailing = b.shape[1:] if b is not None else (k,) * (k > 1)
        width, limit = n + prod(trailing), opening.limits.each
        if width > _MOST_COLUMNS or m < _TALL * width or not _pays(stream, opening):
            raise Unsuited
        if _TRIANGLES * 8 * width**2 > limit:
            raise Unsuited
        short = [getattr(options, name) for name in ("x0", "reference")]
        if any(hasattr(v, "__dask_graph__") and v.__dask_graph__() is not None for v in short):
            raise Unsuited
        x0, reference = (
            _columns(v, name, n, trailing)
            for v, name in zip(short, ("x0", "reference"), strict=True)
        )
        if any(v is not None and v.dtype.kind == "c" for v in (x0, reference)):
            raise Unsuited
        beside = tuple(vector.reshape(m, -1) for vector in (b, weights) if vector is not None)
        x0 = np.zeros((n, prod(trailing))) if x0 is None else x0
        return cls(stream, trailing, named or weights is not None, beside, x0, reference, bounds)

    @property
    def compiled(self) -> bool:
        thin = sum(self.x0.shape) <= _MOST_COMPILED
        return thin and self.stream.nbytes >= COMPILED_BYTES and not (self.weighted or self.beside)

    def pieces(self, cut: bool) -> list[Piece]:
        parts: list[TablePart] = self.stream.parts.cut(cut)
        ends = np.cumsum([0, *(part.rows or 0 for part in parts)])
        return [
            Piece(part, tuple(vector[ends[k] : ends[k + 1]] for vector in self.beside))
            for k, part in enumerate(parts)
        ]

    def identity(self, options: Options) -> dict[str, Any]:
        """With the files, all that makes the problem."""

        def digest(*arrays: Array) -> str:
            return f"{checksum(*(np.ascontiguousarray(a).view(np.uint8) for a in arrays)):016x}"

        selection = options.selection
        return {
            "choice of columns": [
                str(names)
                for names in (self.stream.column_names, self.stream.target_names, selection.weights)
            ],
            "way of reading": [
                str(getattr(selection, name))
                for name in ("header", "skip_rows", "delimiter", "decimal", "thousands", "missing")
            ],
            "b": [str(selection.target), digest(*self.beside)],
            "x0": digest(self.x0),
            "damp": options.damp,
            "rcond": options.rcond,
            "bounds": self.bounds and self.bounds.digest(len(self.x0)),
        }


def _plain(options: Options) -> bool:
    """Whether the solve is left to choose its own way, with room for two reads."""
    given = options.block_size, options.partition, options.atol, options.penalty
    kept = None if options.reuse is None else options.reuse._keepsake
    return (
        options.method == "auto"
        and all(value is None for value in given)
        and options.max_iter != 0
        and (options.max_passes or 3) >= 3
        and (
            options.reuse is None or (kept is not None and kept.streamed and kept.sums is not None)
        )
    )


def _pays(stream: Stream, opening: Opening) -> bool:
    if (header := header_of(opening.options.checkpoint)) is not None:
        return "table" in header
    fits = 2 * stream.nbytes * stream.doubt <= opening.limits.each
    return stream.nbytes >= (QUICKLY_STAGED if fits and opening.client is None else LEAST_BYTES)


def _array(vector: Any, opening: Opening) -> Array | None:
    """A vector that can be cut as the table is, before that is read."""
    stream: Any = opening.opened
    if vector is None:
        return None
    if isinstance(vector, Vectors) and isinstance(vector.tiles, ArrayTiles):
        vector = vector.whole()
    if type(vector) is not np.ndarray or vector.dtype.kind not in "biuf" or stream.estimated:
        raise Unsuited
    if vector.shape[:1] != stream.shape[:1] or not vector.size or vector.itemsize > 8:
        raise Unsuited
    if not opening.options.selection.drops and not all_finite(vector):
        raise Unsuited
    return vector
