"""One case on one scheduler, with the solves that several promises look at."""

import shutil
import tempfile
import threading
import uuid
import warnings
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rebk_dask as rk
from tests.helpers import error

PATIENCE = 60  # seconds, after which a wait counts as a hang


class Place(NamedTuple):
    """A folder, and the address at which a web server shows it."""

    folder: Path
    url: str

    def fresh(self):
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        return Place(folder, f"{self.url}/{folder.name}")


class Input(NamedTuple):
    keywords: dict
    b: np.ndarray
    x: np.ndarray
    z: np.ndarray


class Watched(NamedTuple):
    result: rk.Result
    checks: list  # what the callback was given
    events: list


@contextmanager
def published(client):
    """Yields a list, which after the block has the events of the solves in it."""
    events, arrived, marker = [], threading.Event(), uuid.uuid4().hex
    if client is None:
        yield events
        return
    client.subscribe_topic("rebk", lambda stamped: events.append(stamped[1]))
    client.subscribe_topic(marker, lambda _: arrived.set())

    def catch_up():  # events come in order, and one sent before the subscription began is lost
        arrived.clear()
        for _ in range(10 * PATIENCE):
            client.log_event(marker, None)
            if arrived.wait(0.1):
                return
        raise TimeoutError("no event arrives")

    try:
        catch_up()
        yield events
        catch_up()
    finally:
        client.unsubscribe_topic("rebk")
        client.unsubscribe_topic(marker)


class Trial:
    def __init__(self, case, place, client=None):
        self.case, self.place, self.client, self._inputs = case, place, client, {}

    def input(self, variant=None):
        if variant not in self._inputs:
            A, b = self.case.system(variant)
            keywords = self.case.form(A, b, self.place.fresh()) | self.case.keywords
            self._inputs[variant] = Input(keywords, b, *self.case.solution(A, b))
        return self._inputs[variant]

    def keywords(self, variant=None, **more):
        return self.input(variant).keywords | {"client": self.client} | more

    def solve(self, variant=None, **more):
        return self.checked(lambda: rk.solve(**self.keywords(variant, **more)), variant)

    def checked(self, get_result, variant=None):
        """What holds for every result, however the solve ended."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rk.ConvergenceWarning)
            result = get_result()
        warned = sum(warning.category is rk.ConvergenceWarning for warning in caught)
        assert warned == (not result.converged), result.summary()
        assert result.converged == result.status.converged
        self.assert_is_an_iterate(result.x)
        if result.converged:
            assert error(result.x, self.input(variant).x) < 1e-7, result.summary()
        return result

    def assert_is_an_iterate(self, x):
        exact = self.input().x
        assert (x.shape, x.dtype) == (exact.shape, exact.dtype) and np.isfinite(x).all()
        if bounds := self.case.keywords.get("bounds"):
            assert np.array_equal(x, np.clip(x, *bounds))

    def watch(self, stop=False, **more):
        checks = []
        with published(self.client) as events:
            result = self.solve(callback=lambda check: checks.append(check) or stop, **more)
        return Watched(result, checks, events)

    def new_path(self):
        return self.place.fresh().folder / "run.ckpt"

    @cached_property
    def whole(self):
        """A solve that is left to finish."""
        return self.watch()

    @cached_property
    def stopped(self):
        """A solve whose callback returns True."""
        return self.watch(stop=True)

    @cached_property
    def _saved(self):
        path = self.new_path()
        return self.solve(checkpoint=path, callback=lambda _: True), path

    def saved(self):
        """The result of a solve that stopped at its first check, and a copy of its checkpoint."""
        result, path = self._saved
        return result, shutil.copy(path, self.new_path())
