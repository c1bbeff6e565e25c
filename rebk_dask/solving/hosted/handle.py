"""A named run, as any client of its cluster can reach it."""

import time
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from rebk_dask.errors import InputError
from rebk_dask.execution import datasets
from rebk_dask.execution.replicas import InputLost
from rebk_dask.monitoring import registry
from rebk_dask.monitoring.feed import LIVE, Event
from rebk_dask.numeric import Array
from rebk_dask.readers.common.workers import POLL_SECONDS
from rebk_dask.solving.hosted import launch, link
from rebk_dask.solving.hosted.ticket import Outcome

_LAUNCH_SECONDS = 10.0  # between the taking of a name and the start of its task
_END_SECONDS = 5.0  # that a run has to let go of its checkpoint, when it is forgotten


class Handle:
    def __init__(self, client: Any, run: Event) -> None:
        self.client, self.run, self._key = client, run, launch.key_of(run)
        self._found: Any = None
        self._outcome: Outcome | None = None

    @classmethod
    def find(cls, client: Any, name: str) -> "Handle | None":
        run = client.get_dataset(datasets.of_name(name), default=None)
        return None if run is None else cls(client, run)

    def _is_named(self) -> bool:
        named = Handle.find(self.client, self.run["name"])
        return named is not None and named.run["solve"] == self.run["solve"]

    def _future(self) -> Any:
        """None once the run has been forgotten."""
        name, deadline = datasets.of_run(self.run["solve"], "driver"), time.time() + _LAUNCH_SECONDS
        while self._found is None:
            self._found = self.client.get_dataset(name, default=None)
            if self._found is None:
                if time.time() > deadline or not self._is_named():
                    return None
                time.sleep(POLL_SECONDS / 4)
        return self._found

    def latest(self, *field: str) -> Any:
        return registry.latest(self.client, self.run["solve"], *field)

    def x(self) -> Array | None:
        if not self.done() and (x := link.call(self.client, self._key, "x")) is not None:
            return x
        return getattr(self.outcome().value, "x", None) if self.done() else None

    def done(self) -> bool:
        if self._outcome is not None or (future := self._future()) is None or future.done():
            return True
        # A future that has just been fetched has yet to hear of its state.
        ended = self.latest("status") not in (None, *LIVE)
        return ended and self.wait(POLL_SECONDS)

    def failed(self) -> bool:
        may_have = self.latest("status") in ("failed", None) and self.done()
        return may_have and isinstance(self.outcome().value, BaseException)

    def wait(self, seconds: float) -> bool:
        """Whether it has ended within so long."""
        if self._outcome is None and (future := self._future()) is not None:
            try:
                with suppress(CancelledError):
                    future.exception(timeout=seconds)
            except TimeoutError:
                return False
        return True

    def outcome(self) -> Outcome:
        """Of a run that has ended."""
        if self._outcome is None:
            name, future = self.run["name"], self._future()
            try:
                if future is None:
                    raise CancelledError
                self._outcome = future.result()
            except CancelledError:
                gone = CancelledError(f"The run {name!r} was forgotten, or its cluster was lost.")
                return Outcome(gone, [])
            except Exception as error:  # as when it has killed one worker after another
                return Outcome(error, [])
            if isinstance(lost := self._outcome.value, InputLost):
                self._outcome = Outcome(InputError(f"{lost} Submit the run {name!r} again."), [])
        return self._outcome

    def cancel(self) -> None:
        if not self.done():  # a driver that starts later reads the mark
            mark = datasets.of_run(self.run["solve"], "cancelled")
            self.client.publish_dataset(True, name=mark, override=True)
            link.call(self.client, self._key, "cancel")

    def forget(self) -> None:
        if self._is_named():
            future = self._future()
            if link.call(self.client, self._key, "cancel"):
                self.wait(_END_SECONDS)
            self.client.unpublish_dataset(datasets.of_name(self.run["name"]))
            if future is not None:  # other clients may hold it too
                self.client.cancel([future], force=True)
                future.release()
        datasets.unpublish(self.client, self.run["solve"])
        registry.notify(self.client, self.run["solve"], forgotten=True)
        self._found = self._outcome = None
