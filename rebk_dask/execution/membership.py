"""The workers that a solve can use: waiting for some, checking them, passing over busy ones."""

import threading
import time
from collections.abc import Sequence
from typing import Any

import dask

from rebk_dask.errors import InputError, Stopped
from rebk_dask.readers.common.workers import POLL_SECONDS, occupied, running
from rebk_dask.version import __version__

# Evaluated on the workers, where no function of ours could be unpickled without the package.
_VERSION_THERE = (
    "__import__('importlib.util').util.find_spec('rebk_dask') and "
    "__import__('rebk_dask').__version__"
)
# A busy worker is waited for about as long as moving the matrix would take.
_MOVED_BYTES_A_SECOND = 5e7


class NoWorkersError(TimeoutError):
    """The cluster has been without workers for too long."""


def worker_patience() -> float:
    """How many seconds to wait for a worker when the cluster has none."""
    return float(dask.utils.parse_timedelta(dask.config.get("rebk.worker-timeout", 300)))


def wait_for_workers(client: Any, stop: threading.Event) -> dict[str, int]:
    """The threads of each worker, once there is one."""
    if threads := running(client):
        return threads
    deadline = time.monotonic() + worker_patience()
    demand = client.submit(int, pure=False)  # an adaptive cluster grows only for a waiting task
    try:
        while not (threads := running(client)):
            if stop.wait(POLL_SECONDS):
                raise Stopped
            if time.monotonic() > deadline:
                raise NoWorkersError(
                    f"The cluster has had no workers for {worker_patience():g} s. Start some and "
                    "call again; with checkpoint= the solve resumes. Dask's setting "
                    "rebk.worker-timeout changes the wait."
                )
    finally:
        demand.release()
    return threads


def check_scheduler(client: Any) -> None:
    _require_version("The scheduler", client.run_on_scheduler(eval, _VERSION_THERE, {}))


def check_workers(client: Any, workers: Sequence[str]) -> None:
    answers = client.run(eval, _VERSION_THERE, {}, workers=list(workers), on_error="ignore")
    for worker, version in answers.items():
        _require_version(f"The worker {worker}", version)


def _require_version(process: str, version: str | None) -> None:
    if version != __version__:
        has = f"has rebk-dask {version}" if version else "does not have rebk-dask"
        raise InputError(
            f"{process} {has}. Install rebk-dask {__version__}, the client's version, on "
            "every worker and on the scheduler."
        )


class WorkerPool:
    """Passes over a worker that other work has occupied for long, until it is free again."""

    def __init__(self, client: Any, stop: threading.Event, nbytes: float) -> None:
        self._client, self._stop = client, stop
        self._patience = max(POLL_SECONDS, nbytes / _MOVED_BYTES_A_SECOND)
        busy = occupied(client, running(client))
        # A small solve does not wait to learn how long they stay so.
        self._busy_since = dict.fromkeys(busy, time.monotonic() - POLL_SECONDS)

    def workers(self, waiting: bool = False) -> dict[str, int]:
        """The threads of each worker to use. ``waiting`` says that a graph is taking its time."""
        threads, now = wait_for_workers(self._client, self._stop), time.monotonic()
        if waiting or self._busy_since:
            busy = occupied(self._client, threads)
            self._busy_since = {worker: self._busy_since.get(worker, now) for worker in busy}
        free = {
            worker: count
            for worker, count in threads.items()
            if now - self._busy_since.get(worker, now) < self._patience
        }
        return free or threads

    def is_busy(self, worker: str) -> bool:
        return worker in self._busy_since
