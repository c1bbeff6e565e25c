"""Whether an input is a tall, thin table that can be solved as it is read."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from dask.base import is_dask_collection

from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import as_columns
from rebk_dask.matrix.stream import Stream
from rebk_dask.matrix.tiles.sources import ArrayTiles
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import Limits
from rebk_dask.readers.common.dependencies import Dependency
from rebk_dask.readers.tables.arrow_values import all_finite
from rebk_dask.readers.tables.parts import TablePart, dependencies_of, sources_of
from rebk_dask.result.labelled import Axes
from rebk_dask.solving.checkpoint import TABLE_VERSION, Fingerprint, digest
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.solution import Outline
from rebk_dask.solving.tables.tasks import Form, Piece
from rebk_dask.storage.location import Location

LEAST_BYTES = 2**20
QUICKLY_STAGED = 2**25  # bytes, where they fit in memory and there is no cluster
COMPILED_BYTES = 2**28  # from which loading the compiled kernels pays
_MOST_COMPILED = 64  # columns, beyond which BLAS is quicker
_MOST_COLUMNS = 500
_TALL = 8  # rows for each column
_TRIANGLES = 40  # in memory at once


@dataclass(frozen=True, eq=False)
class Table:
    stream: Stream
    options: Options
    limits: Limits
    trailing: tuple[int, ...]
    target_names: tuple[str, ...] | None
    weighted: bool
    beside: tuple[Array, ...]  # b and the weights, where they are no columns of it
    x0: Array
    reference: Array | None
    bounds: Bounds | None
    axes: tuple[Axes, Axes]

    @classmethod
    def of(cls, opening: Opening, bounds: Bounds | None, saved: dict[str, Any]) -> "Table | None":
        """``saved`` is a checkpoint's header. None also for bad input, which `MatrixJob` names."""
        stream, options, operands = opening.opened, opening.options, opening.data
        if not isinstance(stream, Stream) or stream.parts is None or not _plain(options):
            return None
        if not ("table" in saved if saved else _pays(stream, opening)):
            return None
        (m, n), named = stream.shape, options.selection.weights is not None
        k, b, weights = stream.parts.targets - named, _held(operands.b), _held(operands.weights)
        if not all(
            vector is None or _can_be_cut(vector, stream, options) for vector in (b, weights)
        ):
            return None
        if (b is None) == (not k) or (named and (b is not None or weights is not None)):
            return None
        if weights is not None and (weights.shape not in ((m,), (m, 1)) or (weights < 0).any()):
            return None
        trailing = b.shape[1:] if b is not None else (k,) * (k > 1)
        width, limits = n + prod(trailing), opening.limits
        if width > _MOST_COLUMNS or m < _TALL * width or _TRIANGLES * 8 * width**2 > limits.each:
            return None
        if is_dask_collection(operands.x0) or is_dask_collection(operands.reference):
            return None
        x0 = as_columns(operands.x0, "x0", n, trailing)
        reference = as_columns(operands.reference, "reference", n, trailing)
        if any(vector is not None and vector.dtype.kind == "c" for vector in (x0, reference)):
            return None
        beside = tuple(vector.reshape(m, -1) for vector in (b, weights) if vector is not None)
        x0 = np.zeros((n, prod(trailing))) if x0 is None else x0
        names = opening.b_names if b is not None else (stream.target_names or ())[:k] or None
        weighted = named or weights is not None
        rest = x0, reference, bounds, opening.axes
        return cls(stream, options, limits, trailing, names, weighted, beside, *rest)

    @property
    def outline(self) -> Outline:
        stream, dtype = self.stream, np.dtype(self.stream.dtype)
        rtol, names = self.options.tolerance(dtype == np.float32), stream.column_names
        return Outline(
            stream.shape[0],
            self.x0,
            self.trailing,
            dtype,
            rtol,
            names,
            self.target_names,
            self.bounds,
            self.reference,
            self.axes,
        )

    @cached_property
    def _parts(self) -> list[TablePart]:
        return self.stream.parts.cut(True)

    @cached_property
    def files(self) -> list[Location]:
        return sources_of(self._parts)

    @property
    def dependencies(self) -> list[Dependency]:
        return dependencies_of(self._parts)

    def portable(self) -> "Table":
        """Without what reads it as one stream, which only this process can."""
        parts, feed = self.stream.parts, None
        cuts = {True: self._parts, False: parts.cut(False)}
        stream = replace(self.stream, feed=feed, scratch=None, parts=replace(parts, cut=cuts.get))  # type: ignore[arg-type]
        return replace(self, stream=stream)

    def form(self, budget: int) -> Form:
        stream, selection = self.stream, self.options.selection
        large = sum(self.x0.shape) <= _MOST_COMPILED and stream.nbytes >= COMPILED_BYTES
        return Form(
            stream.parts.columns,
            self.x0.shape[1],
            self.weighted,
            bool(selection.intercept),
            selection.drops,
            np.dtype(stream.dtype),
            budget,
            large and not (self.weighted or self.beside),
        )

    def pieces(self, cut: bool) -> list[Piece]:
        parts = self._parts if cut else self.stream.parts.cut(False)
        ends = np.cumsum([0, *(part.rows or 0 for part in parts)])
        return [
            Piece(part, tuple(vector[ends[k] : ends[k + 1]] for vector in self.beside))
            for k, part in enumerate(parts)
        ]

    def fingerprint(self) -> Fingerprint:
        options, selection = self.options, self.options.selection
        identity = {
            "A": [0, 0, *(file.size for file in self.files)],
            "choice of columns": [
                str(names)
                for names in (self.stream.column_names, self.stream.target_names, selection.weights)
            ],
            "way of reading": [
                str(getattr(selection, name))
                for name in ("header", "skip_rows", "delimiter", "decimal", "thousands", "missing")
            ],
            "b": [str(selection.target), digest(*self.beside)],
            "x0": digest(self.x0),
            "damp": options.damp,
            "rcond": options.rcond,
            **options.regularization,
            "bounds": self.bounds and self.bounds.digest(len(self.x0)),
        }
        return Fingerprint(identity, {"table": TABLE_VERSION, "files": self._stamps})

    @cached_property
    def _stamps(self) -> list[str | None]:
        return [_stamp(file) for file in self.files]

    def is_stamped(self, header: dict[str, Any]) -> bool:
        """Whether a checkpoint was made from these very files."""
        return header["files"] == self._stamps and all(self._stamps)


