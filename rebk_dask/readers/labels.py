"""Comparing the labels of rows that are never all in one place."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array

_BASE, _MODULUS = 0x9E3779B97F4A7C15, 2**64


@dataclass(frozen=True)
class Labels:
    """A digest of a run of labels. Those of partitions add up to that of the whole, however it
    was cut, because the hash is a polynomial in the labels' own."""

    count: int = 0
    hash: int = 0
    integers: bool = True
    #: The first and the last, if they only count rows: each is 0, or one more than the one before.
    counter: tuple[int, int] | None = None

    @classmethod
    def of(cls, index: Any) -> "Labels":
        if not len(index):
            return cls()
        powers = np.cumprod(np.full(len(index), _BASE, np.uint64))
        digest = int((_hashes(index) * powers).sum())
        integers, counter = _values_of(index).dtype.kind in "iu", None
        if integers and not index.hasnans and index.name is None:
            numbers = np.asarray(index, np.int64)
            if ((np.diff(numbers) == 1) | (numbers[1:] == 0)).all():
                counter = int(numbers[0]), int(numbers[-1])
        return cls(len(index), digest, integers, counter)

    def __add__(self, later: "Labels") -> "Labels":
        if not (self.count and later.count):
            return self if self.count else later
        digest = (self.hash + pow(_BASE, self.count, _MODULUS) * later.hash) % _MODULUS
        counter = None
        if self.counter and later.counter and later.counter[0] in (0, self.counter[1] + 1):
            counter = self.counter[0], later.counter[1]
        return Labels(self.count + later.count, digest, self.integers and later.integers, counter)

    @property
    def mere_count(self) -> bool:
        """As of a frame that was given no index. Dask's starts again in each partition."""
        return self.counter is not None and self.counter[0] == 0

    def contradicts(self, other: "Labels") -> bool:
        """Unequal numbers of rows are left to the check of shapes, which says more."""
        if self.count != other.count or self.hash == other.hash:
            return False
        pairs = (self, other), (other, self)
        return not any(a.mere_count and (b.mere_count or not b.integers) for a, b in pairs)


def _values_of(index: Any) -> Any:
    import pandas as pd

    return pd.Index(np.asarray(index)) if isinstance(index, pd.CategoricalIndex) else index


def _hashes(index: Any) -> Array:
    """The same for equal labels, whatever type holds them."""
    import pandas as pd

    index, mix = _values_of(index), pd.util.hash_array
    if index.nlevels > 1:
        levels = (_hashes(index.get_level_values(k)) for k in range(index.nlevels))
        return reduce(lambda before, level: mix(before) + level, levels)
    if index.dtype.kind in "Mm":
        times = (pd.DatetimeIndex if index.dtype.kind == "M" else pd.TimedeltaIndex)(index)
        ticks = times.asi8
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[times.unit]
        return mix(np.where(times.isna(), ticks, ticks * (10**9 // per_second)))
    if index.dtype.kind in "biuf":
        floats = index.to_numpy(np.float64, na_value=np.nan) + 0.0  # without negative zeros
        exact = np.abs(floats) < 2**53
        if index.dtype.kind in "iu" and not exact.all():
            return mix(floats) + np.where(exact, 0, index.fillna(0).to_numpy().astype(np.uint64))
        return mix(floats)
    return mix(np.asarray(index.astype(str), object))


def refuse_other_labels(sides: Mapping[str, Labels]) -> None:
    wholes = list(sides.items())
    for k, (name, labels) in enumerate(wholes):
        for first, others in wholes[:k]:
            if labels.contradicts(others):
                raise InputError(
                    f"The index of {name} differs from that of {first}: their rows have other "
                    "labels, or are in another order. Take both from one frame (a column of A's "
                    f"can be named with target=), or pair the rows by position with {name}.values."
                )
