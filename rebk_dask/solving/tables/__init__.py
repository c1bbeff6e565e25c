"""Tall, thin tables in files, which are reduced to a triangle as they are read.

`table` says which inputs qualify. `tasks` and `triangles` work on one part, `crew` runs them and
`reading` merges them. `fit` or `bounded` solves the triangle, and
`solution` decides on a second read.
"""

from collections.abc import Callable, Sequence
from typing import Any

from rebk_dask.formulation.bounds import Bounds
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.result import Result
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.signals import Interrupts
from rebk_dask.solving.tables.reading import Reading
from rebk_dask.solving.tables.solution import Solution
from rebk_dask.solving.tables.table import Table
from rebk_dask.solving.tables.tasks import Unsuited


def solve_table(
    opening: Opening,
    bounds: Bounds | None,
    interrupts: Interrupts,
    watchers: Watchers,
    observers: Sequence[Callable[[Any], None]],
    started: float,
) -> Result | None:
    """None where the input is to be staged instead."""
    try:
        table = Table.of(opening, bounds)
    except Unsuited:
        return None
    reading = Reading(table, opening, interrupts, started)

    def tell(reading: Reading) -> None:
        for observe in observers:
            observe(reading.as_driver())

    interrupts.deferring = True
    with watchers.attached(reading, opening.client) as watching:
        reading.observers = [tell, *watching]
        try:
            with opening.context.watch.guarding():
                return Solution(reading).result()
        except Unsuited:
            interrupts.deferring = False
            if reading.saver is not None:
                reading.saver.discard()
            return None
