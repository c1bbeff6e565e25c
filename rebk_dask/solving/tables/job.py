"""A tall table, as a job."""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.execution.sending import Sender
from rebk_dask.planning.streaming import holds_z
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.result import Result
from rebk_dask.solving.driver import Driver
from rebk_dask.solving.jobs import Job, without_data
from rebk_dask.solving.tables.reader import PartReader
from rebk_dask.solving.tables.solver import TableSolver
from rebk_dask.solving.tables.table import Table
from rebk_dask.submission import computed

_BESIDE_SHARE = 0.25  # of a worker's memory, for a b and weights that are no columns of the table


@dataclass(frozen=True, eq=False)
class TableJob(Job):
    table: Table
    visibility: Visibility | None

    @classmethod
    def of(cls, table: Table, client: Any) -> "TableJob":
        title = "{} ({:,} × {:,})".format(table.files[0].name, *table.stream.shape)
        visibility = client and Visibility(client, table.dependencies)
        return cls(table.options, table.limits, client, title, table.outline, table, visibility)

    def solve(self, driver: Driver) -> bool:
        table = self.table
        if driver.saved and "table" not in driver.saved:  # its rows have been found to need more
            return False
        with PartReader(self.client, self.limits, self.visibility, driver.stop) as reader:
            reader.runner.pass_bytes = table.stream.nbytes
            driver.open(self.title, self.outline, reader.runner, self.limits.each, table=True)
            driver.resume(table.fingerprint)
            return driver.drive(TableSolver(driver.state, table, reader, driver.resumed))

    def why_not_on_a_worker(self, saved: dict[str, Any]) -> str | None:
        if sum(vector.nbytes for vector in self.table.beside) > _BESIDE_SHARE * self.limits.each:
            return "b and the weights do not fit in a worker."
        return None if self.visibility is None else self.visibility.fault()

    def sent(self, sender: Sender, saved: dict[str, Any]) -> "TableJob":
        options, limits = without_data(self.options), self.limits.on_a_worker()
        assert self.visibility is not None
        sender.relies_on(self.visibility)
        table = replace(self.table.portable(), options=options, limits=limits)
        return replace(self, options=options, limits=limits, table=table)

    def with_own_z(self, result: Result, saved: dict[str, Any], stop: threading.Event) -> Result:
        z: Any = result.z
        n, k = self.table.x0.shape
        if isinstance(z, np.ndarray) or not (
            result.converged and holds_z((len(z), n), k, 8, self.limits)
        ):
            return result
        return replace(result, z=computed(z, self.client), passes=result.passes + 1)
