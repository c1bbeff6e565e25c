"""Fitting rows to those above them: the same columns in the same order, and b's likewise."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError, require_memory
from rebk_dask.matrix.store.ingest import collect
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.matrix.tiles.columns import Reordered
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, Tile
from rebk_dask.readers.common.context import Found
from rebk_dask.readers.common.regions import REGION_BYTES

Names = tuple[str, ...] | None
Rows = TypeVar("Rows", Found, Stream)


@dataclass(frozen=True)
class Heading:
    """The columns that rows must have. Where either side lacks names, they match by position."""

    whose: str  # for messages
    width: int
    column_names: Names
    target_names: Names

    def fitted(self, opened: Rows, name: str) -> Rows:
        """``name`` is what messages call it."""
        order = self._order(opened.column_names, self.column_names, name, "column")
        targets = self._order(opened.target_names, self.target_names, name, "target")
        width = (opened if isinstance(opened, Stream) else opened.tiles).shape[1]
        if width != self.width:
            raise InputError(
                f"Stacked rows must have the same columns, but {name} has {width} and "
                f"{self.whose} has {self.width}."
            )
        if isinstance(opened, Found):
            tiles = opened.tiles if order is None else Reordered(opened.tiles, order)
            return replace(opened, tiles=tiles, b=_reordered_b(opened.b, targets))

        def feed(sink: Sink, budget: int) -> None:
            opened.feed(sink if order is None else _reordering(sink, order), budget)
            outer.shape, outer.b = opened.shape, _reordered_b(opened.b, targets)

        outer: Stream = replace(opened, feed=feed, parts=None)
        return outer

    def _order(self, own: Names, wanted: Names, name: str, kind: str) -> Array | None:
        """Where each of the wanted stands among its own, unless they are in place."""
        if own is None or wanted is None or tuple(own) == tuple(wanted):
            return None
        lacking, extra = Counter(wanted) - Counter(own), Counter(own) - Counter(wanted)
        faults = [f"lacks {_listed(lacking)}"] * bool(lacking)
        faults += [f"has {_listed(extra)} besides"] * bool(extra)
        if not faults and len(set(own)) < len(own):
            faults = [f"has two named {Counter(own).most_common(1)[0][0]!r}, in another order"]
        if faults:
            raise InputError(
                f"The {kind}s of {name} do not match those of {self.whose}: it "
                f"{' and '.join(faults)}."
            )
        places = {label: k for k, label in enumerate(own)}
        return np.array([places[label] for label in wanted])


def _listed(names: Counter[str]) -> str:
    return ", ".join(map(repr, list(names)[:5])) + ", ..." * (len(names) > 5)


def _reordered_b(b: Any, order: Array | None) -> Any:
    if b is None or order is None:
        return b
    return Vectors(Reordered(b.tiles, order), b.trailing) if isinstance(b, Vectors) else b[:, order]


def _reordering(sink: Sink, order: Array) -> Sink:
    destinations = np.argsort(order)

    def deliver(row: int, column: int, piece: Tile) -> None:
        places = destinations[column : column + piece.shape[1]]
        if sparse.issparse(piece):
            own, shape = piece.tocoo(), (piece.shape[0], len(order))
            sink(row, 0, sparse.coo_array((own.data, (own.row, places[own.col])), shape))
        elif len(places) == len(order):
            sink(row, 0, piece[:, order])
        else:
            for k, place in enumerate(places.tolist()):
                sink(row, place, piece[:, k : k + 1])

    return deliver


def feed_below(stream: Stream, sink: Sink, budget: int, first_row: int, dense: bool) -> None:
    """Deliver it as part of a larger matrix. A sparse one takes dense pieces as they are."""
    if not (dense and stream.sparse):
        stream.feed(lambda row, column, piece: sink(first_row + row, column, piece), budget)
        return
    require_memory(3 * stream.nbytes, 2 * budget, "putting sparse rows among dense ones")
    whole = collect(stream, budget)
    height = max(1, min(REGION_BYTES, budget // 4) // (whole.dtype.itemsize * whole.shape[1]))
    for row in range(0, whole.shape[0], height):
        sink(first_row + row, 0, whole[row : row + height].toarray())
