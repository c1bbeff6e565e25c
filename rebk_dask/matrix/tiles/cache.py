"""What one process remembers for one solve: tiles that fit, and which ones it has verified."""

import threading
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any
from weakref import WeakValueDictionary

from rebk_dask.storage.raw_files import Access, free_buffers

# Each mapped tile takes one of the 65,530 mappings that Linux allows a process by default.
_MOST_ENTRIES = 30_000


@dataclass(eq=False)
class Lease:
    """The cached data of a solve. They last as long as someone holds this object."""

    solve: str
    values: dict[Hashable, Any] = field(default_factory=dict)
    seen: set[Hashable] = field(default_factory=set)
    notes: dict[Hashable, Any] = field(default_factory=dict)
    nbytes: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker that spills its lease drops the tiles, and does not write them out.
        return lease, (self.solve,)


_solves: WeakValueDictionary[str, Lease] = WeakValueDictionary()
_lock = threading.Lock()


def lease(solve: str) -> Lease:
    with _lock:
        return _solves.setdefault(solve, Lease(solve))


def release(solve: str) -> None:
    with _lock:
        if (kept := _solves.pop(solve, None)) is not None:
            kept.values.clear()
            kept.notes.clear()
    free_buffers()


@dataclass(frozen=True)
class Cache:
    """A handle that pickles small; the data stay in whichever process uses it.

    The first values to arrive are kept and none is evicted. For passes that go round and round
    that is the best policy, where least-recently-used would never hit.
    """

    solve: str
    budget: int

    def fetch(self, key: Hashable, load: Callable[[Access], Any], nbytes: int) -> Any:
        """The kept value, or else what ``load`` returns, which will take about ``nbytes``."""
        # A task that outlives its solve finds no entry, and so leaves nothing behind.
        kept = _solves.get(self.solve) or Lease(self.solve)
        if (value := kept.values.get(key)) is not None:
            return value
        keep = kept.nbytes + nbytes <= self.budget and len(kept.values) < _MOST_ENTRIES
        if keep:
            with _lock:
                # Solves that share a process share its memory too.
                keep = sum(other.nbytes for other in _solves.values()) + nbytes <= self.budget
                kept.nbytes += nbytes * keep
        value = load(Access(verify=key not in kept.seen, keep=keep, notes=kept.notes))
        kept.seen.add(key)
        if keep:
            kept.values[key] = value
        return value

    def recount(self, key: Hashable, more: int) -> None:
        """A value has turned out to take so many bytes more than `fetch` was told."""
        if (kept := _solves.get(self.solve)) is not None and key in kept.values:
            with _lock:
                kept.nbytes += more

    def holds(self, key: Hashable) -> bool:
        return (kept := _solves.get(self.solve)) is not None and key in kept.values

    def known(self, keys: Iterable[Hashable]) -> list[Any]:
        """The kept value or else None, for each key up to the first that was never fetched."""
        kept = _solves.get(self.solve) or Lease(self.solve)
        return [kept.values.get(key) for key in takewhile(kept.seen.__contains__, keys)]


def open_solves() -> list[str]:
    return list(_solves)