def _stamp(file: Location) -> str | None:
    """It changes with the file. None where the file system cannot tell."""
    if file.local:
        status = os.stat(file.address)
        return f"{status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns}"
    return (file.version and file.version.tag) or None


def _plain(options: Options) -> bool:
    """Whether the solve is left to choose its own way."""
    given = options.block_size, options.partition, options.atol, options.penalty
    kept = None if options.reuse is None else options.reuse._reusable
    return (
        options.method == "auto"
        and (options.noise is None or options.path is not None)
        and all(value is None for value in given)
        and (
            options.reuse is None or (kept is not None and kept.streamed and kept.sums is not None)
        )
    )


def _pays(stream: Stream, opening: Opening) -> bool:
    if opening.options.max_iter == 0:  # all that is wanted is the residual of x0
        return False
    fits = 2 * stream.nbytes * stream.doubt <= opening.limits.each
    return stream.nbytes >= (QUICKLY_STAGED if fits and opening.client is None else LEAST_BYTES)


def _held(vector: Any) -> Any:
    in_memory = isinstance(vector, Vectors) and isinstance(vector.tiles, ArrayTiles)
    return vector.whole() if in_memory else vector


def _can_be_cut(vector: Any, stream: Stream, options: Options) -> bool:
    """As the table is, before that is read."""
    if type(vector) is not np.ndarray or vector.dtype.kind not in "biuf" or stream.estimated:
        return False
    if vector.shape[:1] != stream.shape[:1] or not vector.size or vector.itemsize > 8:
        return False
    return options.selection.drops or all_finite(vector)
