"""Long work in this process that a cancellation need not wait for."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

import numpy as np

from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.graph import Stopped
from rebk_dask.numeric import Array

_POLL_SECONDS = 0.05
_Value = TypeVar("_Value")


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
            outcome.set_result(work(halt))
        except BaseException as error:
            outcome.set_exception(error)

    with blas_threads(threads):
        threading.Thread(target=run, name="rebk-factor", daemon=True).start()
        try:
            while not wait([outcome], _POLL_SECONDS).done:
                if stop.is_set():
                    raise Stopped
        finally:
            halt[0] = True
    return outcome.result()
