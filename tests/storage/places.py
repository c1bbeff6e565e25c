"""Places to write stores in, with a view of them that does not go through the product."""

import threading
import uuid
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from tests.remote.proxy import Proxy
from tests.remote.seaweed import plain_client
from tests.remote.server import Hold, Reset, Status

S3 = pytest.param("s3", marks=pytest.mark.s3)


class Folder:
    options = None

    def __init__(self, path):
        self.path, self.url = path, str(path)

    def put(self, key, data):
        (self.path / key).parent.mkdir(parents=True, exist_ok=True)
        (self.path / key).write_bytes(data)

    def delete(self, key):
        (self.path / key).unlink()

    def contents(self):
        files = filter(Path.is_file, self.path.rglob("*"))
        return {file.relative_to(self.path).as_posix(): file.read_bytes() for file in files}


class Mounted(Folder):
    """Remote, but with real folders, as over SFTP."""

    def __init__(self, path):
        self.path, self.url = path / "top", "dir://top"
        self.options = {"path": str(path), "target_protocol": "file"}


class Bucket:
    """``server.hook`` sees the product's requests. `contents` has ETags in place of bytes."""

    def __init__(self, url, s3, proxy):
        self.url, self.server, self.options = url, proxy, {**s3, "endpoint_url": proxy.url}
        self._client, self._name = plain_client(s3["endpoint_url"], 3), url.removeprefix("s3://")

    def put(self, key, data):
        self._client.put_object(Bucket=self._name, Key=key, Body=data)

    def delete(self, key):
        self._client.delete_object(Bucket=self._name, Key=key)

    def contents(self):
        pages = self._client.get_paginator("list_objects_v2").paginate(Bucket=self._name)
        return {item["Key"]: item["ETag"] for page in pages for item in page.get("Contents", ())}


@contextmanager
def proxied(bucket, s3):
    with Proxy(s3["endpoint_url"]) as proxy:
        yield Bucket(bucket, s3, proxy)


class Simulated:
    """A bucket in memory with the proxy's hook and faults, and a hundred times its speed."""

    options = None

    def __init__(self):
        self.files, self.hook, self.server = {}, None, self
        self.url = f"simulated://{uuid.uuid4().hex}"
        self._turn = threading.RLock()

    def __enter__(self):
        fsspec.register_implementation("simulated", _FileSystem, clobber=True)
        _FileSystem.buckets[self.url.partition("://")[2]] = self
        return self

    def __exit__(self, *_):
        del _FileSystem.buckets[self.url.partition("://")[2]]

    def put(self, key, data):
        self.files[key] = data

    def delete(self, key):
        self.files.pop(key, None)

    def contents(self):
        return dict(self.files)

    def serve(self, method, key, action):
        with self._turn:
            fault = self.hook and self.hook(SimpleNamespace(method=method, key=key))
        match fault:
            case Status(403):
                raise PermissionError("403")
            case Status(code):
                raise OSError(str(code))
            case Reset(after=False):
                raise ConnectionResetError
            case Hold(reached, release):
                reached.set()
                assert release.wait(60)
        try:
            return action()
        finally:
            if isinstance(fault, Reset):
                raise ConnectionResetError


class _FileSystem(fsspec.AbstractFileSystem):
    protocol, buckets = "simulated", dict[str, Simulated]()

    def _serve(self, method, path, action):
        name, _, key = path.partition("/")
        bucket = self.buckets[name]
        return bucket.serve(method, key, lambda: action(bucket.files, key))

    def cat_file(self, path, start=None, end=None):
        return self._serve("GET", path, _read)[start:end]

    def info(self, path):
        return _described(path, self._serve("HEAD", path, _read))

    def pipe_file(self, path, value):
        self._serve("PUT", path, lambda files, key: files.update({key: value}))

    def cp_file(self, source, path):
        origin = source.partition("/")[2]
        self._serve("PUT", path, lambda files, key: files.update({key: _read(files, origin)}))

    def rm_file(self, path):
        self._serve("DELETE", path, lambda files, key: files.pop(key, None))

    def ls(self, path, detail=True):
        def entries(files, folder):
            prefix, found = f"{folder}/".lstrip("/"), {}
            for key, data in dict(files).items():
                if key.startswith(prefix):
                    name, below, _ = key.removeprefix(prefix).partition("/")
                    found[name + below] = _described(f"{path}/{name}", None if below else data)
            return list(found.values())

        return self._serve("GET", path, entries)


def _read(files, key):
    if (data := files.get(key)) is None:
        raise FileNotFoundError(key)
    return data


def _described(path, data):
    if data is None:
        return {"name": path, "type": "directory", "size": 0}
    return {"name": path, "type": "file", "size": len(data), "etag": f"tag{hash(data)}"}


class Memory:
    options = None

    def __init__(self):
        self._root = f"/{uuid.uuid4().hex}/"
        self.url = f"memory:/{self._root}".rstrip("/")

    def put(self, key, data):
        MemoryFileSystem().pipe_file(self._root + key, data)

    def delete(self, key):
        del MemoryFileSystem.store[self._root + key]

    def contents(self):
        return {
            path.removeprefix(self._root): file.getvalue()
            for path, file in dict(MemoryFileSystem.store).items()
            if path.startswith(self._root)
        }


@contextmanager
def place_of(kind, request):
    if kind == "s3":
        with proxied(request.getfixturevalue("bucket"), request.getfixturevalue("s3")) as place:
            yield place
    elif kind == "simulated":
        with Simulated() as place:
            yield place
    elif kind == "memory":
        yield Memory()
    else:
        folder = request.getfixturevalue("tmp_path")
        yield Folder(folder / "top") if kind == "disk" else Mounted(folder)
