import pytest

from tests.remote.proxy import Proxy


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("rebk_dask.storage.retries.PAUSES", (0, 0, 0))


@pytest.fixture
def proxy(s3):
    """Its ``options`` reach the S3 server by way of its log and its hook."""
    with Proxy(s3["endpoint_url"]) as proxy:
        proxy.options = {**s3, "endpoint_url": proxy.url}
        yield proxy
