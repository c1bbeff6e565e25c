"""A matrix that is open for passes: its tiles, its runner and its share of memory."""

import threading
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.base import is_dask_collection

from rebk_dask.errors import InputError
from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.cluster import ClusterRunner
from rebk_dask.execution.graph import Runner
from rebk_dask.execution.local import LocalRunner
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation.options import VECTORS, Operands, Options
from rebk_dask.formulation.problem import check_b_shape
from rebk_dask.matrix.stream import Stream
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.columns import SomeColumns
from rebk_dask.matrix.tiles.linear_maps import BlockTiles
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import (
    Limits,
    Memory,
    current_client,
    limits_of,
)
from rebk_dask.planning.streaming import admit_input
from rebk_dask.readers.alignment import aligned, names_of
from rebk_dask.readers.arrays.evaluated import LazyTiles
from rebk_dask.readers.arrays.lazy import evaluate
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.selection import names_a_column
from rebk_dask.readers.design import Design
from rebk_dask.readers.operators import is_blocks
from rebk_dask.readers.penalty import (
    as_diagonal,
    naming_the_penalty,
    open_penalty,
    penalty_context,
    rows_of,
)
from rebk_dask.readers.sources import as_lazy, open_source, read_vectors
from rebk_dask.readers.staging import stage
from rebk_dask.result.labelled import Axes

_MOST_FOR_VECTORS = 2**29  # of memory, since more would not read them faster


@dataclass
class Opening:
    """The input, open but not yet read. It lasts until ``cleanup`` closes."""

    A: Any
    data: Operands
    b_names: tuple[str, ...] | None
    options: Options
    opened: Opened
    context: Context
    client: Any
    limits: Limits
    cleanup: ExitStack
    stop: threading.Event
    axes: tuple[Axes, Axes]  # the labels of A and of b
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
        b_names, given_b = names_of(b), b
        design = A if isinstance(A, Design) else Design(A)
        A, b, weights = aligned(design.X, b, options.weights, options.client)
        axes = Axes.of(design.X), Axes.of(b if hasattr(b, "dims") else given_b)
        given = {name: getattr(options, name) for name in VECTORS} | {"b": b, "weights": weights}
        inputs = cleanup.enter_context(ExitStack())  # of its own, since a lazy z takes it over
        parts = A if isinstance(A, list | tuple) and is_blocks(A) else [A]
        client = current_client(options.client, *parts, *given.values(), options.penalty)
        limits = limits_of(options.memory_limit, client, stop)
        context = Context.of(
            limits.each, cleanup, options.storage_options, options.selection, client
        )
        context = replace(context, cleanup=inputs, stop=stop)
        given, options = _open_vectors(given, options, context)
        vectors, b = {name: as_lazy(given[name]) for name in VECTORS}, given["b"]
        context = replace(context, selection=options.selection, vectors=vectors)
        context = replace(context, cache=options.cache, may_factor=options.method == "auto")
        cleanup.enter_context(blas_threads(1))
        penalty, diagonal, own = None, None, penalty_context(context, rows_of(A))
        if options.penalty is not None and (diagonal := as_diagonal(options.penalty)) is not None:
            diagonal = read_vectors(diagonal, "penalty", own)
            vectors["penalty"] = as_lazy(diagonal)
        elif options.penalty is not None:
            penalty = open_penalty(options.penalty, own, client)
        below = penalty.tiles if isinstance(penalty, Found) else penalty
        context = replace(context, stacked_rows=rows_of(diagonal if below is None else below))
        if (
            isinstance(A, da.Array)
            and A.ndim == 2
            and A.size > 0
            and A.dtype.kind in "biufc"
            and hasattr(b, "shape")
        ):
            # Before it is evaluated, which opening it may do.
            admit_input(A.shape, A.dtype, b, limits, options)
        opened = design.applied(open_source(A, context, b, client), context, client is None)
        sized = isinstance(opened, Stream) and not opened.estimated and hasattr(b, "shape")
        if sized and not is_dask_collection(b):  # before the long read, not after it
            check_b_shape(b.shape, opened.shape[0])  # type: ignore[union-attr]
        operands = Operands(**given, penalty=diagonal)
        rest = client, limits, cleanup, stop, axes, penalty
        return cls(A, operands, b_names, options, opened, context, *rest)

    def session(self) -> "Session":
        A, b, client, vectors = self.A, self.data.b, self.client, self.context.vectors
        found = stage(self.opened, self.context, client is None)
        if self.options.selection.weights is not None and vectors["weights"] is None:
            found, vectors["weights"] = _split_off_weights(found)
        # A lazy b is evaluated in the same graph as a lazy A.
        if b is None or (is_dask_collection(A) and is_dask_collection(b) and found.b is not None):
            b = found.b
        values = vectors | evaluate({**vectors, "b": as_lazy(b)}, client, self.context)
        values = {"b": b} | {name: value for name, value in values.items() if value is not None}
        operands = replace(self.data, **values)
        if self.penalty is not None:
            operands = replace(operands, penalty=self._penalty(found.tiles.shape))
        below = operands.penalty if isinstance(operands.penalty, TileSource) else None
        watch = self.context.watch
        files = _local_files(found.tiles, below, operands.b, operands.weights)
        watch.keep_only(files | watch.lasting)
        held_back, limits = client and _held_back([found.tiles, below]), self.limits
        if held_back:
            client, limits = None, limits_of(self.options.memory_limit, None, self.stop)
        return Session(found, operands, client, limits, self.context.cleanup, held_back)

    def _penalty(self, shape: tuple[int, int]) -> TileSource | Array:
        """Tiles or, if it is one column, a vector."""
        assert self.penalty is not None
        context = penalty_context(self.context, shape[0])
        with naming_the_penalty():
            tiles = stage(self.penalty, context, self.client is None).tiles
        if tiles.shape[1] == 1 < shape[1] and not tiles.matrix_free:
            return Vectors(tiles).whole()
        return tiles


