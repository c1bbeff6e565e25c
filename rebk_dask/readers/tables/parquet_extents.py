"""Where in a Parquet file its columns lie, so that only those in use are fetched."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.numeric import Array
from rebk_dask.storage.location import Location

_TAIL = 2**16  # that Arrow reads in its search for the footer
_WASTE = 0.05  # the share of a request that may be bytes of other columns
_PADDING = 2**9  # between two columns there may be a copy of the first one's description


def tail_start(size: int) -> int:
    """A guess at the footer that wastes little, since a second request costs more."""
    return max(0, size - max(_TAIL, min(size // 200, 16 * _TAIL)))


@dataclass(frozen=True, eq=False)
class Extents:
    columns: tuple[str, ...]  # to which each leaf belongs
    spans: Array  # start and stop, for each row group and leaf
    tail: tuple[int, int]  # what Arrow reads to have the footer
    footer: bytes | None  # a small one, to save each worker that request

    @classmethod
    def of(cls, file: Any, groups: range, location: Location, room: int) -> "Extents":
        metadata, leaves = file.metadata, range(file.metadata.num_columns)
        spans = np.empty((len(groups), len(leaves), 2), np.int64)
        for row, group in zip(spans, map(metadata.row_group, groups), strict=True):
            row[:] = [_span(group.column(leaf)) for leaf in leaves] or row
        columns = tuple(path[0] for path in file.reader.column_paths)
        size, length = location.size, metadata.serialized_size + 8
        footer = location.read_bytes(size - length) if length <= room else None
        return cls(columns, spans, (max(0, size - max(_TAIL, length)), size), footer)

    def ranges(self, names: Sequence[str]) -> list[tuple[int, int]]:
        """These columns and, unless it is at hand, the footer, in few requests."""
        wanted = set(names)
        used = self.spans[:, [name in wanted for name in self.columns]].reshape(-1, 2)
        ranges: list[tuple[int, int]] = []
        for start, stop in sorted(used.tolist()):
            if ranges and start - ranges[-1][1] <= max(_PADDING, _WASTE * (stop - start)):
                ranges[-1] = ranges[-1][0], max(stop, ranges[-1][1])
            else:
                ranges.append((start, stop))
        return ranges if self.footer else [self.tail, *ranges]


def _span(chunk: Any) -> tuple[int, int]:
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    return start, start + chunk.total_compressed_size
