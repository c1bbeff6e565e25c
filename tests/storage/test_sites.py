"""Every format, from web servers of every habit, and from servers that fail."""

import gc
import re
import traceback

import pytest

import rebk_dask as rk
from tests.helpers import assert_solves, error, lapack, make_system
from tests.remote.server import Reset, ShortBody, Status
from tests.remote.website import SIGNATURE, Website
from tests.storage.formats import WRITERS, files_of, solve, upload, write

A, b = make_system(3000, 8)
OTHER = make_system(3000, 8, seed=1)[0]
HABITS = [
    {},
    {"ranges": False},
    {"validator": "Last-Modified"},
    {"gzipped": True},
    {"signed": True},
    {"signed": True, "ranges": False, "validator": None},
]
each_format = pytest.mark.parametrize("name", WRITERS)


@each_format
@pytest.mark.slow
def test_a_site_of_any_habit(name, tmp_path):
    write(tmp_path / name, A, b)
    for habit in HABITS:
        with Website(tmp_path, listings=name == "folder", **habit) as site:
            assert_solves(solve(site.link(name), b), A, b)


@each_format
def test_nothing_is_fetched_twice(name, tmp_path):
    size = sum(file.stat().st_size for file in files_of(write(tmp_path / name, A, b)))
    with Website(tmp_path, listings=name == "folder") as site:
        solve(site.link(name), b, rtol=1e-12)
        assert sum(request.sent for request in site.take_log()) <= 1.2 * size


@pytest.mark.parametrize("ranges", [True, False])
@each_format
@pytest.mark.slow
def test_a_site_that_changes_at_each_request(name, ranges, tmp_path):
    old, new, gone = (tmp_path / state for state in ("old", "new", "gone"))
    for folder, matrix in ((old, A), (new, OTHER), (gone, None)):
        folder.mkdir()
        if matrix is not None:
            write(folder / name, matrix, b)
    with Website(old, listings=name == "folder", ranges=ranges) as site:
        solve(site.link(name), b)
        for turn in range(1, len(site.take_log())):
            for later in (new, gone):

                def swap(request, turn=turn, later=later):
                    if request.number == turn:
                        site.folder = later

                site.folder, site.hook = old, swap
                try:
                    x = solve(site.link(name), b).x
                except (rk.StoreError, rk.InputError) as refusal:
                    assert name in str(refusal)
                    assert re.search("changed|deleted|replaced|not exist|No group", str(refusal))
                else:
                    assert min(error(x, lapack(matrix, b)) for matrix in (A, OTHER)) < 1e-6
                site.take_log()


@pytest.fixture(params=["site", pytest.param("s3", marks=pytest.mark.s3)])
def served(request, name, tmp_path, no_pauses):
    """The server, and a call that solves from it."""
    path = write(tmp_path / name, A, b)
    if request.param == "site":
        with Website(tmp_path, signed=True, listings=name == "folder") as site:
            yield site, lambda: solve(site.link(name), b)
    else:
        proxy, bucket, s3 = map(request.getfixturevalue, ("proxy", "bucket", "s3"))
        url = upload(path, bucket, s3)
        yield proxy, lambda: solve(url, b, storage_options=proxy.options)


@each_format
def test_each_request_fails_once(served):
    server, call = served
    faults, seen = [Status(429), Status(500), Reset(), ShortBody()], set()

    def first_time(request):
        if (key := (request.method, request.key, request.query, request.range)) not in seen:
            seen.add(key)
            return faults[len(seen) % len(faults)]
        return None

    server.hook = first_time
    assert_solves(call(), A, b)


@each_format
def test_a_lasting_failure_is_named_without_the_signature(served):
    server, call = served
    call()
    count = len(server.take_log())
    for turn, (code, named) in {
        0: (503, "503"),
        1: (403, "denied"),
        count - 1: (403, "denied"),
    }.items():
        server.hook = lambda request, turn=turn, code=code: (
            Status(code) if request.number >= turn else None
        )
        with pytest.raises(rk.StoreError, match=named) as caught:
            call()
        assert SIGNATURE not in "".join(traceback.format_exception(caught.value))
        server.take_log()


def test_hdf5_garbage_is_not_collected_while_h5py_waits_for_bytes(tmp_path):
    write(tmp_path / "A.h5", A, b)

    def observe(request):
        if request.number > 1:  # past the file's signature, so within h5py
            collecting.append(gc.isenabled())

    with Website(tmp_path, hook=observe) as site:
        collecting = []
        assert_solves(rk.solve(site.link("A.h5"), b), A, b)
    assert collecting and not any(collecting)
    assert gc.isenabled()
