"""What all tables share: rows that arrive in batches, of which some columns are b."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.numeric import Array

NO_TARGET = " Name its column with target= (--target)."


def table_stream(
    source: Any,
    batches: Callable[[int], Iterator[Array]],
    rows: int,
    columns: Sequence[int],
    targets: Sequence[int],
    names: Sequence[str] | None,
    dtype: Any = float,
    estimated: bool = False,
) -> Stream:
    """``batches(budget)`` yields rows of A's columns followed by b's."""
    n = len(columns)

    def feed(sink: Sink, budget: int) -> None:
        done, parts = 0, []
        for batch in batches(budget):
            sink(done, 0, batch[:, :n])
            parts.append(batch[:, n:].copy())
            done += len(batch)
        if not done:
            raise InputError(f"{source} holds no rows of numbers.")
        stream.shape = done, n
        if targets:
            b = np.concatenate(parts)
            stream.b = b[:, 0] if len(targets) == 1 else b

    stream = Stream((max(rows, 1), n), dtype, feed, estimated=estimated, no_b=NO_TARGET)
    if names is not None or list(columns) != list(range(n)):
        stream.column_names = tuple(names[k] if names else str(k + 1) for k in columns)
    if names and targets:
        stream.target_names = tuple(names[k] for k in targets)
    return stream
