"""Parquet files, one or several, read by Arrow a batch of rows at a time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require
from rebk_dask.matrix.location import Location
from rebk_dask.matrix.stream import Stream
from rebk_dask.numeric import Array
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.regions import REGION_BYTES
from rebk_dask.readers.common.selection import describe, leave_out
from rebk_dask.readers.tables.batches import table_stream


def open_parquet(locations: Sequence[Location], context: Context) -> Stream:
    first = locations[0]
    parquet = require("pyarrow.parquet", "tables", f"Reading {first.name}")
    arrow = require("pyarrow", "tables", f"Reading {first.name}")

    def opened(location: Location, cleanup: ExitStack) -> Any:
        with reading(location, "Parquet"):
            file = replace(context, cleanup=cleanup).open(location)
            return parquet.ParquetFile(file, buffer_size=2**16, pre_buffer=False)

    rows, schemas = 0, []
    for location in locations:
        with ExitStack() as cleanup:
            file = opened(location, cleanup)
            rows += file.metadata.num_rows
            schemas.append(file.schema_arrow)
    names = _data_columns(schemas[0])
    columns, targets = context.selection.pick(names, len(names), first)
    wanted = [names[k] for k in (*columns, *targets)]
    for location, schema in zip(locations, schemas, strict=True):
        if sorted(_data_columns(schema)) != sorted(names) or len(set(names)) < len(names):
            raise InputError(f"The columns of {location} repeat, or differ from those of {first}.")
        kinds = (
            arrow.types.is_integer,
            arrow.types.is_floating,
            arrow.types.is_boolean,
            arrow.types.is_decimal,
        )
        text = [
            k
            for k in (*columns, *targets)
            if not any(is_a(schema.field(names[k]).type) for is_a in kinds)
        ]
        if text:
            kind = schema.field(names[text[0]]).type
            raise InputError(
                f"{location}: {describe(text[0], names)} holds {kind}, not numbers. "
                f"{leave_out(text, columns)}"
            )
    single = all(
        schema.field(name).type == arrow.float32() for schema in schemas for name in wanted
    )
    dtype = np.float32 if single else np.float64

    def batches(budget: int) -> Iterator[Array]:
        height = max(1, min(REGION_BYTES, budget // 8) // (8 * len(wanted)))
        for location in locations:
            with ExitStack() as cleanup, reading(location, "Parquet"):
                done = 0
                for batch in opened(location, cleanup).iter_batches(
                    height, columns=list(dict.fromkeys(wanted))
                ):
                    values = np.empty((batch.num_rows, len(wanted)), dtype, order="F")
                    for k, name in enumerate(wanted):
                        values[:, k] = (
                            batch[name]
                            .cast(arrow.float64(), safe=False)
                            .to_numpy(zero_copy_only=False)
                        )
                    if not np.isfinite(values).all():
                        row, k = np.argwhere(~np.isfinite(values))[0]
                        where = f"row {done + row + 1}, {describe(names.index(wanted[k]), names)}"
                        raise InputError(
                            f"{location}, {where}: the value is missing or not finite. "
                            "Fill it in, or leave the column out with --columns."
                        )
                    done += len(values)
                    yield values

    return table_stream(first, batches, rows, columns, targets, names, dtype)


def _data_columns(schema: Any) -> list[str]:
    """Without the index that pandas and Dask save beside the data."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in schema.names if name not in index]
