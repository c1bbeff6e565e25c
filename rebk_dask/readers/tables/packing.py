"""Arrow's columns as plain bytes, which scratch space takes like any other array."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rebk_dask.numeric import Array


def packed(columns: Sequence[Any], names: Sequence[str]) -> Array:
    import pyarrow as pa

    batch = pa.record_batch(columns, names=names)
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
        writer.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)


def unpacked(values: Array) -> Any:
    """A record batch."""
    import pyarrow as pa

    return pa.ipc.open_stream(pa.py_buffer(values)).read_next_batch()
