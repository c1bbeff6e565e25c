"""What one process fetches for one call: ahead of its use and, where there is room, only once.

A file is fetched in pieces. A piece waits in memory until it is read, and stays there until the
room is needed. It then goes to the scratch disk, unless its reader keeps it anyway.
"""

import threading
import time
import uuid
from bisect import bisect_right
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple, Protocol
from weakref import WeakValueDictionary

import numpy as np
from distributed import get_worker

from rebk_dask.dask_internals import memory_limit_of
from rebk_dask.numeric import Array
from rebk_dask.storage.backends.base import IN_FLIGHT, Range
from rebk_dask.storage.spool import Place, Spool
from rebk_dask.storage.versions import Version

PIECE_BYTES = 2**23  # a longer range is split, so that it comes over several connections
_SHARE, _MOST_MEMORY = 1 / 6, 2**28
_IDLE_SECONDS = 600.0  # after which a worker gives up on a client that never said it was done


class RemoteFile(Protocol):
    @property
    def address(self) -> str: ...

    @property
    def version(self) -> Version | None: ...

    def fetch(self, part: Range | None, likely_size: int) -> Array: ...

    def fetch_into(self, file: IO[bytes]) -> Version: ...


class Part(NamedTuple):
    """Bytes of a file. One of no known version comes whole, and ``stop`` is only a guess."""

    file: RemoteFile
    start: int
    stop: int


@dataclass(eq=False)
class _Piece:
    file: RemoteFile
    start: int
    stop: int
    data: Array | None = None
    place: Place | None = None
    failure: Exception | None = None  # of a fetch ahead, which its reader is to hear of
    lost: bool = False  # it has been here, and there was no room to keep it
    plans: set[object] = field(default_factory=set)  # that have yet to read it
    loading: threading.Lock = field(default_factory=threading.Lock)

    @property
    def in_memory(self) -> bool:
        """Whether it comes that way. A file with no ranges can be of any size."""
        return self.file.version is None or self.file.version.in_ranges

    @property
    def nbytes(self) -> int:
        return (self.stop - self.start) * self.in_memory


