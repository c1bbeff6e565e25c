"""Machine code kept between processes. Where there is no folder for it, it is made afresh."""

from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from rebk_dask.host.caches import code_folder

_SOURCES = Path(__file__).parent
FOLDER = code_folder(_SOURCES)


class KeptCode:
    """A file starts with a digest of its code and of all that went into that.

    So one that is stale, damaged or still being written is never run, and needs no lock.
    """

    def __init__(self, description: str) -> None:
        sources = b"".join(path.read_bytes() for path in sorted(_SOURCES.glob("*.py")))
        self._path = FOLDER and FOLDER / f"{sha256(description.encode()).hexdigest()[:24]}.kernel"
        self._origin = description.encode() + sources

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
