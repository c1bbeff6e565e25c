"""Ctrl-C and SIGTERM: first stop cleanly, then do what the signal would have done."""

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
        if threading.current_thread() is threading.main_thread():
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
        if self.received == signal.SIGTERM:
            signal.raise_signal(signal.SIGTERM)
            if kind is _Terminated:  # the program's own handler returned, but the work is lost
                raise SystemExit(128 + signal.SIGTERM) from None
