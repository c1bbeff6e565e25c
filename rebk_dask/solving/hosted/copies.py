"""A copy of the driver's state on a second worker, for when the driver is run again."""

import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from rebk_dask.execution import datasets
from rebk_dask.execution.replicas import alive
from rebk_dask.execution.supply import scatter
from rebk_dask.readers.common.workers import running
from rebk_dask.solving.checkpoint import Checkpoint, pause_after
from rebk_dask.solving.checkpoint_files import Elsewhere
from rebk_dask.solving.solver import State

_SMALL_BYTES = 2**20  # which cost nothing worth counting
_LONGEST_SECONDS = 10.0  # for which a larger copy is put off, to add only one x to a pass's traffic
_MOST_ON_THE_SCHEDULER = 2**26  # bytes, where there is no second worker


class StateCopy(Checkpoint):
    """It is sent while the solve goes on. Failing to make one fails nothing."""

    def __init__(self, client: Any, run: str, worker: str, began: float, at_the_end: bool) -> None:
        """``began`` is when the call did, unless an earlier copy says otherwise."""
        self._client, self._dataset, self._worker = client, datasets.of_run(run, "state"), worker
        self._pool, self._sending = ThreadPoolExecutor(1, "rebk-copy"), False
        self._held: Any = None
        self._nbytes, self._passes, self._made, self._rested = 0, 0.0, time.monotonic(), 0.0
        self._room = self._reached = 0.0  # the bytes allowed to the copy in hand, and its passes
        self.at_the_end, self.began = at_the_end, began
        super().__init__(Elsewhere("the copy of the state", self._get, self._put, self._delete))

    def _get(self) -> bytes | None:
        if (found := self._client.get_dataset(self._dataset, default=None)) is None:
            return None
        self.began, state = found["began"], found["state"]
        if isinstance(state, bytes):
            return state
        with suppress(CancelledError):
            return state.result() if self._client.who_has([state]).get(state.key) else None
        return None

    def save(self, state: State, now: bool) -> None:
        lost = (
            self._held is not None and not isinstance(self._held, bytes) and not alive(self._held)
        )
        self._room = _SMALL_BYTES + (state.passes - self._passes) * _x_bytes(state)
        if now or lost or time.monotonic() - self._made > _LONGEST_SECONDS:
            self._room = float("inf")
        due = not self._sending and (lost or time.monotonic() >= self._rested)
        if self.at_the_end if now else due and self._nbytes <= self._room:
            self._reached = state.passes
            super().save(state, now)

    def _put(self, data: bytes) -> None:
        self._nbytes = len(data)
        if self._nbytes <= self._room:
            self._sending, self._passes, self._made = True, self._reached, time.monotonic()
            self._pool.submit(self._send, data)

    def _send(self, data: bytes) -> None:
        started = time.monotonic()
        with suppress(Exception):  # such as that its worker has just died; the next may do better
            # The first and the last relay the most in a pass.
            others = [worker for worker in running(self._client) if worker != self._worker]
            if others or len(data) <= _MOST_ON_THE_SCHEDULER:
                held = (
                    scatter(self._client, [data], others[len(others) // 2])[0] if others else data
                )
                entry = {"began": self.began, "state": held}
                self._client.publish_dataset(entry, name=self._dataset, override=True)
                self._held = held
        self._sending, self._rested = False, pause_after(started)

    def _delete(self) -> None:
        self._pool.submit(self._client.unpublish_dataset, self._dataset)

    def close(self) -> None:
        self._pool.shutdown()


def _x_bytes(state: State) -> int:
    return 0 if state.stage is None else state.stage.x.nbytes
