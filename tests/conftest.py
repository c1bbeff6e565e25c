import signal
import uuid

import dask
import fsspec
import pytest

from rebk_dask import cli
from tests.helpers import SECRET, start_cluster, take_route
from tests.host.pretending import HIDDEN, pretend


def pytest_addoption(parser):
    parser.addoption(
        "--pretend", choices=list(HIDDEN), help="On Linux, take on the limits of another system."
    )


def pytest_configure(config):
    if system := config.getoption("--pretend"):
        pretend(system)


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_raises():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it


@pytest.fixture(scope="session")
def client():
    with start_cluster() as client:
        yield client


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
    return request.param


@pytest.fixture(scope="session")
def s3():
    """The storage options of an S3 server on this machine. Nothing else is ever contacted."""
    from moto.server import ThreadedMotoServer

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        yield {
            "key": "dummy-key",
            "secret": SECRET,
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        }
        server.stop()


@pytest.fixture
def bucket(s3):
    url = f"s3://{uuid.uuid4().hex}"
    fsspec.filesystem("s3", **s3).mkdir(url)
    return url
