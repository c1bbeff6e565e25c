"""What every reader of a table with its text returns."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class RawTable:
    """``batches(positions, text, height)`` reads the table once, and yields a list of Arrow arrays
    for about ``height`` rows at a time, one for each of ``positions``. A gap is a null or a NaN.

    Where the source has no types of its own, the columns ``text`` come as strings.
    """

    source: Any  # what messages call it
    names: Sequence[str] | None
    width: int
    batches: Callable[[Sequence[int], Collection[int], int], Iterator[list[Any]]]
    typed: bool = True  # False for text files and sheets
