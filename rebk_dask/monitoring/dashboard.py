"""The /rebk page of the scheduler's dashboard, fed by Dask events."""

import time
from typing import Any

from distributed import SchedulerPlugin
from tornado.web import RequestHandler

from rebk_dask.dask_internals import add_menu_entry, add_routes
from rebk_dask.monitoring.feed import Event, extend, logger
from rebk_dask.result import views

TOPIC = "rebk"
_MOST_SOLVES = 20
_SILENCE = 60  # seconds without news before a solve is shown as silent

_PAGE = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><title>Dask: REBK</title>
<meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">
<body style="margin:14px 24px;font:14px system-ui,sans-serif">
<nav style="display:flex;gap:22px;margin-bottom:14px"><a href="status">Status</a>
<a href="workers">Workers</a><a href="tasks">Tasks</a><b>REBK</b><i id="link"></i></nav>
<main id="solves">%s</main>
<script>
async function refresh() {
  const note = document.getElementById("link");
  try {
    const response = await fetch("rebk/solves", {cache: "no-store"});
    if (response.ok) document.getElementById("solves").innerHTML = await response.text();
    note.textContent = "";
  } catch {
    note.textContent = "The scheduler does not answer.";
  }
  setTimeout(refresh, document.hidden ? 5000 : 500);
}
refresh();
</script></body></html>"""


class _Handler(RequestHandler):
    def initialize(self, plugin: "SolvesPlugin", frame: str) -> None:
        self._plugin, self._frame = plugin, frame

    def get(self) -> None:
        self.write(self._frame % self._plugin.render())


class SolvesPlugin(SchedulerPlugin):
    """Remembers the recent solves, and serves them."""

    name, idempotent = "rebk-dashboard", True

    def __init__(self) -> None:
        self.solves: dict[str, tuple[Event, list[Any], float]] = {}

    async def start(self, scheduler: Any) -> None:
        # The patterns allow for any --dashboard-prefix.
        routes = [
            (pattern, _Handler, {"plugin": self, "frame": frame})
            for pattern, frame in ((r".*/rebk", _PAGE), (r".*/rebk/solves", "%s"))
        ]
        add_routes(scheduler, routes)
        add_menu_entry(scheduler, TOPIC)

    def log_event(self, topic: str, event: Any) -> None:
        if topic != TOPIC:
            return
        records = self.solves.get(event["solve"], (None, []))[1]
        extend(records, event["records"])
        self.solves[event["solve"]] = {**event, "records": None}, records, time.monotonic()
        if len(self.solves) > _MOST_SOLVES:
            del self.solves[min(self.solves, key=lambda solve: self.solves[solve][2])]

    def render(self) -> str:
        cards = []
        for event, records, heard in reversed(self.solves.values()):
            silence = time.monotonic() - heard
            if event["status"] == "running" and silence > _SILENCE:
                event = {**event, "status": f"no news for {silence:.0f} s"}
            cards.append(views.progress(event, records))
        return "".join(cards) or "No solve has run on this cluster yet."


def add_page(client: Any) -> str:
    """Returns the page's address, or nothing if it could not be added."""
    try:
        client.register_plugin(SolvesPlugin())
        return f"{client.dashboard_link.removesuffix('/status')}/{TOPIC}"
    except Exception:
        logger.warning("The dashboard page could not be added; the solve goes on.", exc_info=True)
        return ""
