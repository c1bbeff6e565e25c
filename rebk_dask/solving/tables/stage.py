"""The state of a table's first read, which is what its checkpoint holds."""

from dataclasses import dataclass, field

import numpy as np

from rebk_dask.execution.triangles import TriangleTree
from rebk_dask.methods.system import Stage
from rebk_dask.numeric import norms
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.result.archive import saved, stored_as

_ROUNDING = 1e-11


@saved("table")
@dataclass(kw_only=True, eq=False)
class TableStage(Stage):
    cut: bool = True  # whether text files are in several parts
    heights: list[int] = field(default_factory=list)  # of the parts that are done
    dropped: int = 0
    weightless: int = 0  # of the other rows
    tree: TriangleTree = field(default_factory=TriangleTree, metadata=stored_as("pile"))
    distortion: float = 0.0
    tally: Tally = field(default_factory=Tally)

    def has_rows_of(self, other: "TableStage") -> bool:
        """Whether both have read the same rows, as far as their triangles can tell."""
        width = len(other.tree.triangles[0])
        ours, theirs = self.tree.merged(width), other.tree.merged(width)
        allowed = _ROUNDING * np.outer(lengths := norms(theirs), lengths)
        close = np.abs(ours.T @ ours - theirs.T @ theirs) <= allowed
        return self.heights == other.heights and bool(close.all())
