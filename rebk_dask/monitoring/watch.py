"""Attaching the progress bar, the notebook display and the dashboard to a solve."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from rebk_dask.monitoring.bar import Bar
from rebk_dask.monitoring.feed import Event, Feed, Watched
from rebk_dask.monitoring.notebook import LiveDisplay, in_notebook


class Watchers:
    def __init__(self, progress: bool | None) -> None:
        self._display = LiveDisplay() if progress is not False and in_notebook() else None
        self._wants_bar = self._display is None and (
            sys.stderr.isatty() if progress is None else progress
        )

    @contextmanager
    def attached(self, solve: Watched, client: Any) -> Iterator[list[Callable[[Watched], None]]]:
        """Yields what the solve is to call at each check."""
        listeners: list[Callable[[Event], None]] = [self._display] if self._display else []
        if client is not None:
            from rebk_dask.monitoring import dashboard

            link = dashboard.add_page(client)
            listeners.append(partial(client.log_event, dashboard.TOPIC))
            if self._display:
                self._display.link = link
        bar = Bar(solve.subject.rtol) if self._wants_bar else None
        feed = Feed(solve, listeners) if listeners else None
        try:
            yield [observer for observer in (bar, feed) if observer is not None]
        finally:
            if bar is not None:
                bar.close()
            if feed is not None:
                feed.send(str(solve.status or "failed"))
