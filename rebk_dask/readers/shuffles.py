"""Dask's shuffles on disk and between workers, which order rows differently each time they run."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dask.highlevelgraph import MaterializedLayer

from rebk_dask.errors import InputError

_SHUFFLE = re.compile(r"(diskshuffle|p2pshuffle|hashjoinp2p)-")
_SORT = re.compile("set_partitions_pre")  # the first step of sort_values and of set_index
REMEDY = (
    "Pass both as columns of one Dask frame, such as frame[columns] and frame['y'], or fix the "
    "order first with frame = frame.persist()."
)


@dataclass(frozen=True)
class Shuffles:
    """Those that lie behind some rows."""

    names: frozenset[str] = frozenset()
    sorted: bool = False  # if so, only rows that tie can change places

    @classmethod
    def of(cls, rows: Any) -> "Shuffles":
        """Of a lowered expression of a frame, or of a Dask array that was made from one."""
        # A shuffle that was persisted has run for good, though its rows may still bear its name.
        if hasattr(rows, "walk"):
            steps = {step._name for step in rows.walk() if step.dependencies()}
        else:
            steps = set(_steps(rows))
            steps = steps if any("barrier" in step for step in steps) else set()
        return cls(frozenset(filter(_SHUFFLE.match, steps)), any(map(_SORT.search, steps)))


def _steps(array: Any) -> Iterator[str]:
    for layer in getattr(array.dask, "layers", {}).values():
        for key, task in layer.items() if isinstance(layer, MaterializedLayer) else ():
            fused = next(iter(getattr(task, "args", ())), None)
            for step in (key, *(fused if isinstance(fused, dict) else ())):
                yield str(step[0] if isinstance(step, tuple) else step)


def check_shuffles(names: str, first: Shuffles, second: Shuffles, labelled: bool) -> None:
    """Two sides are sure to have their rows in one order only if they share their shuffles."""
    is_sorted = first.sorted or second.sorted
    if first.names == second.names or (is_sorted and labelled):
        return
    cause = f"{names} do not come from the same run of a shuffle, a merge or a sort"
    if first.names and second.names and not is_sorted:
        raise InputError(f"{cause}, so their rows are in different orders. {REMEDY}")
    rows = "rows that tie in the sort" if is_sorted else "their rows"
    warnings.warn(f"{cause}, so {rows} may be paired wrongly. {REMEDY}", stacklevel=2)
