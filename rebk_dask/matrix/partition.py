"""Partitions of the rows or columns into blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array, Index
from rebk_dask.result.archive import saved


@saved("partition")
@dataclass(frozen=True, eq=False)
class Partition:
    """Block i holds ``order[bounds[i]:bounds[i + 1]]``; without an order, that range itself."""

    bounds: Array
    order: Array | None = None

    @classmethod
    def regular(cls, length: int, size: int) -> "Partition":
        return cls(np.append(np.arange(0, length, size), length))

    @classmethod
    def of_sizes(cls, sizes: Sequence[int] | Array) -> "Partition":
        """Consecutive blocks; empty ones are dropped."""
        return cls(np.unique(np.append(0, np.cumsum(sizes))).astype(np.int64))

    @classmethod
    def of_sets(cls, sets: Any, length: int, what: str) -> "Partition":
        """A user's index sets, checked to hold each index exactly once."""
        try:
            blocks = [np.array(list(indices)) for indices in sets]
        except (TypeError, ValueError):
            raise InputError(f"partition: the {what} sets must be lists of indices.") from None
        for number, block in enumerate(blocks):
            if block.size == 0:
                raise InputError(f"partition: {what} set {number} is empty.")
            if block.ndim != 1 or block.dtype.kind not in "iu":
                raise InputError(f"partition: {what} set {number} must hold integers.")
            outside = block[(block < 0) | (block >= length)]
            if outside.size:
                raise InputError(
                    f"partition: {what} {outside[0]} is out of range; A has {length} {what}s."
                )
        order = np.concatenate([np.empty(0, np.int64), *(b.astype(np.int64) for b in blocks)])
        counts = np.bincount(order, minlength=length)
        if (counts != 1).any():
            index = int(np.argmax(counts != 1))
            fault = "is in no set" if counts[index] == 0 else "appears more than once"
            raise InputError(f"partition: {what} {index} {fault}.")
        bounds = cls.of_sizes([block.size for block in blocks]).bounds
        return cls(bounds, None if np.array_equal(order, np.arange(length)) else order)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, block: int) -> Index:
        return self.span(block) if self.order is None else self.order[self.span(block)]

    def span(self, first: int, stop: int | None = None) -> slice:
        """The positions that one block, or the blocks ``first:stop``, take up."""
        return slice(int(self.bounds[first]), int(self.bounds[first + 1 if stop is None else stop]))

    @property
    def length(self) -> int:
        return int(self.bounds[-1])

    @property
    def sizes(self) -> Array:
        return np.diff(self.bounds)

    @property
    def largest(self) -> int:
        return int(self.sizes.max())

    def indices(self) -> Array:
        return np.arange(self.length) if self.order is None else self.order

    def labels(self) -> Array:
        """The block of each index."""
        labels = np.empty(self.length, np.int64)
        labels[self.indices()] = np.repeat(np.arange(len(self)), self.sizes)
        return labels

    def sums(self, values: Array) -> Array:
        """The sum of ``values`` over each block."""
        return np.add.reduceat(values[self.indices()], self.bounds[:-1])

    def followed_by(self, other: "Partition") -> "Partition":
        """This partition, then ``other`` over the indices after it."""
        bounds = np.append(self.bounds, other.bounds[1:] + self.length)
        if self.order is None and other.order is None:
            return Partition(bounds)
        return Partition(bounds, np.append(self.indices(), other.indices() + self.length))

    def touched(self, index: Index) -> Sequence[int]:
        """The blocks of this consecutive partition that ``index`` reaches into."""
        if isinstance(index, slice):
            first, last = self.bounds.searchsorted((index.start, index.stop - 1), "right") - 1
            return range(first, last + 1)
        return np.unique(self.bounds.searchsorted(index, "right") - 1).tolist()

    def locate(self, index: Index) -> Iterator[tuple[int, Index, Index]]:
        """For each block touched: its number, the positions in it, and those in ``index``."""
        for block in self.touched(index):
            span = self.span(block)
            if isinstance(index, slice):
                start, stop = max(span.start, index.start), min(span.stop, index.stop)
                inside = slice(start - span.start, stop - span.start)
                yield block, inside, slice(start - index.start, stop - index.start)
            else:
                positions = np.flatnonzero((index >= span.start) & (index < span.stop))
                yield block, index[positions] - span.start, positions


Grid = tuple[Partition, Partition]


def regular_grid(shape: tuple[int, int], sizes: Sequence[int]) -> Grid:
    return Partition.regular(shape[0], sizes[0]), Partition.regular(shape[1], sizes[1])


def count(index: Index) -> int:
    return index.stop - index.start if isinstance(index, slice) else len(index)
