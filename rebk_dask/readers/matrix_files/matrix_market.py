"""Matrix Market files, parsed by SciPy or NumPy a run of lines at a time."""

import io
import re
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.io
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.matrix.parallel import in_parallel
from rebk_dask.matrix.stream import Sink, Stream, check_shape
from rebk_dask.numeric import Array
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.lines import TextFile, count_lines, run_bytes
from rebk_dask.readers.common.regions import deliver_flat
from rebk_dask.readers.matrix_files.number_lines import is_plain
from rebk_dask.storage.location import Location

_FAST_BYTES = 2**20  # a shorter run is parsed before a kernel could load
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_FORTRAN = str.maketrans("dD", "ee")  # 1.0D+02
_MIRRORS = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}


@dataclass(frozen=True)
class _Header:
    vector: bool
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int

    @property
    def width(self) -> int:
        """The numbers on a line."""
        return _FIELDS[self.field] + self.coordinate * (1 if self.vector else 2)


def _header(text: TextFile) -> _Header:
    words = (text.line() or "").lower().split()
    known: tuple[Container[str], ...] = (
        ("matrix", "vector"),
        ("coordinate", "array"),
        _FIELDS,
        _MIRRORS,
    )
    valid = len(words) == 5 and all(
        word in among for word, among in zip(words[1:], known, strict=True)
    )
    if not valid or words[0].lstrip("%") != "matrixmarket" or words[2:4] == ["array", "pattern"]:
        raise text.error(
            "expected a banner such as '%%MatrixMarket matrix coordinate real general'"
        )
    vector, coordinate, field, symmetry = words[1] == "vector", words[2] == "coordinate", *words[3:]
    while (line := text.line()) is not None and line.lstrip()[:1] in ("", "%"):
        pass
    sizes, count = (line or "").split(), (1 if vector else 2) + coordinate
    if len(sizes) != count or not all(re.fullmatch("[0-9]{1,30}", size) for size in sizes):
        raise text.error(f"expected the matrix's size as {count} whole numbers")
    m, n = int(sizes[0]), 1 if vector else int(sizes[1])
    check_shape((m, n))
    if symmetry != "general" and m != n:
        raise text.error(f"a {symmetry} matrix must be square")
    stored = {"general": m * n, "skew-symmetric": m * (m - 1) // 2}.get(symmetry, m * (m + 1) // 2)
    return _Header(
        vector, coordinate, field, symmetry, (m, n), int(sizes[-1]) if coordinate else stored
    )


def open_matrix_market(location: Location, context: Context) -> Stream:
    context.selection.allow_only(location)
    text = TextFile(location, context)
    header = _header(text)
    if 2 * header.entries * header.width > text.most_bytes:
        raise text.error(f"it declares {header.entries} entries, more than the file can hold")
    mirror = _MIRRORS[header.symmetry]

    def feed(sink: Sink, budget: int) -> None:
        counts: list[int] = []

        def deliver(numbered_run: tuple[int, bytes]) -> None:
            rows, columns, values = _parse(text, header, *numbered_run)
            done = sum(counts)
            counts.append(len(values))
            if sum(counts) > header.entries:
                raise InputError(
                    f"{location} holds more than the {header.entries} entries it declares."
                )
            if not header.coordinate and mirror is None:
                deliver_flat(sink, header.shape, True, done, values)
            elif len(values):
                if not header.coordinate:
                    rows, columns = _triangle_positions(header, done, len(values))
                sink(0, 0, sparse.coo_array((values, (rows, columns)), shape=header.shape))
                if mirror is not None:
                    off = rows != columns
                    mirrored = mirror(values[off]), (columns[off], rows[off])
                    sink(0, 0, sparse.coo_array(mirrored, shape=header.shape))

        # In the array form a value's place follows from all those before it.
        in_parallel(deliver, text.runs(run_bytes(budget)), threads=2 if header.coordinate else 1)
        if sum(counts) < header.entries:
            raise InputError(
                f"{location} is truncated: it declares {header.entries} entries, "
                f"and holds {sum(counts)}."
            )

    is_sparse = header.coordinate or mirror is not None
    nonzeros = header.entries * (1 if mirror is None else 2) if is_sparse else None
    return Stream(header.shape, complex if header.field == "complex" else float, feed, nonzeros)


def _parse(text: TextFile, header: _Header, first_line: int, run: bytes) -> tuple[Array, ...]:
    """Rows and columns (zeros in the array form), and values."""
    reals = _FIELDS[header.field]
    if len(run) >= _FAST_BYTES and not header.vector and is_plain(run, header.width - reals, reals):
        with suppress(ValueError, OverflowError):  # the careful way names the line
            return _parse_plain(header, run)
    lines = [line.partition("%")[0] for line in run.decode(errors="replace").split("\n")]
    numbers = [first_line + k for k, line in enumerate(lines) if line.strip()]
    table = _numbers(text, [line for line in lines if line.strip()], numbers, header.width)
    indices = [np.zeros(len(table), np.int64)] * 2
    for axis, index in enumerate(table.T[: header.width - reals]):
        length = header.shape[axis]
        if (bad := ~((index >= 1) & (index <= length) & (index == np.floor(index)))).any():
            problem = f"the index {index[bad][0]:g} is not a whole number from 1 to {length}"
            raise text.error(problem, numbers[bad.argmax()])
        indices[axis] = index.astype(np.int64) - 1
    if reals == 2:
        return *indices, np.ascontiguousarray(table[:, -2:]).view(complex)[:, 0]
    return *indices, table[:, -1] if reals else np.ones(len(table))


def _parse_plain(header: _Header, run: bytes) -> tuple[Array, ...]:
    count = count_lines(run)
    field = ("pattern", "real", "complex")[_FIELDS[header.field]]
    layout, size = (
        ("coordinate", (*header.shape, count)) if header.coordinate else ("array", (count, 1))
    )
    banner = f"%%MatrixMarket matrix {layout} {field} general\n{' '.join(map(str, size))}\n"
    part = scipy.io.mmread(io.BytesIO(banner.encode() + run), spmatrix=False)
    return (
        (part.row, part.col, part.data) if header.coordinate else (part[:0], part[:0], part[:, 0])
    )


def _numbers(text: TextFile, lines: list[str], numbers: list[int], width: int) -> Array:
    def parse(some: list[str]) -> Array | None:
        with suppress(ValueError):
            table = np.loadtxt([line.translate(_FORTRAN) for line in some], ndmin=2, comments=None)
            return table if table.shape[1] == width else None
        return None

    if (table := parse(lines) if lines else np.empty((0, width))) is not None:
        return table
    bad = next(k for k, line in enumerate(lines) if parse([line]) is None)
    raise text.error(
        f"expected {width} numbers, but found {lines[bad].strip()[:80]!r}", numbers[bad]
    )


def _triangle_positions(header: _Header, done: int, count: int) -> tuple[Array, Array]:
    """Where the next values of a lower triangle, stored by columns, belong."""
    n, below = header.shape[0], int(header.symmetry == "skew-symmetric")
    starts = np.append(0, np.cumsum(np.arange(n - below, 0, -1)))
    positions = np.arange(done, done + count)
    columns = starts.searchsorted(positions, "right") - 1
    return positions - starts[columns] + columns + below, columns
