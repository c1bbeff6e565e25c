"""Where in a Parquet file its columns lie, so that only those in use are fetched."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.numeric import Array

_TAIL = 2**16  # that Arrow reads in its search for the footer
_WASTE = 0.05  # the share of a request that may be bytes of other columns
_PADDING = 2**9  # between two columns there may be a copy of the first one's description


def footer_start(size: int, footer: int = 0) -> int:
    return max(0, size - max(_TAIL, footer + 8))


@dataclass(frozen=True, eq=False)
class Extents:
    columns: tuple[str, ...]  # to which each leaf belongs
    spans: Array  # start and stop, for each row group and leaf
    footer: tuple[int, int]

    @classmethod
    def of(cls, file: Any, groups: range, size: int) -> "Extents":
        metadata, leaves = file.metadata, range(file.metadata.num_columns)
        spans = np.empty((len(groups), len(leaves), 2), np.int64)
        for row, group in zip(spans, map(metadata.row_group, groups), strict=True):
            row[:] = [_span(group.column(leaf)) for leaf in leaves] or row
        columns = tuple(path[0] for path in file.reader.column_paths)
        return cls(columns, spans, (footer_start(size, metadata.serialized_size), size))

    def ranges(self, names: Sequence[str]) -> list[tuple[int, int]]:
        """The footer and these columns, in as few requests as waste little."""
        wanted = set(names)
        used = self.spans[:, [name in wanted for name in self.columns]].reshape(-1, 2)
        ranges: list[tuple[int, int]] = []
        for start, stop in sorted(used.tolist()):
            if ranges and start - ranges[-1][1] <= max(_PADDING, _WASTE * (stop - start)):
                ranges[-1] = ranges[-1][0], max(stop, ranges[-1][1])
            else:
                ranges.append((start, stop))
        if ranges and self.footer[0] - ranges[-1][1] <= _TAIL:
            return [*ranges[:-1], (min(ranges[-1][0], self.footer[0]), self.footer[1])]
        return [self.footer, *ranges]


def _span(chunk: Any) -> tuple[int, int]:
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    return start, start + chunk.total_compressed_size
