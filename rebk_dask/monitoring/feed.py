"""A running solve as a series of events, for the dashboard and the notebook."""

import logging
import os
import time
from collections.abc import Callable
from math import isfinite
from typing import Any

from rebk_dask.description import describe
from rebk_dask.driver import Driver
from rebk_dask.result import Progress

Event = dict[str, Any]

_INTERVAL = 0.25  # seconds
_MOST_RECORDS = 400
logger = logging.getLogger("rebk_dask")


def extend(records: list[Any], more: Any) -> None:
    """Add records, thinning the older ones so that their number stays bounded."""
    records.extend(more)
    while len(records) > _MOST_RECORDS:
        del records[1 : len(records) // 2 : 2]


def _plain(record: Progress) -> dict[str, Any]:
    """Python's own numbers, since events travel as msgpack."""
    return {
        name: value.item() if hasattr(value, "item") else value
        for name, value in vars(record).items()
    }


class Feed:
    """Sends what is new a few times a second. A listener that fails is dropped."""

    def __init__(self, driver: Driver, listeners: list[Callable[[Event], None]]) -> None:
        self._driver, self._listeners = driver, listeners
        self._unsent: list[Progress] = []
        self._due = 0.0
        extend(self._unsent, driver.state.history)
        self.send("running")

    def __call__(self, driver: Driver) -> None:
        extend(self._unsent, driver.state.history[-1:])
        if time.monotonic() >= self._due:
            self.send("running")

    def send(self, status: str) -> None:
        driver, state = self._driver, self._driver.state
        matrix, (m, n) = driver.system.A.matrix, driver.problem.shape
        pace = state.elapsed / state.passes if state.passes else 0.0
        passes_left = state.stage.passes_remaining if status == "running" else 0.0
        event = {
            "solve": matrix.cache.solve,
            "title": f"{os.path.basename(matrix.source.location or 'A')} ({m:,} × {n:,})",
            "status": status,
            "plan": str(describe(driver.planner, state.stage)),
            "tolerance": driver.system.rtol,
            "bytes_per_second": matrix.nbytes / pace if pace else 0.0,
            "seconds_remaining": float(passes_left * pace)
            if passes_left is not None and isfinite(passes_left)
            else None,
            "records": [_plain(record) for record in self._unsent],
        }
        self._unsent = []
        for listener in list(self._listeners):
            try:
                listener(event)
            except Exception:
                logger.warning("Progress could not be shown; the solve goes on.", exc_info=True)
                self._listeners.remove(listener)
        self._due = time.monotonic() + _INTERVAL