@dataclass(frozen=True)
class Session:
    """The input once it can be read again and again."""

    found: Found
    data: Operands
    client: Any
    limits: Limits
    inputs: ExitStack  # keeps A, b and the weights readable
    held_back: str | None  # why the cluster cannot be used


def operator_on(
    client: Any,
    source: TileSource,
    memory: Memory,
    stop: threading.Event,
    penalty: TileSource | None = None,
) -> Operator:
    """Its runner has to be closed."""
    name = uuid.uuid4().hex
    runner: Runner
    if client is None:
        runner = LocalRunner(name, stop, memory.threads)
    else:
        stack = [source] if penalty is None else [source, penalty]
        runner = ClusterRunner(name, stop, client, memory.threads, stack)
    return Operator(runner, TiledMatrix(source, Cache(name, memory.cache)), memory.hold)


def _local_files(*inputs: Any) -> set[str]:
    """The user's files that are read where they lie."""
    sources = (value.tiles if isinstance(value, Vectors) else value for value in inputs)
    places = {leaf.location for it in sources if isinstance(it, TileSource) for leaf in it.leaves()}
    return {place for place in places if place and "://" not in place}


def _held_back(sources: list[TileSource | None]) -> str | None:
    """Why the workers cannot be given some operator or graph, if that is so."""
    sources = [leaf for source in sources if source is not None for leaf in source.leaves()]
    for source in sources:
        if isinstance(source, LazyTiles) and source.held_back:
            return source.held_back
        for operator in source.operators if isinstance(source, BlockTiles) else ():
            try:
                operator.packed()
            except Exception as error:  # a class may refuse to be pickled with any exception
                why = f"The workers cannot be sent {operator.name}, which does not pickle: {error}."
                if any(isinstance(other, PersistedTiles) for other in sources):
                    raise InputError(f"{why} Make it picklable, or give a matrix.") from None
                return why
    return None


def _open_vectors(
    given: dict[str, Any], options: Options, context: Context
) -> tuple[dict[str, Any], Options]:
    """Open those that are given as paths. Weights that name a column join the selection."""
    if given["b"] is not None and options.selection.target is not None:
        raise InputError("Give b or target, not both.")
    if names_a_column(given["weights"]):
        selection = replace(options.selection, weights=given["weights"])
        given, options = given | {"weights": None}, replace(options, selection=selection)
    limit = min(context.memory_limit, _MOST_FOR_VECTORS)
    context = replace(context, memory_limit=limit, selection=options.selection)
    opened = {name: read_vectors(v, name, context) for name, v in given.items() if v is not None}
    return given | opened, options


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
