"""The one value that an input becomes, checked."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import DROP_GAPS, InputError
from rebk_dask.formulation.options import Operands, Options
from rebk_dask.matrix.norms import not_finite
from rebk_dask.matrix.partition import Grid
from rebk_dask.matrix.store.layout import checksum
from rebk_dask.matrix.tiles.long_side import LongSide
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.methods.paper.batches import METHODS
from rebk_dask.numeric import Array, double, storage_dtype
from rebk_dask.readers.common.context import Found


def as_numbers(value: Any, name: str, gaps: bool = False) -> Array:
    """An array in double precision. It may be the caller's own, so never write to it.

    With ``gaps`` it may hold NaN, which masked entries become, and is not yet checked.
    """
    value = value.whole() if isinstance(value, Vectors) else value
    if np.ma.is_masked(value) and not gaps:
        raise InputError(f"{name} has masked entries. {DROP_GAPS}")
    try:
        array = value.toarray() if sparse.issparse(value) else np.asanyarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype == object and any(item is None for item in array.flat):
        with suppress(TypeError, ValueError):
            array = array.astype(float)
    array = array.astype(double(storage_dtype(array.dtype, name)), copy=False)
    array = np.asarray(np.ma.filled(array, np.nan))
    if not gaps:
        refuse(array, ~np.isfinite(array), name)
    return array


def refuse(array: Array, bad: Array, name: str) -> None:
    if bad.any():
        place = tuple(np.argwhere(np.atleast_1d(bad))[0])
        where = ", column ".join(map(str, place)) if len(place) < 3 else ", ".join(map(str, place))
        raise not_finite(
            name, np.atleast_1d(array)[place], f"{'row' if len(place) < 3 else 'index'} {where}"
        )


def check_b_shape(shape: tuple[Any, ...], rows: int) -> None:
    if not shape or 0 in shape[1:]:
        raise InputError(
            f"b must be a vector or a matrix, or have more dimensions, but its shape is {shape}."
        )
    if shape[0] != rows:
        raise InputError(f"b has {shape[0]} rows, but A has {rows}.")


def as_columns(
    value: Any, name: str, rows: int, trailing: tuple[int, ...], gaps: bool = False
) -> Array | None:
    if value is None:
        return None
    array, columns = as_numbers(value, name, gaps), prod(trailing)
    shapes = (rows, *trailing), (rows, columns), *[(rows,)] * (columns == 1)
    if array.shape not in shapes:
        raise InputError(f"{name} must have the shape {shapes[0]}, not {array.shape}.")
    return array.reshape(rows, columns)


def _weights(value: Any, name: str, rows: int, gaps: bool = False) -> Array | None:
    if (weights := as_columns(value, name, rows, (), gaps)) is None:
        return None
    refuse(weights[:, 0], np.isinf(weights[:, 0]), name)
    if weights.dtype.kind == "c":
        raise InputError(f"{name} must be real.")
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise InputError(f"{name} must not be negative, but entry {row} is {weights[row, 0]}.")
    return weights[:, 0]


def noise_of(options: Options, trailing: tuple[int, ...]) -> Array | None:
    if (noise := options.noise) is None:
        return None
    if noise.shape not in ((), trailing, (prod(trailing),)):
        raise InputError(
            "noise is the length of the noise in b, so it must be one number or one for each "
            f"right-hand side, but its shape is {noise.shape}. For an error of σ in each of m "
            "rows, give σ·√m."
        )
    return np.broadcast_to(noise.ravel(), (1, prod(trailing)))


def _damping(operands: Operands, options: Options, n: int) -> float | Array:
    """The diagonal that ``damp`` and ``penalty`` make together; a number if it is uniform."""
    if operands.penalty is None or isinstance(operands.penalty, TileSource):
        return options.damp
    penalty = as_numbers(operands.penalty, "penalty", gaps=True)
    if not penalty.ndim:
        raise InputError("penalty must have an entry for each column. For one number, use damp.")
    if len(penalty) != n:
        raise InputError(f"penalty has {len(penalty)} entries, but A has {n} columns.")
    diagonal = np.hypot(np.abs(penalty.ravel()), options.damp)
    if not (finite := np.isfinite(diagonal)).all():
        k = int(np.argmin(finite))
        raise InputError(f"penalty must be finite, but entry {k} is {penalty.flat[k]}.")
    if (diagonal == diagonal[0]).all():
        return float(diagonal[0])
    _allow_added_rows(options, "a penalty whose entries differ")
    return diagonal


def _allow_added_rows(options: Options, penalty: str) -> None:
    if options.rcond is not None:
        raise InputError(f"rcond does not go with {penalty}. Leave it out.")
    if options.method in METHODS and not METHODS[options.method].extended:
        raise InputError(
            f"method={options.method!r} needs a consistent system, so it does not go with "
            f"{penalty}. Use 'auto' or 'rebk'."
        )


def _penalty_matrix(operands: Operands, options: Options, n: int) -> TileSource | None:
    if not isinstance(L := operands.penalty, TileSource):
        return None
    if L.shape[1] != n:
        raise InputError(
            f"penalty has {L.shape[1]} columns, but A has {n}. Its shape is {L.shape}."
        )
    if L.has_gaps:
        raise InputError(f"The penalty {L.location} has gaps. Fill them, and prepare it again.")
    if L.matrix_free:
        _refuse_what_needs_entries(options, "the penalty")
    _allow_added_rows(options, "a penalty matrix")
    return L


def _refuse_what_needs_entries(options: Options, name: str) -> None:
    asked = [key for key in ("block_size", "partition") if getattr(options, key) is not None]
    for choice in [f"method={options.method!r}"] * (options.method != "auto") + asked:
        raise InputError(
            f"{choice} needs the entries of {name}, and an operator has only products. Leave it "
            "out, or give a matrix."
        )


def as_vectors(value: Any, name: str) -> Vectors:
    """Without reading or copying what is long."""
    if isinstance(value, Vectors):
        return value
    plain = (
        isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and not np.ma.is_masked(value)
    )
    array = np.asarray(value) if plain else as_numbers(value, name, gaps=True)
    if not array.size or not array.ndim:
        raise InputError(f"{name} must be a vector or a matrix, but its shape is {array.shape}.")
    return Vectors.of(array)


@dataclass(frozen=True, eq=False)
class Problem:
    """A, and the user's vectors with a column for each right-hand side.

    b and the weights go with A's rows. They are in memory, or else ``streamed`` with its strips.
    """

    tiles: TileSource
    chunks: Grid | None
    column_names: tuple[str, ...] | None
    b: Array  # without rows, if it is streamed
    trailing: tuple[int, ...]  # the dimensions of b beyond its rows
    x0: Array | None
    z0: Array | None
    reference: Array | None
    weights: Array | None
    averaging_weights: Array | None
    dtype: np.dtype  # of the arithmetic
    gaps: bool = False  # A, b and the weights may hold NaN; `gaps.py` then masks those rows
    dropped: int = 0  # the rows that it has masked
    streamed: LongSide | None = None
    damping: float | Array = 0.0  # adds ‖damping · x‖² to the objective
    penalty: TileSource | None = None  # L, which adds ‖Lx‖² too
    noise: Array | None = None  # its length, in one row

    @classmethod
    def of(cls, found: Found, operands: Operands, options: Options) -> "Problem":
        """A streamed one, of which only the short vectors have been read."""
        if (b := operands.b) is None:
            raise InputError(f"b is missing: give it after A.{found.no_b}")
        m, n = found.tiles.shape
        if found.tiles.matrix_free:
            _refuse_what_needs_entries(options, "A")
        L = _penalty_matrix(operands, options, n)
        # A store that was prepared to drop rows does so in its own b too.
        prepared = found.tiles.drops
        drops = options.selection.drops or (prepared and b is found.b)
        b = as_vectors(b, "b")
        check_b_shape(b.shape, m)
        x0, reference = (
            as_columns(getattr(operands, name), name, n, b.trailing) for name in ("x0", "reference")
        )
        z0 = as_columns(operands.z0, "z0", m, b.trailing)
        given = [vector.dtype for vector in (b, x0, z0, reference, L) if vector is not None]
        weights = None if operands.weights is None else as_vectors(operands.weights, "weights")
        if weights is not None and weights.shape not in ((m,), (m, 1)):
            raise InputError(f"weights must have the shape {(m,)}, not {weights.shape}.")
        if weights is not None and weights.dtype.kind == "c":
            raise InputError("weights must be real.")
        averaging = _weights(operands.averaging_weights, "averaging_weights", m)
        dtype, k, gaps = double(found.tiles.dtype, *given), b.tiles.shape[1], drops or prepared
        vectors = np.empty((0, k), dtype), b.trailing, x0, z0, reference, None, averaging
        long = LongSide(weights, b, slice(0, k), 1.0, gaps, drops)
        names, damping = found.column_names, _damping(operands, options, n)
        rest = dtype, gaps, 0, long, damping, L, noise_of(options, b.trailing)
        return cls(found.tiles, found.chunks, names, *vectors, *rest)

    def held(self) -> "Problem":
        """With b and the weights in memory, and checked."""
        long, m = self.streamed, self.tiles.shape[0]
        assert long is not None and long.b is not None and long.columns is not None
        whole = long.columns == slice(0, long.b.tiles.shape[1])
        b = as_numbers(
            long.b if whole else long.b.read(slice(0, m), long.columns), "b", long.gaps_in_vectors
        )
        weights = _weights(long.weights, "weights", m, long.gaps_in_vectors)
        return replace(self, b=b.reshape(m, -1), weights=weights, streamed=None)

    @property
    def penalty_digest(self) -> str | None:
        """Tells one diagonal from another, and a matrix by its height. None if there is neither."""
        if self.penalty is not None:
            return f"{self.penalty.shape[0]} rows"
        damping = self.damping
        return (
            f"{checksum(damping.view(np.uint8)):016x}" if isinstance(damping, np.ndarray) else None
        )

    @property
    def single(self) -> bool:
        return np.finfo(self.tiles.dtype).bits == 32

    @property
    def answer_dtype(self) -> np.dtype:
        narrow = np.complex64 if self.dtype.kind == "c" else np.float32
        return np.dtype(narrow if self.single else self.dtype)

    def part(self, columns: Array) -> "Problem":
        return self if len(columns) == self.b.shape[1] else self.right_hand_sides(columns)

    def right_hand_sides(self, columns: Array) -> "Problem":
        """The problem of these alone. Streamed ones must be consecutive."""
        vectors = {name: getattr(self, name) for name in ("b", "x0", "z0", "reference", "noise")}
        parts: dict[str, Any] = {k: v[:, columns] for k, v in vectors.items() if v is not None}
        if (long := self.streamed) is not None and long.columns is not None:
            first = long.columns.start + int(columns[0])
            parts["streamed"] = replace(long, columns=slice(first, first + len(columns)))
        return replace(self, trailing=(len(columns),), **parts)
