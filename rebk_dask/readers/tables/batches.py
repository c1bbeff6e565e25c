"""What all tables share: rows that arrive in batches, of which some columns are b."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, data_error
from rebk_dask.matrix.gathering import Gatherer
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.numeric import Array
from rebk_dask.readers.common.regions import REGION_BYTES

NO_TARGET = " Name its column with target= (--target)."


def batch_height(budget: int, width: int) -> int:
    return max(1, min(REGION_BYTES, budget // 4) // (8 * width))


def refuse_gap(where: str, value: float) -> InputError:
    if np.isnan(value):
        return data_error(f"{where}: the value is missing (null or NaN).", gap=True)
    return InputError(f"{where}: the value is {value}, which is not finite.")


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
        done, b = 0, Gatherer(len(targets), dtype, 2 * budget, stream.scratch)
        for batch in batches(budget):
            sink(done, 0, batch[:, :n])
            if targets:
                b.add(done, 0, batch[:, n:])
            done += len(batch)
        if not done:
            raise InputError(f"{source} holds no rows of numbers.")
        stream.shape = done, n
        if targets:
            stream.b = b.finish((done,) if len(targets) == 1 else (done, len(targets)))

    stream = Stream((max(rows, 1), n), dtype, feed, estimated=estimated, no_b=NO_TARGET)
    if names is not None or list(columns) != list(range(n)):
        stream.column_names = tuple(names[k] if names else str(k + 1) for k in columns)
    if names and targets:
        stream.target_names = tuple(names[k] for k in targets)
    return stream
