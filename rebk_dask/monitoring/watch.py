"""Who follows a solve: the progress bar, the notebook display and the cluster's subscribers."""

import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from rebk_dask.monitoring import registry
from rebk_dask.monitoring.bar import Bar
from rebk_dask.monitoring.feed import Event, Feed, Watched, logger
from rebk_dask.monitoring.notebook import LiveDisplay, in_notebook


def new_run(name: str | None = None) -> Event:
    """What every event of a run says of it."""
    return {"solve": uuid.uuid4().hex, "name": name, "started": time.time()}


class Watchers:
    """Gives each event to the ``listeners``. One that fails is dropped."""

    def __init__(self, progress: bool | None, run: Event | None = None) -> None:
        self.run, self.listeners = run or new_run(), list[Callable[[Event], object]]()
        self._display = LiveDisplay() if progress is not False and in_notebook() else None
        if self._display is not None:
            self.listeners.append(self._display)
        elif sys.stderr.isatty() if progress is None else progress:
            self.listeners.append(Bar())
        #: Whether one of the listeners publishes the events on the cluster.
        self.publishing = False

    def __call__(self, event: Event) -> None:
        for listener in list(self.listeners):
            try:
                listener(self.run | event)
            except Exception:
                logger.warning("Progress could not be shown; the solve goes on.", exc_info=True)
                self.listeners.remove(listener)

    def link_to(self, client: Any) -> None:
        link = registry.register(client)
        if self._display is not None:
            self._display.link = link

    @contextmanager
    def attached(self, solve: Watched, client: Any) -> Iterator[list[Callable[[Watched], None]]]:
        """Yields what the solve is to call at each check."""
        if client is not None and not self.publishing:
            self.link_to(client)
            registry.notify(client, self.run["solve"], client=client.id)
            self.listeners.append(partial(client.log_event, registry.TOPIC))
        feed = Feed(solve, self) if self.listeners else None
        try:
            yield [] if feed is None else [feed]
        finally:
            if feed is not None:
                feed.send(str(solve.status or "failed"))
