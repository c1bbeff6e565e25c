"""The client's side of one call: what it was given, who watches, and the jobs that it makes."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.matrix.stream import Stream
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.solving.checkpoint_files import CheckpointFile
from rebk_dask.solving.driver import Latest
from rebk_dask.solving.jobs import Job
from rebk_dask.solving.matrix_job import MatrixJob
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.signals import Interrupts
from rebk_dask.solving.tables.job import TableJob
from rebk_dask.solving.tables.table import Table
from rebk_dask.storage.watch import Watch


@dataclass
class Call:
    options: Options
    interrupts: Interrupts
    watchers: Watchers
    latest: Latest | None
    checkpoint: CheckpointFile | None = None
    saved: dict[str, Any] = field(default_factory=dict)  # the header that it had
    watch: Watch = field(default_factory=Watch)
    _started: float = field(default_factory=time.perf_counter)

    @property
    def spent(self) -> float:
        return time.perf_counter() - self._started


def jobs_of(opening: Opening, bounds: Bounds | None, saved: dict[str, Any]) -> Iterator[Job]:
    """A tall table is solved as it is read. Anything else is a matrix, and so is a table whose
    rows turn out to need more."""
    binding = bounds if bounds is not None and bounds.binding else None
    if (table := Table.of(opening, binding, saved)) is not None:
        yield TableJob.of(table, opening.client)
    yield MatrixJob.of(opening, bounds)


def open_bounds(opening: Opening) -> Bounds | None:
    """Checked as far as they can be before A is read."""
    opened, options = opening.opened, opening.options
    if options.bounds is None:
        return None
    bounds = Bounds.of(options, opening.context, opening.client)
    matrix = opened if isinstance(opened, Stream) else opened.tiles
    if isinstance(opened, Stream) and opened.estimated and opened.column_names is None:
        return bounds
    return bounds.fitted(matrix.shape[1], opened.column_names, matrix.dtype)
