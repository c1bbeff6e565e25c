"""Machine code kept between processes. Where there is no folder for it, it is made afresh."""

from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path

from rebk_dask.host.caches import code_folder

FOLDER = code_folder(Path(__file__).parent)


@cache
def _digest_of(sources: Path) -> bytes:
    return sha256(b"".join(path.read_bytes() for path in sorted(sources.glob("*.py")))).digest()


class KeptCode:
    """A file starts with a digest of its code and of all that went into that.

    So one that is stale, damaged or still being written is never run, and needs no lock.
    """

    def __init__(self, description: str, sources: Path) -> None:
        self._path = FOLDER and FOLDER / f"{sha256(description.encode()).hexdigest()[:24]}.kernel"
        self._origin = description.encode() + _digest_of(sources)

    def _digest(self, code: bytes) -> bytes:
        return sha256(self._origin + code).digest()

    def read(self) -> bytes | None:
        if self._path is None:
            return None
        with suppress(OSError):
            content = self._path.read_bytes()
            digest, code = content[: sha256().digest_size], content[sha256().digest_size :]
            return code if digest == self._digest(code) else None
        return None

    def write(self, code: bytes) -> None:
        if self._path is None:
            return
        with suppress(OSError):
            self._path.write_bytes(self._digest(code) + code)
