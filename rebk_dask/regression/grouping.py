"""Rows that share a key: which they are, and their sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.numeric import Array, Tile, sparse_view

_SPARSEST = 8  # keys that fill this share of their range are marked in a table, and not sorted


def is_compact(low: int, high: int, count: int) -> bool:
    return high - low < _SPARSEST * count + 1024


def distinct(keys: Array) -> tuple[Array, Array]:
    """The distinct integers in order, and which of them each key is."""
    if not len(keys):
        return keys, np.empty(0, np.int32)
    low, high = int(keys.min()), int(keys.max())
    if not is_compact(low, high, len(keys)):
        found, places = np.unique(keys, return_inverse=True)
        return found, places.astype(np.int32)
    offsets, met = np.subtract(keys, low, dtype=np.int64), np.zeros(high - low + 1, bool)
    met[offsets] = True
    found, table = np.flatnonzero(met), np.empty(len(met), np.int32)
    table[found] = np.arange(len(found), dtype=np.int32)
    return found + low, table.take(offsets)


def joint_keys(codes: Sequence[Array], counts: Sequence[int]) -> Array:
    """One number for each combination. The product of the counts must be below 2⁶³."""
    keys = codes[0].astype(np.int64)
    for own, count in zip(codes[1:], counts[1:], strict=True):
        keys *= count
        keys += own
    return keys


def changes(*codes: Array) -> Array:
    """Whether each row differs from the one above."""
    differs = np.ones(len(codes[0]), bool)
    differs[1:] = np.logical_or.reduce([own[1:] != own[:-1] for own in codes])
    return differs


def summed(groups: Array, count: int, values: Tile, weights: Array | None = None) -> Tile:
    """The sum of the rows in each group."""
    if not sparse.issparse(values) and values.flags.f_contiguous:
        columns = values.T if weights is None else (column * weights for column in values.T)
        groups = groups.astype(np.intp, copy=False)
        return np.array([np.bincount(groups, column, count) for column in columns]).T
    factors = np.ones(len(groups)) if weights is None else weights
    starts = np.arange(len(groups) + 1, dtype=groups.dtype)
    adder = sparse_view(sparse.csc_array, factors, groups, starts, (count, len(groups)))
    return adder.tocsr() @ values if sparse.issparse(values) else adder @ values


class TableOfSums:
    """With a row for every key below ``count``."""

    def __init__(self, count: int, width: int) -> None:
        self.sums = np.zeros((count, width), order="F")

    def add(self, keys: Array, values: Tile) -> None:
        keys = keys.astype(np.intp, copy=False)
        if sparse.issparse(values):
            places = keys.repeat(np.diff(values.indptr)) + np.intp(len(self.sums)) * values.indices
            np.add.at(self.sums.reshape(-1, order="F"), places, values.data)
        else:
            for sums, column in zip(self.sums.T, values.T, strict=True):
                np.add.at(sums, keys, column)

    def merged(self, other: "TableOfSums") -> "TableOfSums":
        self.sums = np.add(self.sums, other.sums, self.sums if self.sums.flags.writeable else None)
        return self

    def total(self) -> Tile:
        return self.sums


class ListOfSums:
    """For keys of which few occur. It keeps the rows, and takes three times their memory to sum."""

    def __init__(self) -> None:
        self.keys, self.values = list[Array](), list[Tile]()

    def add(self, keys: Array, values: Tile) -> None:
        self.keys.append(keys)
        self.values.append(values)

    def merged(self, other: "ListOfSums") -> "ListOfSums":
        self.keys, self.values = self.keys + other.keys, self.values + other.values
        return self

    def total(self) -> Tile:
        keys, groups = distinct(np.concatenate(self.keys))
        self.values = [stacked(self.values)]
        return summed(groups, len(keys), self.values[0])


def stacked(blocks: list[Any]) -> Tile:
    if len(blocks) == 1:
        return blocks[0]
    return sparse.vstack(blocks, "csr") if sparse.issparse(blocks[0]) else np.concatenate(blocks)
