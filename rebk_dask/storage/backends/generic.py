"""Any other file system of fsspec, by those of its methods that take a name as it is."""

from collections.abc import Mapping
from typing import Any

import fsspec

from rebk_dask.storage.backends.base import Backend, Listing, Range, Sink
from rebk_dask.storage.versions import Version

_TAGS = "etag", "ETag"
#: A listing may spell these otherwise than a request for one file does.
_TIMES = "mtime", "LastModified", "last_modified", "updated", "modify", "created"


def _version(info: Mapping[str, Any], keys: tuple[str, ...]) -> Version | None:
    tag = next((str(info[key]).strip('"') for key in keys if info.get(key)), "")
    return Version(int(info["size"]), tag) if tag and info.get("size") is not None else None


class Generic(Backend):
    def __init__(self, storage_options: Mapping[str, Any]) -> None:
        self._options = storage_options

    def open(self, address: str) -> tuple[Any, str]:
        filesystem, path = fsspec.core.url_to_fs(address, **self._options)
        filesystem.invalidate_cache()
        return filesystem, path

    def stat(self, address: str) -> Version:
        filesystem, path = self.open(address)
        if (info := filesystem.info(path))["type"] == "directory":
            raise FileNotFoundError
        size = info.get("size")
        return _version(info, _TAGS + _TIMES) or Version(size or 0, "", size is not None)

    def get(self, address: str, part: Range | None, sink: Sink) -> None:
        filesystem, path = self.open(address)
        start, end = part or (None, None)
        sink(filesystem.cat_file(path, start=start, end=end))

    def list(self, address: str, deep: bool) -> Listing:
        filesystem, path = self.open(address)
        listing, folders = Listing(), [(path.rstrip("/"), "")]
        for folder, prefix in folders:  # not by `find`, which skips a folder that fails
            for info in filesystem.ls(folder, detail=True):
                if (entry := info["name"].rstrip("/")).lstrip("/") == folder.lstrip("/"):
                    continue
                name = prefix + entry.rpartition("/")[2]
                if info["type"] != "directory":
                    listing[name] = _version(info, _TAGS)
                elif deep:
                    folders.append((entry, f"{name}/"))
                else:
                    listing[f"{name}/"] = None
        return listing

    def put(self, address: str, data: memoryview) -> None:
        filesystem, path = self.open(address)
        try:
            filesystem.pipe_file(path, bytes(data))
        except FileNotFoundError:  # a file system with real folders
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            filesystem.pipe_file(path, bytes(data))

    def delete(self, address: str) -> None:
        filesystem, path = self.open(address)
        filesystem.rm_file(path)

    def copy(self, address: str, target: str) -> None:
        filesystem, path = self.open(address)
        try:
            filesystem.cp_file(path, self.open(target)[1])
        except (NotImplementedError, FileNotFoundError):
            self.put(target, memoryview(filesystem.cat_file(path)))
