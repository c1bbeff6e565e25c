"""A running solve as a series of events, for the dashboard and the notebook."""

import logging
import time
from collections.abc import Callable
from math import isfinite
from typing import Any, NamedTuple, Protocol

from rebk_dask.result import Plan, Progress

Event = dict[str, Any]

_INTERVAL = 0.25  # seconds
_MOST_RECORDS = 400
logger = logging.getLogger("rebk_dask")


class Subject(NamedTuple):
    """What is being solved."""

    solve: str
    name: str
    shape: tuple[int, int]
    nbytes: float
    rtol: float


class Watched(Protocol):
    """A running solve."""

    subject: Subject
    status: Any  # None until it has ended

    @property
    def plan(self) -> Plan: ...

    @property
    def history(self) -> list[Progress]: ...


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

    def __init__(self, solve: Watched, listeners: list[Callable[[Event], None]]) -> None:
        self._solve, self._listeners = solve, listeners
        self._unsent: list[Progress] = []
        self._due = 0.0
        extend(self._unsent, solve.history)
        self.send("running")

    def __call__(self, solve: Watched) -> None:
        extend(self._unsent, solve.history[-1:])
        if time.monotonic() >= self._due:
            self.send("running")

    def send(self, status: str) -> None:
        solve, subject = self._solve, self._solve.subject
        m, n = subject.shape
        last = solve.history[-1] if solve.history else None
        pace = last.elapsed / last.passes if last and last.passes else 0.0
        passes_left = (last.passes_remaining if last else None) if status == "running" else 0.0
        event = {
            "solve": subject.solve,
            "title": f"{subject.name} ({m:,} × {n:,})",
            "status": status,
            "plan": str(solve.plan),
            "tolerance": subject.rtol,
            "bytes_per_second": subject.nbytes / pace if pace else 0.0,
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
