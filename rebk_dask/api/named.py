"""Runs that outlive their client."""

import threading
import time
from contextlib import suppress
from typing import Any

from rebk_dask.api.run import WAIT_SECONDS, Run
from rebk_dask.api.solution import warn_unless_converged
from rebk_dask.errors import InputError, suggestion
from rebk_dask.execution import datasets
from rebk_dask.formulation.options import Options
from rebk_dask.monitoring.feed import LIVE, STARTING
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import current_client
from rebk_dask.result import Progress, Result, views
from rebk_dask.solving.hosted.handle import Handle
from rebk_dask.solving.hosted.named import start

_REFRESH_SECONDS = 0.5


class NamedRun(Run):
    """It holds nothing of its own: all that it shows is asked of the cluster."""

    def __init__(self, handle: Handle, progress: bool | None = False) -> None:
        self._handle, self.name = handle, handle.run["name"]
        self._shown: threading.Thread | None = None
        if (watchers := Watchers(progress, self._facts())).listeners:
            watchers.link_to(handle.client)
            self._shown = threading.Thread(target=self._show, args=[watchers], daemon=True)
            self._shown.start()

    def _facts(self) -> dict[str, Any]:
        return {name: self._handle.run[name] for name in ("solve", "name", "started")}

    def _state(self) -> dict[str, Any]:
        """The latest event, with all the records."""
        return {"status": "unknown", "records": []} | self._facts() | (self._handle.latest() or {})

    def _show(self, watchers: Watchers) -> None:
        last: dict[str, Any] = {"status": STARTING}
        with suppress(Exception):  # the client has closed, or lost its scheduler
            while last["status"] in LIVE:
                if (state := self._state()) != last:
                    watchers(state)
                last = state
                time.sleep(_REFRESH_SECONDS * (last["status"] in LIVE))

    @property
    def progress(self) -> Progress | None:
        return Progress(**last[0]) if (last := self._handle.latest("last")) else None

    @property
    def x(self) -> Array | None:
        return self._handle.x()

    def cancel(self) -> None:
        self._handle.cancel()

    def done(self) -> bool:
        return self._handle.done()

    def result(self, timeout: float | None = None) -> Result:
        while not self._handle.wait(WAIT_SECONDS if timeout is None else max(timeout, 0.05)):
            if timeout is not None:
                raise TimeoutError(f"The run {self.name!r} is still going.")
        if self._shown is not None:
            self._shown.join(2 * _REFRESH_SECONDS)
        warn_unless_converged(result := self._handle.outcome().result())
        return result

    def forget(self) -> None:
        self._handle.forget()

    def __repr__(self) -> str:
        state = self._state()
        where = f", {state['records'][-1]['passes']:.1f} passes" if state["records"] else ""
        return f"<Run {self.name!r}: {state['status']}{where}>"


class Runs(list[NamedRun]):
    def _repr_html_(self) -> str:
        return views.runs([run._state() for run in self])


def _cluster(client: Any, needs: str) -> Any:
    if (client := current_client(client)) is None:
        raise InputError(f"{needs} needs a cluster. Start a distributed.Client, or pass client=.")
    return client


def _checked(name: Any) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"name must be a line of text, not {name!r}.")
    return name


def submit_named(A: Any, b: Any, options: Options, name: Any) -> Run:
    if options.callback is not None:
        raise InputError(
            "name does not go with callback, which needs the client that a named run outlives. "
            "Watch run.progress instead."
        )
    name, _ = _checked(name), _cluster(options.client, "A run with a name")
    return NamedRun(start(A, b, options, name), options.progress)


def runs(client: Any = None) -> list[Run]:
    """List the named runs on a cluster, under way or ended, the oldest first.

    Parameters
    ----------
    client
        A ``distributed.Client``. By default the current one.

    Returns
    -------
    list of Run
        A notebook shows it as a table.
    """
    client = _cluster(client, "runs")
    handles = filter(None, (Handle.find(client, name) for name in datasets.names(client)))
    found: Any = Runs(map(NamedRun, sorted(handles, key=lambda handle: handle.run["started"])))
    return found


def attach(name: str, client: Any = None, *, progress: bool | None = None) -> Run:
    """Get the handle of a run that `submit` started under this name, from any client.

    Parameters
    ----------
    name
        As it was given to `submit`.
    client
        A ``distributed.Client``. By default the current one.
    progress
        Whether to show progress. By default, in a terminal or a notebook.

    Raises
    ------
    InputError
        If the cluster has no run of this name.
    """
    client = _cluster(client, "attach")
    if (handle := Handle.find(client, _checked(name))) is None:
        others = datasets.names(client)
        hint = suggestion(name, others) if others else "It has no named runs at all."
        raise InputError(f"The cluster has no run named {name!r}. {hint}")
    return NamedRun(handle, progress)
