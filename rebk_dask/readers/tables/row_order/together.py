"""Evaluating as one the Polars queries for A and its vectors, so that they share their order."""

import sys
import tempfile
from collections.abc import Iterator
from typing import IO, Any

from rebk_dask.errors import InputError, require
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.tables.arrow_objects import for_arrow, polars_batches
from rebk_dask.readers.tables.row_order.plan import Step, as_run
from rebk_dask.readers.tables.row_order.steps import disorder_of
from rebk_dask.storage.scratch import scratch_root

_BATCH_CELLS = 2**17
_HELD_BYTES = 2**20


def joint_query(sides: dict[str, Any]) -> Any:
    """One with a column of structs for each side, or None unless Polars will evaluate only once
    all that leaves their order open."""
    polars = sys.modules["polars"]
    try:
        packed = [
            for_arrow(side).select(polars.struct(polars.all()).alias(name))
            for name, side in sides.items()
        ]
        query = polars.concat(packed, how="horizontal")
        last = as_run(query)
        if last.kind != "HConcat" or len(last.inputs) != len(sides):
            return None
        shared = set.intersection(*map(_caches, last.inputs))
        return query if shared and not disorder_of(last, shared) else None
    except Exception:  # the form of a plan is private to Polars
        return None


def _caches(last: Step) -> set[Any]:
    seen, waiting = set[Step](), {last}
    while waiting:
        seen |= waiting
        waiting = {source for step in waiting for source in step.inputs} - seen
    return {step.node.id_ for step in seen if step.kind == "Cache"}


def evaluated_together(query: Any) -> dict[str, Any]:
    """A as a reader of a temporary file, and the vectors as frames."""
    polars, arrow = sys.modules["polars"], require("pyarrow", "tables", "Reading a Polars frame")
    empty = polars.DataFrame(schema=query.collect_schema())
    vectors = {name: [empty[name].struct.unnest()] for name in empty.columns if name != "A"}
    schema = empty["A"].struct.unnest().to_arrow().schema
    file = tempfile.SpooledTemporaryFile(_HELD_BYTES, dir=scratch_root())  # noqa: SIM115
    try:
        with reading("A", "table"), arrow.ipc.new_stream(file, schema) as writer:
            for rows in polars_batches(query, 1 + _BATCH_CELLS // len(schema)):
                if short := [name for name in rows.columns if rows[name].null_count()]:
                    raise InputError(f"{short[0]} has fewer rows than what it is paired with.")
                writer.write_table(rows["A"].struct.unnest().to_arrow())
                for name, parts in vectors.items():
                    parts.append(rows[name].struct.unnest())
    except BaseException:
        file.close()
        raise
    A = arrow.RecordBatchReader.from_batches(schema, _read_once(file))
    return {"A": A} | {name: polars.concat(parts) for name, parts in vectors.items()}


def _read_once(file: IO[bytes]) -> Iterator[Any]:
    with file:
        file.seek(0)
        yield from sys.modules["pyarrow"].ipc.open_stream(file)
