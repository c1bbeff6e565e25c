"""The /rebk page of the scheduler's dashboard. It only shows."""

import time
from typing import Any

from tornado.web import RequestHandler

from rebk_dask.dask_internals import add_menu_entry, add_routes
from rebk_dask.monitoring.feed import RUNNING, Event
from rebk_dask.result import views

_SILENCE = 60  # seconds without news, from which a card says so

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
    def initialize(self, solves: dict[str, Event], frame: str) -> None:
        self._solves, self._frame = solves, frame

    def get(self) -> None:
        self.write(self._frame % render(self._solves))


def render(solves: dict[str, Event]) -> str:
    cards = []
    for state in reversed(solves.values()):
        if state["status"] == RUNNING and (silence := time.time() - state["heard"]) > _SILENCE:
            state = state | {"status": f"running, with no news for {silence:.0f} s"}
        cards.append(views.progress(state, state["records"]))
    return "".join(cards) or "No solve has run on this cluster yet."


def add_page(scheduler: Any, name: str, solves: dict[str, Event]) -> None:
    # The patterns allow for any --dashboard-prefix.
    frames = {rf".*/{name}": _PAGE, rf".*/{name}/solves": "%s"}
    add_routes(
        scheduler, [(at, _Handler, {"solves": solves, "frame": frames[at]}) for at in frames]
    )
    add_menu_entry(scheduler, name)
