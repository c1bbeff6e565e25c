"""What is asked of a place that holds files. Each method is one try, and names are literal."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from rebk_dask.errors import StoreError
from rebk_dask.storage.versions import Version

#: Names below a folder, with the version where the listing gives it. A folder's name ends in /.
Listing = dict[str, Version | None]
Sink = Callable[[bytes], object]
Range = tuple[int, int]

IN_FLIGHT = 16  # requests at once, which hide the latency of a bucket


class Unlisted(StoreError):
    """A site does not say which files it has."""


class Backend(ABC):
    """Absence is FileNotFoundError, or an empty listing. No other failure may look like it."""

    @abstractmethod
    def stat(self, address: str) -> Version:
        """Of a file. A folder counts as absent."""

    @abstractmethod
    def get(self, address: str, part: Range | None, sink: Sink) -> Version | None:
        """Give ``sink`` the bytes. Returns which version they are of, if the reply says so."""

    @abstractmethod
    def list(self, address: str, deep: bool) -> Listing:
        """What is directly in a folder or, if ``deep``, all the files below it."""

    def put(self, address: str, data: memoryview) -> None:
        raise NotImplementedError("it can only be read")

    def delete(self, address: str) -> None:
        raise NotImplementedError("it can only be read")

    def copy(self, address: str, target: str) -> None:
        raise NotImplementedError("it can only be read")
