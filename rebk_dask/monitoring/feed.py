"""A running solve as a series of events, for the dashboard and the notebook."""

import logging
import time
from collections.abc import Callable
from math import isfinite
from typing import Any, Protocol

from rebk_dask.result import Plan, Progress

Event = dict[str, Any]

#: The states of a run that has not ended.
STARTING, RUNNING, WAITING = LIVE = "starting", "running", "waiting for a worker"
_INTERVAL = 0.25  # seconds
_MOST_RECORDS = 400
logger = logging.getLogger("rebk_dask")


class Watched(Protocol):
    """A running solve."""

    title: str
    status: Any  # None until it has ended

    @property
    def pass_bytes(self) -> float: ...

    @property
    def plan(self) -> Plan: ...

    @property
    def history(self) -> list[Progress]: ...


def extend(records: list[Any], more: Any) -> None:
    """Add records, thinning the older ones so that their number stays bounded."""
    records.extend(more)
    while len(records) > _MOST_RECORDS:
        del records[1 : len(records) // 2 : 2]


def merge(records: list[Event], event: Event) -> None:
    """Add an event's records. A driver that starts again sends its own history anew."""
    while records and event["records"] and records[-1]["elapsed"] >= event["records"][0]["elapsed"]:
        records.pop()
    extend(records, event["records"])


def _plain(record: Progress) -> dict[str, Any]:
    """Python's own numbers, since events travel as msgpack."""
    return {
        name: value.item() if hasattr(value, "item") else value
        for name, value in vars(record).items()
    }


class Feed:
    """Sends what is new a few times a second."""

    def __init__(self, solve: Watched, listener: Callable[[Event], None]) -> None:
        self._solve, self._listener = solve, listener
        self._unsent: list[Progress] = []
        self._due = 0.0
        extend(self._unsent, solve.history)
        self.send("running")

    def __call__(self, solve: Watched) -> None:
        extend(self._unsent, solve.history[-1:])
        if time.monotonic() >= self._due:
            self.send("running")

    def send(self, status: str) -> None:
        solve, plan = self._solve, self._solve.plan
        last = solve.history[-1] if solve.history else None
        pace = last.elapsed / last.passes if last and last.passes else 0.0
        passes_left = (last.passes_remaining if last else None) if status == "running" else 0.0
        event = {
            "title": solve.title,
            "status": status,
            "plan": str(plan),
            "tolerance": plan.rtol,
            "bytes_per_second": float(solve.pass_bytes / pace) if pace else 0.0,
            "seconds_remaining": float(passes_left * pace)
            if passes_left is not None and isfinite(passes_left)
            else None,
            "records": [_plain(record) for record in self._unsent],
        }
        self._unsent = []
        self._listener(event)
        self._due = time.monotonic() + _INTERVAL
