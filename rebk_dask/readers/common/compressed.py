"""Compressed rows or columns, of which not even the pointers are held whole."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array


def entry_lines(
    name: Any, pointers: Callable[[slice], Array], lines: int, count: int, step: int
) -> Iterator[tuple[slice, Array]]:
    """Runs of the ``count`` entries, with the line of each. ``pointers`` is read in order."""
    starts = pointers(slice(0, 1)).astype(np.int64)
    whole = starts[0] == 0
    for line in range(0, lines, step):
        ends = pointers(slice(line + 1, min(line + step, lines) + 1)).astype(np.int64)
        starts = np.append(starts[-1], ends)
        if not (whole := whole and starts[-1] <= count and (np.diff(starts) >= 0).all()):
            break
        for first in range(starts[0], starts[-1], step):
            entries = slice(first, min(first + step, int(starts[-1])))
            yield entries, starts.searchsorted(np.arange(first, entries.stop), "right") + (line - 1)
    if not whole or starts[-1] != count:
        raise mismatch(name)


def mismatch(name: Any) -> InputError:
    return InputError(f"{name} is damaged: its indptr does not match its data.")
