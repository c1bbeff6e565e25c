"""Live progress in a notebook."""

import sys
from typing import Any

from rebk_dask.monitoring.feed import Event, merge
from rebk_dask.result import views


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class LiveDisplay:
    """Make it in the cell's own thread: that is what ties its output to the cell."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle = display({"text/plain": "Starting the solve…"}, raw=True, display_id=True)
        self._records: list[Any] = []
        self.link = ""

    def __call__(self, event: Event) -> None:
        merge(self._records, event)
        html = views.progress(event, self._records, self.link)
        self._handle.update({"text/html": html, "text/plain": event["status"]}, raw=True)
