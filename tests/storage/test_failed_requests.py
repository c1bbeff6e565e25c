"""Each request of a prepare, an overwrite, an append and a solve fails in turn.

A simulated bucket and a real S3 server take every request. moto is slow, and takes a seeded few.
"""

import itertools
import random
import re

import numpy as np
import pytest

import rebk_dask as rk
from tests.helpers import assert_solves, make_system
from tests.remote.server import Reset, ShortBody, Status
from tests.storage.places import S3, place_of

OLD, b = make_system(12, 3)
NEW = make_system(12, 3, seed=1)[0]
NEIGHBOURS = "notes.txt", "a.zarr2/zarr.json", "a.zarr.bak/A/c/0/0", "a/zarr.json"
GUESTS = "a.zarr/README", "a.zarr/A/c/notes", "a.zarr/mine/zarr.json"
PASSING = Status(500), Status(503), Status(429), Reset(), Reset(after=True), ShortBody()
LASTING = {"403": Status(403), "503": Status(503), "reset": Reset()}
MODES = ["once", "from then on", "reply lost"]

pytestmark = [
    pytest.mark.parametrize("place", ["simulated", S3], indirect=True),
    pytest.mark.parametrize("mode", MODES),
]


@pytest.fixture
def place(request, monkeypatch):
    monkeypatch.setattr("rebk_dask.storage.retries.PAUSES", (0,))
    with place_of(request.param, request) as place:
        place.sampled = request.param == "s3" and request.config.getoption("--s3") == "moto"
        for key in NEIGHBOURS:
            place.put(key, key.encode())
        yield place


def prepare(place, A, height, **keywords):
    url, options = f"{place.url}/a.zarr", place.options
    return rk.prepare(A, url, block_size=(height, 3), storage_options=options, **keywords)


def stored(place):
    store = rk.open_matrix(f"{place.url}/a.zarr", storage_options=place.options)
    store.verify()
    return store.to_dask().compute(scheduler="sync")


def others(contents):
    return {key: contents.get(key) for key in NEIGHBOURS + GUESTS}


def outcomes(place, mode, call):
    """What ``call`` returns or raises, with the requests failed in turn. The first fails none."""
    rng, seen = random.Random(f"{mode} {call.__name__}"), []
    place.server.hook = seen.append
    outcome, place.server.hook = call(), None
    yield outcome
    turns = range(len(seen))
    for turn in rng.sample(turns, 1) if place.sampled else turns:
        count, passing = itertools.count(), rng.choice(PASSING)
        cause = rng.choice(list(LASTING)) if mode == "from then on" else "reset"

        def hook(request, turn=turn, count=count, passing=passing, cause=cause):
            if (number := next(count)) == turn and mode != "from then on":
                return passing if mode == "once" else Reset(after=True)
            return LASTING[cause] if number >= turn and mode != "once" else None

        print(f"request {turn}, about {seen[turn].method} {seen[turn].key}: {passing}, {cause}")
        place.server.hook = hook
        try:
            outcome = call()
        except rk.StoreError as error:
            assert mode != "once"
            named = {"403": "denied", "503": "503", "reset": "(?i)connect|reset"}[cause]
            assert re.search(named, str(error)) and "a.zarr" in str(error)
            outcome = error
        place.server.hook = None
        yield outcome


def test_a_first_prepare(place, mode):
    before, whole = place.contents(), None

    def first():
        return prepare(place, NEW, 6)

    for outcome in outcomes(place, mode, first):
        whole = whole or place.contents()
        assert others(place.contents()) == others(before)
        try:
            np.testing.assert_array_equal(stored(place), NEW)
        except (rk.InputError, rk.StoreError) as error:
            assert isinstance(outcome, rk.StoreError)
            assert re.search("incomplete|does not exist|not a prepared store", str(error))
            prepare(place, NEW, 6)
        else:
            if place.contents() != whole:
                assert mode != "once"
                prepare(place, NEW, 6, overwrite=True)
        assert place.contents() == whole
        for key in whole.keys() - before.keys():
            place.delete(key)


@pytest.mark.slow
def test_an_overwrite(place, mode):
    prepare(place, OLD, 6)
    for key in GUESTS:
        place.put(key, key.encode())
    before = place.contents()

    def overwrite():
        return prepare(place, NEW, 12, overwrite=True)

    for outcome in outcomes(place, mode, overwrite):
        assert others(place.contents()) == others(before)
        allowed = [NEW, OLD] if isinstance(outcome, rk.StoreError) else [NEW]
        found = stored(place)
        assert any(np.array_equal(found, A) for A in allowed)
        prepare(place, OLD, 6, overwrite=True)
        assert place.contents() == before


@pytest.mark.filterwarnings("ignore:.*The rows have been appended")
@pytest.mark.slow
def test_an_append(place, mode):
    prepare(place, OLD[:8], 6)
    for key in GUESTS:
        place.put(key, key.encode())
    before = place.contents()

    def append():
        return prepare(place, OLD[8:], 6, append=True)

    for outcome in outcomes(place, mode, append):
        assert others(place.contents()) == others(before)
        found = stored(place)
        if not isinstance(outcome, rk.StoreError):
            assert len(found) == 12
        elif "may or may not" not in str(outcome):
            assert len(found) == 8
        np.testing.assert_array_equal(found, OLD[: len(found)])
        prepare(place, NEW[:1], 6, append=True)
        np.testing.assert_array_equal(stored(place), np.vstack([found, NEW[:1]]))
        prepare(place, OLD[:8], 6, overwrite=True)
        assert place.contents() == before


def test_a_solve(place, mode):
    prepare(place, OLD, 6)
    before = place.contents()

    def solve():
        return rk.solve(f"{place.url}/a.zarr", b, storage_options=place.options)

    for outcome in outcomes(place, mode, solve):
        if not isinstance(outcome, rk.StoreError):
            assert_solves(outcome, OLD, b)
    assert place.contents() == before
