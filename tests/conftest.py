import dask
import pytest

from rebk_dask import cli
from tests.helpers import start_cluster, take_route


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
