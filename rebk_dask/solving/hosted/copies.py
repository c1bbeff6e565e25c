"""A copy of the driver's state on a second worker, for when the driver is run again."""

import pickle
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from math import inf
from typing import Any, NamedTuple

from rebk_dask.execution import datasets
from rebk_dask.execution.replicas import alive
from rebk_dask.execution.supply import scatter
from rebk_dask.numeric import Array
from rebk_dask.readers.common.workers import running
from rebk_dask.result import Progress
from rebk_dask.solving.checkpoint import Checkpoint, pause_after
from rebk_dask.solving.checkpoint_files import Elsewhere
from rebk_dask.solving.driver import Latest
from rebk_dask.solving.solver import State

_SMALL_BYTES = 2**20  # which cost nothing worth counting
_LONGEST_SECONDS = 10.0  # for which a larger copy is put off, to add only one x to a pass's traffic
_MOST_ON_THE_SCHEDULER = 2**26  # bytes, where there is no second worker


class Copy(NamedTuple):
    """Its parts are None where it has been lost."""

    began: float  # when the call did
    ended: bool  # it then holds the run's outcome, and no state
    data: bytes | None = None
    x: Array | None = None
    progress: Progress | None = None


def fetch(client: Any, run: str) -> Copy | None:
    if (found := datasets.get(client, datasets.of_run(run, "copy"))) is None:
        return None
    parts = pickle.loads(found["parts"])
    if (held := found["future"]) is not None:
        with suppress(CancelledError):
            parts = held.result() if client.who_has([held]).get(held.key) else ()
    return Copy(found["began"], found["ended"], *parts)


class StateCopy(Checkpoint):
    """It is sent while the solve goes on. Failing to make one fails nothing."""

    def __init__(self, client: Any, run: str, worker: str, spent: float, latest: Latest) -> None:
        self._client, self._worker, self._latest = client, worker, latest
        self._dataset = datasets.of_run(run, "copy")
        found = fetch(client, run) or Copy(time.time() - spent, False)
        self.began, self.ended = found.began, found.ended
        #: Of a run that has ended before, unless that is lost too.
        self.outcome = found.data if found.ended else None
        self._pool, self._sending = ThreadPoolExecutor(1, "rebk-copy"), False
        self._held: Any = None
        self._nbytes, self._passes, self._made, self._rested = 0, 0.0, time.monotonic(), 0.0
        self._room = self._reached = 0.0  # the bytes allowed to the copy in hand, and its passes
        state = None if found.ended else found.data
        super().__init__(Elsewhere("the copy of the state", [state].pop, self._put, self._delete))

    def save(self, state: State, now: bool) -> None:
        """When it is due. The end of a solve calls for none."""
        lost = self._held is not None and not alive(self._held)
        room = _SMALL_BYTES + (state.passes - self._passes) * _x_bytes(state)
        room = inf if lost or time.monotonic() - self._made > _LONGEST_SECONDS else room
        rested = not self._sending and (lost or time.monotonic() >= self._rested)
        if rested and self._nbytes <= room and not now:
            self._room, self._reached = room, state.passes
            super().save(state, now)

    def save_at_once(self, state: State) -> None:
        self._room, self._reached = inf, state.passes
        super().save(state, now=True)

    def keep_outcome(self, data: bytes) -> None:
        self._send([data], ended=True)

    def _put(self, data: bytes) -> None:
        self._nbytes = len(data)
        if self._nbytes <= self._room:
            self._sending, self._passes, self._made = True, self._reached, time.monotonic()
            self._pool.submit(self._send, [data, self._latest.x(), self._latest.progress])

    def _send(self, parts: list[Any], ended: bool = False) -> None:
        started = time.monotonic()
        entry: dict[str, Any] = {"began": self.began, "ended": ended}
        with suppress(Exception):  # such as that its worker has just died; the next may do better
            others = [worker for worker in running(self._client) if worker != self._worker]
            # The first and the last of them relay the most in a pass.
            held = scatter(self._client, [parts], others[len(others) // 2])[0] if others else None
            small = parts if not others and len(parts[0]) <= _MOST_ON_THE_SCHEDULER else []
            entry |= {"future": held, "parts": pickle.dumps(small)}
            datasets.put(self._client, self._dataset, entry)
            self._held = held
        self._sending, self._rested = False, pause_after(started)

    def _delete(self) -> None:
        self._pool.submit(self._client.unpublish_dataset, self._dataset)

    def close(self) -> None:
        """Waits for what is being sent."""
        self._pool.shutdown()


def _x_bytes(state: State) -> int:
    return 0 if state.stage is None else state.stage.x.nbytes
