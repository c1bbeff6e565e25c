"""Ctrl-C and SIGTERM: first stop cleanly, then do what the signal would have done."""

import atexit
import ctypes
import signal
import threading
from types import FrameType
from typing import Any

from rebk_dask.result import Result


def interrupt_with(result: Result) -> KeyboardInterrupt:
    """Not a subclass, for which Python would exit with another status."""
    interrupt = KeyboardInterrupt(
        "The best iterate is this exception's .result: at a prompt, sys.last_value.result."
    )
    interrupt.result = result  # type: ignore[attr-defined]
    return interrupt


class _Terminated(BaseException):
    pass


class Interrupts:
    """While ``deferring``, the first signal only sets ``stop``. Otherwise it unwinds at once, so
    that scratch data are removed."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        self.deferring = False
        self.received: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if _in_main_thread():
            for number, usual in (
                (signal.SIGINT, signal.default_int_handler),
                (signal.SIGTERM, None),
            ):
                handler = signal.getsignal(number)
                if handler not in (signal.SIG_IGN, None) and usual in (handler, None):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def _handle(self, number: int, frame: FrameType | None) -> None:
        first, self.received = self.received is None, number
        self.stop.set()
        if not (first and self.deferring):
            raise KeyboardInterrupt if number == signal.SIGINT else _Terminated

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        give_back_sigterm()
        if self.received == signal.SIGTERM:
            signal.raise_signal(signal.SIGTERM)
            if kind is _Terminated:  # the program's own handler returned, but the work is lost
                raise SystemExit(128 + signal.SIGTERM) from None


_in_background: dict[threading.Thread, threading.Event] = {}


def start_in_background(thread: threading.Thread, stop: threading.Event) -> None:
    """Until it calls `leave_background`, the program stops it and waits for it before it ends."""
    _in_background[thread] = stop
    if _in_main_thread() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)
    thread.start()


def leave_background() -> None:
    del _in_background[threading.current_thread()]
    # Only the main thread may set a handler, and this is how Python has it run something.
    ctypes.pythonapi.Py_AddPendingCall(_pending_give_back, None)


def give_back_sigterm() -> int:
    if _in_main_thread() and not _in_background and signal.getsignal(signal.SIGTERM) is _terminate:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return 0


_pending_give_back = ctypes.PYFUNCTYPE(ctypes.c_int)(give_back_sigterm)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@atexit.register
def _wind_up() -> None:
    """So that checkpoints are saved and scratch data are removed."""
    runs = dict(_in_background)
    for stop in runs.values():
        stop.set()
    for thread in filter(threading.Thread.is_alive, runs):
        thread.join()


def _terminate(number: int, frame: FrameType | None) -> None:
    _wind_up()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
