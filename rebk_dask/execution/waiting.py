"""Long work in this process that a cancellation need not wait for."""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from rebk_dask import host
from rebk_dask.errors import Stopped
from rebk_dask.execution.blas import blas_threads, under_blas_limit
from rebk_dask.numeric import Array

_POLL_SECONDS = 0.05
_THREAD_NAME = "rebk-factor"
_Value = TypeVar("_Value")

#: That of the solve whose task this thread runs. A cluster's tasks have none: nothing awaits them.
task_stop: ContextVar[threading.Event | None] = ContextVar("task_stop", default=None)


def raise_if_stopped() -> None:
    """For a task whose arithmetic on even one strip can take long."""
    if (stop := task_stop.get()) is not None and stop.is_set():
        raise Stopped


def stoppable(
    stop: threading.Event, work: Callable[[Array], _Value], threads: int | None = 1
) -> _Value:
    """``work(halt)`` on a thread of its own, with this many BLAS threads.

    Once ``stop`` is set the work is abandoned, and should end when it sees ``halt[0]``. It must
    change nothing that the solve still uses.
    """
    outcome, halt = Future[_Value](), np.zeros(1, bool)

    def run() -> None:
        try:
            outcome.set_result(under_blas_limit(work, halt))
        except BaseException as error:
            outcome.set_exception(error)

    with blas_threads(threads):
        threading.Thread(target=run, name=_THREAD_NAME, daemon=True).start()
        try:
            while not wait([outcome], _POLL_SECONDS).done:
                if stop.is_set():
                    raise Stopped
        finally:
            halt[0] = True
    return outcome.result()


@atexit.register
def _leave_abandoned_work() -> None:
    """OpenBLAS's destructor hangs if a thread is still inside it, and LAPACK cannot be halted.

    Where the destructors cannot be skipped, the process has to wait for the work.
    """
    threads = [thread for thread in threading.enumerate() if thread.name == _THREAD_NAME]
    for thread in threads:
        thread.join(4 * _POLL_SECONDS)
    if any(thread.is_alive() for thread in threads) and not host.skip_destructors_at_exit():
        for thread in threads:
            thread.join()
