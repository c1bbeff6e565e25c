import gc
import os
import re
import signal
import sys
import uuid
from contextlib import ExitStack, contextmanager
from functools import partial

import dask
import fsspec
import pytest
from distributed.utils import get_mp_context

from rebk_dask import cli
from tests.helpers import patched_workers, start_cluster, take_route
from tests.host.pretending import HIDDEN, pretend

CLUSTERS = {"client", "mortal"}  # fixtures
# These files go first, so that the run does not end with one process at work on one of them.
LONGEST = {
    *("test_examples", "test_failed_requests", "test_docs", "test_notebook", "test_contract"),
    *("test_honesty", "test_hard_problems", "test_sites", "test_driver_faults", "test_rungs"),
}
PRELOADED = [
    *("rebk_dask", "dask.dataframe", "distributed.dashboard.worker", "llvmlite.binding"),
    *("pyarrow.csv", "pyarrow.parquet", "s3fs", "tests.helpers"),
]
# By default, each idle cluster spends a seventh of a core on watching itself.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def fixtures_of(item):
    """Those that a test names, and those that its parameters have it ask for."""
    given = getattr(getattr(item, "callspec", None), "params", {})
    words = {value for value in given.values() if isinstance(value, str)}
    asked = ["client"] * bool(given.get("on_cluster") or "cluster" in words) + ["s3"] * (
        "s3" in words
    )
    return {*getattr(item, "fixturenames", ()), *asked}


def pytest_addoption(parser):
    parser.addoption(
        "--pretend", choices=list(HIDDEN), help="On Linux, take on the limits of another system."
    )
    parser.addoption(
        "--s3", default="moto", help="moto, seaweed, or the URL that `make s3-server` printed."
    )


def pytest_configure(config):
    if system := config.getoption("--pretend"):
        pretend(system)
    if not re.fullmatch(r"moto|seaweed|http://127\.0\.0\.1:\d+", config.getoption("--s3")):
        raise pytest.UsageError("--s3 takes moto, seaweed or http://127.0.0.1:PORT.")
    # Set before any cluster starts, so that its workers inherit them.
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_PROXY="127.0.0.1")
    dask.config.set(QUIET)
    gc.set_threshold(20_000)
    if sys.platform == "linux" and not config.getoption("--pretend"):
        # Workers then start in a tenth of the time.
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        get_mp_context().set_forkserver_preload(PRELOADED)


def pytest_itemcollected(item):
    if "s3" in fixtures_of(item):
        item.add_marker("s3")
    if {*CLUSTERS, "page", "s3"} & fixtures_of(item):
        item.add_marker("slow")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in LONGEST)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through every test and library


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_raises():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it


@pytest.fixture(autouse=True)
def _default_scheduler():
    """A default client that closes while another is open leaves Dask set to use one."""
    with dask.config.set(scheduler=None):
        yield


@pytest.fixture(scope="session")
def client():
    with start_cluster() as client:
        yield client


@pytest.fixture
def persist(client):
    """`client.persist` until the test ends: a traceback can hold a frame for much longer."""
    futures = []

    def persist(collection):
        collection = client.persist(collection)
        futures.extend(client.futures_of(collection))
        return collection

    yield persist
    client.cancel(futures)


@pytest.fixture
def scratch(tmp_path):
    """Dask's temporary directory, for tests to see what is left in it."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


@pytest.fixture
def rebk(capsys, tmp_path, monkeypatch):
    """Runs the command in a fresh folder; returns its exit status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = cli.run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def route(request, monkeypatch):
    """Makes a small matrix take the way through `auto` that a large one would."""
    take_route(request.param, monkeypatch)
    clusters = [request.getfixturevalue(name) for name in CLUSTERS & fixtures_of(request.node)]
    with ExitStack() as stack:
        for client in clusters:
            stack.enter_context(patched_workers(client, partial(take_route, request.param)))
        yield request.param


@contextmanager
def _moto():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture(scope="session")
def s3(pytestconfig):
    """The storage options of an S3 server on this machine. Nothing else is ever contacted."""
    from tests.remote.seaweed import options_for, seaweed

    server = pytestconfig.getoption("--s3")
    if server == "moto":
        with _moto() as endpoint:
            yield options_for(endpoint)
    elif server == "seaweed":
        with seaweed() as options:
            yield options
    else:
        yield options_for(server)


@pytest.fixture
def bucket(s3):
    url = f"s3://{uuid.uuid4().hex}"
    fsspec.filesystem("s3", **s3).mkdir(url)
    return url
