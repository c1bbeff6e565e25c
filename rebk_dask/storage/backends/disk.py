"""The machine's own files."""

import os
import shutil
from stat import S_ISDIR

from rebk_dask.errors import writing
from rebk_dask.storage.backends.base import Backend, Listing, Range, Sink
from rebk_dask.storage.versions import Version


class Disk(Backend):
    def stat(self, address: str) -> Version:
        if S_ISDIR((status := os.stat(address)).st_mode):
            raise FileNotFoundError(address)
        return Version(status.st_size, str(status.st_mtime_ns))

    def get(self, address: str, part: Range | None, sink: Sink) -> None:
        with open(address, "rb") as file:
            file.seek(part[0] if part else 0)
            sink(file.read(part[1] - part[0] if part else -1))

    def list(self, address: str, deep: bool, above: tuple[str, ...] = ()) -> Listing:
        listing = Listing()
        if (real := os.path.realpath(address)) in above:  # a link that leads round in a circle
            return listing
        with os.scandir(address) as found:
            entries = [(entry.name, entry.is_dir()) for entry in found]
        for name, is_folder in entries:
            if is_folder and deep:
                within = self.list(os.path.join(address, name), deep, (*above, real))
                listing |= {f"{name}/{inner}": None for inner in within}
            else:
                listing[name + "/" * is_folder] = None
        return listing

    def put(self, address: str, data: memoryview) -> None:
        with writing(address):
            os.makedirs(os.path.dirname(address), exist_ok=True)
            with open(address, "wb") as file:
                file.write(data)

    def delete(self, address: str) -> None:
        os.remove(address)

    def copy(self, address: str, target: str) -> None:
        shutil.copyfile(address, target)
