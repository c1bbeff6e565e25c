"""What is done with one part of a table, on a thread or on a worker."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.triangles import triangle_of
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.arrow_values import all_finite
from rebk_dask.readers.tables.parts import BadRow, Columns, Ends, TablePart
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.solving.tables.triangles import Reducer


class Unsuited(Exception):
    """The rows have shown that the table has to be staged after all."""


@dataclass(frozen=True)
class Batch:
    values: Any  # [A b], without the intercept and the rows that have gaps
    roots: Array | None  # of their weights
    kept: Array | None  # which rows those are; None is all

    @property
    def rows(self) -> int:
        return len(self.values if self.kept is None else self.kept)


@dataclass(frozen=True)
class Form:
    """The columns of a part, once any vectors are beside them: A's, b's, and the weights."""

    columns: int
    targets: int
    weighted: bool
    intercept: bool
    drops: bool
    dtype: Any  # of the answer
    budget: int  # bytes for a task
    compiled: bool  # whether plain doubles are left where Arrow puts them

    @property
    def unknowns(self) -> int:
        return self.columns + self.intercept

    @property
    def width(self) -> int:
        return self.unknowns + self.targets

    def batch(self, values: Any, first_row: int) -> Batch:
        if isinstance(values, Columns):
            if not self.drops or values.finite():
                return Batch(values, None, None)
            values = np.asarray(values)
        n, end, kept = self.columns, self.columns + self.targets, None
        if self.weighted and (negative := values[:, end] < 0).any():
            row = int(negative.argmax())
            problem = f"weights must not be negative, but one is {values[row, end]}"
            raise BadRow(first_row + row, problem)
        if self.drops and not all_finite(values):
            gaps = np.isnan(values)
            kept = ~np.asarray(gaps.any(axis=1))
            if (infinite := np.isinf(values).any(axis=1) & kept).any():
                raise BadRow(first_row + int(infinite.argmax()), "a value is infinity")
            lacking = gaps[~kept]
            own = ~(lacking[:, :n].any(axis=1) | lacking[:, end:].any(axis=1))
            if not lacking[own, n:end].all():  # the right-hand sides have different gaps
                raise Unsuited
            values = values.compress(kept, axis=0)
        roots = np.sqrt(values[:, end], dtype=float) if self.weighted else None
        return Batch(values[:, :end], roots, kept)

    def times(self, batch: Batch, x: Array) -> Array:
        """A x, unweighted."""
        product = (x[int(self.intercept) :].T @ np.asarray(batch.values)[:, : self.columns].T).T
        if self.intercept:
            product += x[0]
        return product

    def residual(self, batch: Batch, x: Array) -> Array:
        if isinstance(batch.values, Columns):
            from rebk_dask.emitted.column_gram import residual

            x, out = np.ascontiguousarray(x), np.empty((self.targets, batch.rows))
            residual(batch.values.addresses, x[-self.columns :], x[0] * self.intercept, out)
            return out.T
        return batch.values[:, self.columns :] - self.times(batch, x)

    def z(self, batch: Batch, residual: Array) -> Array:
        """Weighted, and zero in the rows that were dropped."""
        z = residual if batch.roots is None else residual * batch.roots[:, None]
        if batch.kept is None:
            return z.astype(self.dtype, copy=False)
        whole = np.zeros((batch.rows, self.targets), self.dtype)
        whole[batch.kept] = z
        return whole


@dataclass(frozen=True)
class Piece:
    part: TablePart
    beside: tuple[Array, ...] = ()  # its rows of a b, or of weights, that came as arrays
    batches: list[Batch] | None = None  # where an earlier read has kept them

    def read(self, form: Form, tally: Tally) -> Iterator[Batch]:
        if self.batches is not None:
            yield from self.batches
            return
        done = 0
        for values in self.part.read(form.budget, tally, form.compiled):
            raise_if_stopped()
            if self.beside:
                rows = slice(done, done + len(values))
                values = np.column_stack([values, *(vector[rows] for vector in self.beside)])
            yield form.batch(values, done)
            done += len(values)


@dataclass
class Summary:
    R: Array
    distortion: float = 0.0
    rows: int = 0
    dropped: int = 0
    weightless: int = 0  # of the others
    tally: Tally = field(default_factory=Tally)
    batches: list[Batch] | None = None
    z: list[Array] = field(default_factory=list)


def reduce(piece: Piece, form: Form, keep: int) -> Summary:
    """The triangle of [A b]. The rows come with it if they take no more than ``keep`` bytes."""
    reducer, summary = Reducer(form.columns, form.targets), Summary(np.empty(0), batches=[])
    with blas_threads(1), np.errstate(all="ignore"):
        for batch in piece.read(form, summary.tally):
            reducer.add(batch.values, batch.roots)
            summary.rows += batch.rows
            summary.dropped += batch.rows - len(batch.values)
            summary.weightless += 0 if batch.roots is None else int((batch.roots == 0).sum())
            keep -= bytes_of(batch)
            summary.batches = None if keep < 0 else [*(summary.batches or ()), batch]
        R = reducer.triangle()
        summary.R = R if form.intercept else triangle_of(R[:, 1:])
    summary.distortion = reducer.distortion
    return summary


def bytes_of(batch: Batch) -> int:
    return batch.values.nbytes + (1 + 16 * (batch.roots is not None)) * batch.rows


def revisit(piece: Piece, form: Form, x: Array, basis: Array | None, with_z: bool) -> Summary:
    """The triangle of [A·basis, b − Ax] if there is a basis, and z on request."""
    reducer, summary = Reducer(form.unknowns, form.targets), Summary(np.empty(0))
    with blas_threads(1), np.errstate(all="ignore"):
        for batch in piece.read(form, Tally()):
            raise_if_stopped()
            residual = form.residual(batch, x)
            if basis is not None:
                columns = np.concatenate([form.times(batch, basis).T, residual.T])
                reducer.add(columns.T, batch.roots)
            summary.z += [form.z(batch, residual)] if with_z else []
            summary.rows += batch.rows
        summary.R = triangle_of(reducer.triangle()[:, 1:])
    summary.distortion = reducer.distortion
    return summary


def changed(part: TablePart) -> InputError:
    return InputError(f"{part.source} is no longer as it was when it was first read.")


def z_chunk(piece: Piece, form: Form, x: Array, rows: int, ends: str) -> Array:
    if Ends(piece.part.source).fingerprint() != ends:
        raise changed(piece.part)
    if (summary := revisit(piece, form, x, None, True)).rows != rows:
        raise changed(piece.part)
    return np.concatenate([np.empty((0, form.targets), form.dtype), *summary.z])
