"""A real S3 server, SeaweedFS, on 127.0.0.1 with dummy credentials and a temporary folder."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from tests.helpers import SECRET

#: Keeps AWS's libraries from looking for credentials, or a proxy, anywhere else.
ENVIRONMENT = {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}

_KEY = "dummy-key"
_SERVICES = "master", "volume", "filer", "s3"
_MISSING = (
    "SeaweedFS's `weed` is not on PATH. Install it with `conda install -c conda-forge seaweedfs`, "
    "or `brew install seaweedfs`."
)


def options_for(endpoint):
    return {"key": _KEY, "secret": SECRET, "endpoint_url": endpoint}


def plain_client(endpoint, tries=1):
    """A client that takes keys literally, caches nothing, and retries only if it is told to."""
    return boto3.client(
        "s3",
        endpoint_url=endpoint,
        aws_access_key_id=_KEY,
        aws_secret_access_key=SECRET,
        region_name="us-east-1",
        config=Config(signature_version="s3v4", retries={"total_max_attempts": tries}),
    )


def _free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in held]


def _wait_until_writable(endpoint, process, log):
    client, deadline = plain_client(endpoint), time.monotonic() + 90
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(BotoCoreError, ClientError):
            client.create_bucket(Bucket="ready")
        with suppress(BotoCoreError, ClientError):
            client.put_object(Bucket="ready", Key="ready", Body=bytes(4096))
            return
        time.sleep(0.2)
    raise RuntimeError(f"SeaweedFS did not start:\n{log.read_text()[-2000:]}")


@contextmanager
def seaweed(parent=None):
    """Yields the server's storage options."""
    if not (weed := shutil.which("weed")):
        raise SystemExit(_MISSING)
    names = [f"{service}.port{kind}" for service in _SERVICES for kind in ("", ".grpc")]
    ports = dict(zip(names, _free_ports(len(names)), strict=True))
    with tempfile.TemporaryDirectory(prefix="rebk-s3-", dir=parent) as folder:
        keys = [{"accessKey": _KEY, "secretKey": SECRET}]
        user = {"name": "dummy", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
        Path(folder, "s3.json").write_text(json.dumps({"identities": [user]}))
        flags = {
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "s3.ip.bind": "127.0.0.1",
            **ports,
            "dir": folder,
            "filer.localSocket": f"{folder}/filer.sock",
            "s3.localSocket": f"{folder}/s3.sock",
            "s3": "true",
            "s3.config": f"{folder}/s3.json",
            "s3.iam": "false",
            "s3.port.iceberg": 0,
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 1024,
            "volume.max": 10_000,  # each bucket takes a volume of its own
        }
        log = Path(folder, "log")
        with log.open("w") as output:
            process = subprocess.Popen(
                [weed, "server", *(f"-{name}={value}" for name, value in flags.items())],
                cwd=folder,
                # None of the user's own settings or credentials.
                env={
                    "HOME": folder,
                    "TMPDIR": folder,
                    "WEED_MASTER_VOLUME_GROWTH_COPY_1": "1",
                    **ENVIRONMENT,
                },
                stdout=output,
                stderr=output,
            )
        try:
            endpoint = f"http://127.0.0.1:{ports['s3.port']}"
            _wait_until_writable(endpoint, process, log)
            yield options_for(endpoint)
        finally:
            process.kill()  # a graceful stop takes many seconds, to save data that nobody wants
            process.wait()
            for port in ports.values():  # no flag moves these sockets
                for leftover in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                    leftover.unlink(missing_ok=True)


if __name__ == "__main__":
    os.environ.update(ENVIRONMENT)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with suppress(KeyboardInterrupt), seaweed() as options:
        print(f"storage_options: {json.dumps(options)}")
        print(f"For the tests: pytest --s3={options['endpoint_url']}")
        print("Ctrl-C stops the server and deletes its data.", flush=True)
        signal.pause()
