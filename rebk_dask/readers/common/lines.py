"""Text files as runs of whole lines. Compression, encodings and line endings are settled here."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, StoreError, size_text
from rebk_dask.readers.common.context import Context
from rebk_dask.storage.backends.web import is_web
from rebk_dask.storage.location import Location

LONGEST_LINE = 64 * 10**6
COMPRESSIONS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MOST_INFLATION = {".gz": 1100, ".bz2": 10**5, ".xz": 10**4}
_SAMPLE = 2**18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def run_bytes(budget: int) -> int:
    """How much text to parse at a time."""
    return max(2**12, min(budget // 16, 2**23))


def count_lines(run: bytes) -> int:
    """Several times faster than ``bytes.count``."""
    return int(np.count_nonzero(np.frombuffer(run, np.uint8) == ord("\n")))


def _wide_encoding(start: bytes) -> str | None:
    """By the byte-order mark, or else by which bytes of mostly ASCII text are zero."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high.count(0) > 0.7 * len(high) > 0 and not low.count(0) > 0.1 * len(low):
            return encoding
    return None


class TextFile:
    """Yields bytes whose lines end in LF. They are UTF-8, unless the file is in a code page that
    was not named; numbers read the same in all of those."""

    def __init__(self, location: Location, context: Context) -> None:
        self.location = location
        self._raw = context.open(location)
        self.compression = next(
            (end for end in COMPRESSIONS if location.name.lower().endswith(end)), ""
        )
        if self.compression == ".gz" and is_web(location.address):
            # A site may call the file's own packing an encoding, which is then undone on the way.
            self.compression = ".gz" * (location.read_bytes(0, 2) == b"\x1f\x8b")
        self._file = COMPRESSIONS[self.compression](self._raw) if self.compression else self._raw
        self.size = location.size
        self.line_number = 0  # of the last line handed out
        self._buffer, self._ended, self._held_return = b"", False, False

        start = self._read_raw(4096)
        encoding = _wide_encoding(start) or context.selection.encoding
        if start.startswith(codecs.BOM_UTF8):
            start, encoding = start.removeprefix(codecs.BOM_UTF8), None
        self._decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        self._buffer = self._normalised(start)
        if b"\0" in self._buffer:
            raise InputError(f"{location} is not a text file.")

    def _read_raw(self, count: int) -> bytes:
        try:
            return self._file.read(count)
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            if not self.compression or isinstance(error, StoreError):
                raise
            raise InputError(f"{self.location} cannot be decompressed: {error}") from None

    def _normalised(self, data: bytes) -> bytes:
        self._ended = not data
        if self._decoder is not None:
            try:
                data = self._decoder.decode(data, final=self._ended).encode()
            except UnicodeError as error:
                raise InputError(
                    f"{self.location}: {error}. Name its encoding with --encoding."
                ) from None
        if self._held_return and data:  # a CR LF may be split between two reads
            data, self._held_return = data.removeprefix(b"\n"), False
        if b"\r" in data:
            self._held_return = data.endswith(b"\r")
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return data

    def _fill(self, count: int, lines: int = 1) -> None:
        """Read until about ``count`` bytes, and at least some whole lines, are at hand."""
        while not self._ended and (
            len(self._buffer) < count // 2 + 1
            or (b"\n" not in self._buffer if lines == 1 else self._buffer.count(b"\n") < lines)
        ):
            if len(self._buffer) - self._buffer.rfind(b"\n") > LONGEST_LINE:
                line = self.line_number + self._buffer.count(b"\n") + 1
                raise self.error(
                    f"the line is longer than the limit of {size_text(LONGEST_LINE)}", line
                )
            if lines > 1 and len(self._buffer) > LONGEST_LINE and b"\n" in self._buffer:
                return
            self._buffer += self._normalised(
                self._read_raw(max(count, len(self._buffer) // 2, 4096))
            )
        if self._ended:
            self._buffer = self._buffer.removesuffix(b"\x1a")  # DOS's end-of-file mark
            if self._buffer and not self._buffer.endswith(b"\n"):
                self._buffer += b"\n"

    def sample(self) -> bytes:
        """The next lines, which stay to be read."""
        self._fill(2 * _SAMPLE, lines=12)
        return self._buffer[: self._buffer.rfind(b"\n") + 1]

    def line(self) -> str | None:
        self._fill(0)
        line, found, self._buffer = self._buffer.partition(b"\n")
        self.line_number += 1
        return line.decode(errors="replace") if found else None

    def runs(self, count: int, quoted: bool = False) -> Iterator[tuple[int, bytes]]:
        """The remaining lines, some at a time, with the number of the first."""
        while self._fill(count) or self._buffer:  # type: ignore[func-returns-value]
            end = self._buffer.rfind(b"\n") + 1
            if quoted and not self._ended and b'"' in self._buffer:
                end = self._end_outside_quotes(end)
            run, self._buffer = self._buffer[:end], self._buffer[end:]
            first, self.line_number = self.line_number + 1, self.line_number + count_lines(run)
            yield first, run
            if quoted and self._buffer and not self._ended:
                self._buffer += self._normalised(self._read_raw(count))

    def _end_outside_quotes(self, end: int) -> int:
        earlier, quotes = end, self._buffer.count(b'"', 0, end)
        for _ in range(1000):
            if not quotes % 2:
                return earlier or end
            start = self._buffer.rfind(b"\n", 0, earlier - 1) + 1
            earlier, quotes = start, quotes - self._buffer.count(b'"', start, earlier)
        return end

    @property
    def most_bytes(self) -> int:
        """What the file can hold at the very most."""
        return self.size * _MOST_INFLATION.get(self.compression, 1)

    @property
    def likely_bytes(self) -> int:
        return self.size * (4 if self.compression else 1)

    def error(self, problem: str, line: int | None = None) -> InputError:
        end = "" if problem.endswith(".") else "."
        return InputError(f"{self.location}, line {line or self.line_number}: {problem}{end}")

    def close(self) -> None:
        self._raw.close()
