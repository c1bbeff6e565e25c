"""A matrix that is open for passes: its tiles, its runner and its share of memory."""

import threading
import uuid
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.base import is_dask_collection

from rebk_dask.errors import InputError
from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.graph import Runner
from rebk_dask.execution.local import LocalRunner
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation.options import VECTORS, Options
from rebk_dask.formulation.problem import check_b_shape
from rebk_dask.matrix.stream import Stream
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.columns import SomeColumns
from rebk_dask.matrix.tiles.linear_maps import BlockTiles
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.planning.memory import (
    Limits,
    Memory,
    current_client,
    divide,
    limits_of,
)
from rebk_dask.readers.arrays.lazy import evaluate
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.selection import names_a_column
from rebk_dask.readers.penalty import (
    as_diagonal,
    naming_the_penalty,
    open_penalty,
    penalty_context,
    rows_of,
)
from rebk_dask.readers.sources import as_lazy, open_source, read_vectors
from rebk_dask.solving.staging import stage
from rebk_dask.storage.watch import Watch

_MOST_FOR_VECTORS = 2**29  # of memory, since more would not read them faster


@dataclass
class Opening:
    """The input, open but not yet read. It lasts until ``cleanup`` closes."""

    A: Any
    b: Any
    options: Options
    opened: Opened
    context: Context
    client: Any
    limits: Limits
    cleanup: ExitStack
    stop: threading.Event
    penalty: Opened | None = None  # unless it is a vector

    @classmethod
    def of(
        cls,
        A: Any,
        b: Any,
        options: Options,
        cleanup: ExitStack,
        stop: threading.Event | None = None,
    ) -> "Opening":
        stop = stop or threading.Event()
        inputs = cleanup.enter_context(ExitStack())  # of its own, since a lazy z takes it over
        given = [getattr(options, name) for name in (*VECTORS, "penalty")]
        client = current_client(options.client, A, b, *given)
        limits = limits_of(options.memory_limit, client, stop)
        context = Context.of(
            limits.each, cleanup, options.storage_options, options.selection, client
        )
        b, options = _open_vectors(b, options, context := replace(context, cleanup=inputs))
        vectors = {name: as_lazy(getattr(options, name)) for name in VECTORS}
        context = replace(context, selection=options.selection, vectors=vectors)
        cleanup.enter_context(blas_threads(1))
        penalty, own = None, penalty_context(context, rows_of(A))
        if options.penalty is not None and (diagonal := as_diagonal(options.penalty)) is not None:
            options.penalty = read_vectors(diagonal, "penalty", own)
            vectors["penalty"] = as_lazy(options.penalty)
        elif options.penalty is not None:
            penalty = open_penalty(options.penalty, own, client)
        below = penalty.tiles if isinstance(penalty, Found) else penalty
        context = replace(
            context, stacked_rows=rows_of(options.penalty if below is None else below)
        )
        opened = open_source(A, context, b, client)
        sized = isinstance(opened, Stream) and not opened.estimated and hasattr(b, "shape")
        if sized and not is_dask_collection(b):  # before the long read, not after it
            check_b_shape(b.shape, opened.shape[0])  # type: ignore[union-attr]
        return cls(A, b, options, opened, context, client, limits, cleanup, stop, penalty)

    def session(self) -> "Session":
        """Lazy vectors among the options are replaced by their values."""
        A, b, client, vectors = self.A, self.b, self.client, self.context.vectors
        found, staged = stage(self.opened, self.context, client is None, self.stop)
        if self.options.selection.weights is not None and vectors["weights"] is None:
            found, vectors["weights"] = _split_off_weights(found)
        # A lazy b is evaluated in the same graph as a lazy A.
        if b is None or (is_dask_collection(A) and is_dask_collection(b) and found.b is not None):
            b = found.b
        values = vectors | evaluate({**vectors, "b": as_lazy(b)}, client, self.context)
        b = values.pop("b", b)
        for name, value in values.items():
            if value is not None:
                setattr(self.options, name, value)
        inputs, below = self.context.cleanup, self._penalty_matrix(found.tiles.shape)
        watch = self.context.watch
        watch.keep_only(_local_files(found.tiles, below, b, self.options.weights) | watch.lasting)
        session = Session(
            found, staged, b, client, self.limits, self.cleanup, inputs, self.stop, watch, below
        )
        if client is not None and (held_back := _held_back([found.tiles, below])):
            session.client, session.limits = (
                None,
                limits_of(self.options.memory_limit, None, self.stop),
            )
            warnings.warn(f"{held_back} So the solve runs in this process.", stacklevel=1)
        return session

    def _penalty_matrix(self, shape: tuple[int, int]) -> TileSource | None:
        """It takes the place of the option, as tiles or, if it is one column, as a vector."""
        if self.penalty is None:
            return None
        context = penalty_context(self.context, shape[0])
        with naming_the_penalty():
            tiles = stage(self.penalty, context, self.client is None, self.stop)[0].tiles
        if tiles.shape[1] == 1 < shape[1] and not tiles.matrix_free:
            self.options.penalty = Vectors(tiles).whole()
            return None
        self.options.penalty = tiles
        return tiles


