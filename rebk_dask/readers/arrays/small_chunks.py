"""Reading a region of many small chunks in parts.

HDF5 and zarr take several kB for each chunk that one read touches, however little it holds.
"""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np

from rebk_dask.numeric import Array

CHUNKS_A_READ = 1024


def read_in_parts(
    read: Callable[[Any], Any], region: tuple[Any, ...], shape: Sequence[int], chunks: Sequence[int]
) -> Array:
    """``region`` has a slice, with no step, for each of the first axes."""
    slices = *region, *[slice(None)] * (len(shape) - len(region))
    spans = [range(length)[part] for length, part in zip(shape, slices, strict=True)]
    cuts, room = list[list[slice]](), CHUNKS_A_READ
    for span, size in zip(spans[::-1], chunks[::-1], strict=True):
        first = span.start - span.start % size
        taken = max(1, min(room, len(range(first, span.stop, size))))
        starts, step = range(first, span.stop, taken * size), taken * size
        cuts.insert(0, [slice(max(k, span.start), min(k + step, span.stop)) for k in starts])
        room //= taken
    if prod(map(len, cuts)) <= 1:
        return np.asarray(read(region))
    whole: Any = None
    for part in product(*cuts):
        values = np.asarray(read(part))
        if whole is None:
            whole = np.empty([len(span) for span in spans], values.dtype)
        pairs = zip(part, spans, strict=True)
        whole[tuple(slice(p.start - s.start, p.stop - s.start) for p, s in pairs)] = values
    return whole