class Downloads:
    """Pickles as a name: each process has its own pieces, and its own ``memory`` for them."""

    def __init__(self, memory_limit: int = 2**28, name: str | None = None) -> None:
        self._limit, self.name = memory_limit, name or uuid.uuid4().hex
        self.memory = int(min(_SHARE * memory_limit, _MOST_MEMORY))
        #: Whether another process may have pieces under this name.
        self.travelled = False
        self._lock, self._fetchers = threading.RLock(), 0
        self._queues: deque[deque[_Piece]] = deque()
        self._used = time.monotonic()
        self.clear()
        _by_name[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        self.travelled = True
        return _arrived, (self._limit, self.name)

    def clear(self) -> None:
        """Give back the memory and the disk."""
        with self._lock:
            self._pieces: dict[Hashable, list[_Piece]] = {}
            self._awaited: dict[_Piece, int] = {}  # under way or at hand, and their bytes
            self._spent: dict[_Piece, int] = {}  # at hand though read, the oldest first
            self._awaited_bytes = self._spent_bytes = 0
            self._spool = Spool()
            self._queues.clear()

    def read(self, part: Part, keep: bool = False) -> Array:
        """Read-only. With ``keep`` the caller will not ask again, so no copy is held."""
        self._used = time.monotonic()
        pieces = self._cover(part)
        if len(pieces) == 1:
            return self._take(pieces[0], part, keep)
        data = np.empty(part.stop - part.start, np.uint8)
        with self._planned(pieces[1:]):
            for piece in pieces:
                taken = self._take(piece, part, keep)
                data[max(piece.start - part.start, 0) :][: taken.size] = taken
        data.flags.writeable = False
        return data

    @contextmanager
    def ahead(self, parts: Iterable[Part]) -> Iterator[None]:
        """Fetch these in order, as far ahead of their reading as the memory allows."""
        with self._planned([piece for part in parts for piece in self._cover(part)]):
            yield

    def copy_whole(self, file: RemoteFile) -> Version:
        """Put a file that has no ranges on the scratch disk, and tell its version by its bytes."""
        version, place = self._copy(file)
        with self._lock:
            self._pieces[file.address, version] = [_Piece(file, 0, version.size, place=place)]
        return version

    def _copy(self, file: RemoteFile) -> tuple[Version, Place]:
        copy = (spool := self._spool).new_file()
        try:
            return file.fetch_into(copy), spool.adopt(copy)
        except BaseException:
            with suppress(OSError):
                copy.close()
            raise

    def _cover(self, part: Part) -> list[_Piece]:
        """The pieces that hold a part: those there are, and new ones in their gaps."""
        file, start, stop = part
        with self._lock:
            pieces = self._pieces.setdefault((file.address, file.version), [])
            if file.version is None or not file.version.in_ranges:
                pieces[:] = pieces or [_Piece(file, 0, file.version.size if file.version else stop)]
                return pieces[:]
            first = k = bisect_right(pieces, start, key=lambda piece: piece.stop)
            while start < stop:
                if k == len(pieces) or pieces[k].start > start:
                    gap = (stop if k == len(pieces) else min(stop, pieces[k].start)) - start
                    longest = min(PIECE_BYTES, max(self.memory // 4, PIECE_BYTES // 8))
                    length = gap // max(1, gap // longest)  # in equal parts, and none short
                    pieces.insert(k, _Piece(file, start, start + length))
                start, k = pieces[k].stop, k + 1
            return pieces[first:k]

    def _take(self, piece: _Piece, part: Part, keep: bool) -> Array:
        start, stop = max(part.start, piece.start), min(part.stop, piece.stop)
        if piece.lost and piece.data is None and part.file.version and stop - start < piece.nbytes:
            self._no_longer_awaited(piece)
            return part.file.fetch((start, stop), stop - start)
        with piece.loading:
            failure, piece.failure = piece.failure, None
            try:
                if failure is not None:
                    raise failure
                self._load(piece)
            except BaseException:
                self._no_longer_awaited(piece)
                raise
            data, place = piece.data, piece.place
            stop = piece.stop if part.file.version is None else stop
            if keep and (start, stop) == (piece.start, piece.stop):
                piece.data = None
            if stop == piece.stop or not piece.plans:
                self._no_longer_awaited(piece)
        if data is None:
            assert place is not None
            data = self._spool.read(place, start - piece.start, stop - piece.start)
        else:
            data = data[start - piece.start : stop - piece.start]
        data.flags.writeable = False
        self._make_room()
        return data

    def _load(self, piece: _Piece) -> None:
        if piece.data is not None or piece.place is not None:
            return
        if not piece.in_memory:
            piece.place = self._copy(piece.file)[1]
            return
        wanted = None if piece.file.version is None else (piece.start, piece.stop)
        piece.data = piece.file.fetch(wanted, piece.nbytes)
        piece.stop = piece.start + piece.data.size

    def _no_longer_awaited(self, piece: _Piece) -> None:
        with self._lock:
            piece.plans.clear()
            self._awaited_bytes -= self._awaited.pop(piece, 0)
            self._spent_bytes -= self._spent.pop(piece, 0)
            if piece.data is not None:
                self._spent[piece] = piece.nbytes
                self._spent_bytes += piece.nbytes
            self._start_fetchers()

    def _make_room(self) -> None:
        while True:
            with self._lock:
                # The latest stays, since it may be read bit by bit.
                if len(self._spent) < 2 or self._spent_bytes + self._awaited_bytes <= self.memory:
                    return
                piece = next(iter(self._spent))
                self._spent_bytes -= self._spent.pop(piece)
            with piece.loading:
                if piece.data is not None and not piece.plans:
                    piece.place, piece.data = self._spool.add_if_room(piece.data), None
                    piece.lost = piece.place is None

    @contextmanager
    def _planned(self, pieces: list[_Piece]) -> Iterator[None]:
        plan = object()
        with self._lock:
            missing = [piece for piece in pieces if piece.data is None and piece.place is None]
            for piece in missing:
                piece.plans.add(plan)
            self._queues.append(deque(missing))
            self._start_fetchers()
        try:
            yield
        finally:
            with self._lock:
                for piece in missing:
                    piece.plans.discard(plan)
                for piece in missing:
                    if not piece.plans and piece in self._awaited:
                        self._no_longer_awaited(piece)

    def _start_fetchers(self) -> None:
        while self._fetchers < IN_FLIGHT and (piece := self._next_to_fetch()) is not None:
            self._fetchers += 1
            threading.Thread(
                target=self._fetch_ahead, args=(piece,), name="rebk-download", daemon=True
            ).start()

    def _next_to_fetch(self) -> _Piece | None:
        """The plans take turns, so that no reader starves another."""
        while self._queues:
            if not (queue := self._queues[0]):
                self._queues.popleft()
            elif not queue[0].plans or queue[0] in self._awaited:
                queue.popleft()
            elif self._awaited_bytes + queue[0].nbytes > self.memory:
                return None
            else:
                piece = queue.popleft()
                self._awaited[piece] = piece.nbytes
                self._awaited_bytes += piece.nbytes
                self._queues.rotate(-1)
                return piece
        return None

    def _fetch_ahead(self, piece: _Piece | None) -> None:
        while piece is not None:
            self._make_room()
            with piece.loading:
                try:
                    if piece.plans:
                        self._load(piece)
                except Exception as failure:
                    piece.failure = failure if piece.plans else None
                if not piece.plans:
                    self._no_longer_awaited(piece)
            with self._lock:
                piece = self._next_to_fetch()
                self._fetchers -= piece is None


_by_name: WeakValueDictionary[str, Downloads] = WeakValueDictionary()
_guests: dict[str, Downloads] = {}  # on a worker, where nothing else holds them between tasks
_arriving = threading.Lock()


def _arrived(memory_limit: int, name: str) -> Downloads:
    with _arriving:
        if (downloads := _by_name.get(name)) is None:
            with suppress(ValueError):
                memory_limit = int(min(memory_limit, memory_limit_of(get_worker())))
            downloads = _guests[name] = Downloads(memory_limit, name)
            _release_when_idle(name)
        return downloads


def _release_when_idle(name: str) -> None:
    if (downloads := _guests.get(name)) is None:
        return
    if time.monotonic() - downloads._used >= _IDLE_SECONDS:
        release(name)
        return
    timer = threading.Timer(_IDLE_SECONDS, _release_when_idle, [name])
    timer.daemon = True
    timer.start()


def release(name: str) -> None:
    """On a worker, when the call is over."""
    if (downloads := _guests.pop(name, None)) is not None:
        downloads.clear()