@dataclass
class Session:
    """It lasts until ``cleanup`` closes."""

    found: Found
    staged: str | None  # why the input was read once already
    b: Any
    client: Any
    limits: Limits
    cleanup: ExitStack
    inputs: ExitStack  # keeps A, b and the weights readable
    stop: threading.Event
    watch: Watch
    penalty: TileSource | None = None

    def operator(
        self, columns: int = 1, itemsize: int = 8, copied: bool = False, streamed: bool = False
    ) -> tuple[Operator, Memory]:
        source, name = self.found.tiles, uuid.uuid4().hex
        memory = divide(self.limits, source, columns, itemsize, copied, streamed, self.penalty)
        runner: Runner
        if self.client is None:
            runner = LocalRunner(name, self.stop, memory.threads)
        else:
            from rebk_dask.execution.cluster import ClusterRunner

            runner = ClusterRunner(
                name, self.stop, self.client, source, memory.threads, self.penalty
            )
        self.cleanup.callback(runner.close)
        return Operator(runner, TiledMatrix(source, Cache(name, memory.cache)), memory.hold), memory


def _local_files(*inputs: Any) -> set[str]:
    """The user's files that are read where they lie."""
    sources = (value.tiles if isinstance(value, Vectors) else value for value in inputs)
    places = {source.location for source in sources if isinstance(source, TileSource)}
    return {place for place in places if place and "://" not in place}


def _held_back(sources: list[TileSource | None]) -> str | None:
    """Why the workers cannot be given some operator, if that is so."""
    for source in sources:
        for operator in source.operators if isinstance(source, BlockTiles) else ():
            try:
                operator.packed()
            except Exception as error:  # a class may refuse to be pickled with any exception
                why = f"The workers cannot be sent {operator.name}, which does not pickle: {error}."
                if any(isinstance(other, PersistedTiles) for other in sources):
                    raise InputError(f"{why} Make it picklable, or give a matrix.") from None
                return why
    return None


def _open_vectors(b: Any, options: Options, context: Context) -> tuple[Any, Options]:
    """Open b, and the keywords that are vectors, where they are given as paths."""
    if b is not None and options.selection.target is not None:
        raise InputError("Give b or target, not both.")
    if names_a_column(options.weights):
        selection = replace(options.selection, weights=options.weights)
        options = replace(options, weights=None, selection=selection)
    limit = min(context.memory_limit, _MOST_FOR_VECTORS)
    context = replace(context, memory_limit=limit, selection=options.selection)
    vectors = {name: read_vectors(getattr(options, name), name, context) for name in VECTORS}
    return read_vectors(b, "b", context), replace(options, **vectors)


def _split_off_weights(found: Found) -> tuple[Found, Any]:
    """A table delivers them as the last column of b."""
    if len(found.b.shape) == 1:
        return replace(found, b=None, target_names=None), found.b
    k, names = found.b.shape[1] - 1, found.target_names and found.target_names[:-1]
    if isinstance(found.b, Vectors):
        b: Any = Vectors(SomeColumns(found.b.tiles, slice(0, k)), (k,) * (k > 1))
        weights = Vectors(SomeColumns(found.b.tiles, slice(k, k + 1)))
    else:
        b, weights = np.ascontiguousarray(found.b[:, slice(k) if k > 1 else 0]), found.b[:, k]
    return replace(found, b=b, target_names=names), weights
