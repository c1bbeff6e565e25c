"""Whether some columns tell apart all the rows of a step in a Polars query.

A part of a plan cannot be run, so the columns are followed back to the source, and read there.
"""

import json
import os
import sys
from collections.abc import Iterable
from typing import Any

from rebk_dask.readers.tables.row_order.plan import Step

_NO_NEW_ROWS = "Filter", "Slice", "Sort", "Cache", "SimpleProjection"


def has_no_ties(step: Step, columns: Iterable[str]) -> bool:
    """False also where that cannot be shown."""
    polars = sys.modules["polars"]
    try:
        keys = _keys(step, {name: name for name in columns})
        if isinstance(keys, bool):
            return keys
        return not keys.select(polars.struct(polars.all()).is_duplicated().any()).collect().item()
    except polars.exceptions.PolarsError:
        return False


def _keys(step: Step, names: dict[str, str]) -> Any:
    """The answer, if the plan alone gives it. Otherwise a query with some of these columns, and
    at least the step's rows. ``names`` has what this step calls each column."""
    while names := {key: name for key, name in names.items() if name in step.schema}:
        node, own = step.node, set(names.values())
        match node.function[0] if step.kind == "MapFunction" else step.kind:
            case "DataFrameScan":
                return _chosen(sys.modules["polars"].DataFrame._from_pydf(node.df).lazy(), names)
            case "Scan":
                return _from_files(step, names)
            case "Union":
                parts = [_keys(source, names) for source in step.inputs]
                known = not any(isinstance(part, bool) for part in parts)
                return known and sys.modules["polars"].concat(parts)
            case "GroupBy":
                in_time = node.options.rolling or getattr(node.options, "dynamic", None)
                return not in_time and {key.output_name for key in node.keys} <= own
            case "Distinct" if set(node.options[1] or step.schema) <= own:
                return True
            case "row_index" if node.function[1] in own:
                return True
            case "Select" | "HStack":
                made = {expression.output_name for expression in step.expressions}
                was = {name: name for name in own - made} | step.columns(step.expressions)
                names = {key: was[name] for key, name in names.items() if name in was}
            case "rename":
                was = dict(zip(node.function[2], node.function[1], strict=True))
                names = {key: was.get(name, name) for key, name in names.items()}
            case "Join" if not _repeats_no_left_row(step):
                return False
            case kind if kind not in (*_NO_NEW_ROWS, "Distinct", "row_index", "Join"):
                return False
        step = step.inputs[0]
    return False


def _repeats_no_left_row(join: Step) -> bool:
    how, keys = join.node.options[0], join.columns(join.node.right_on).values()
    if how in ("Inner", "Left"):
        return has_no_ties(join.inputs[1], keys)
    return how in ("Semi", "Anti") or how[0] == "AsOf"


def _chosen(query: Any, names: dict[str, str]) -> Any:
    """By position, because Polars takes some names for patterns."""
    nth, held = sys.modules["polars"].nth, query.collect_schema().names()
    columns = [nth(held.index(name)).alias(key) for key, name in names.items() if name in held]
    return query.select(columns) if columns else False


def _from_files(scan: Step, names: dict[str, str]) -> Any:
    polars, node = sys.modules["polars"], scan.node
    counter = (node.file_options.row_index or [None])[0]
    if counter in names.values():
        return True
    paths, kind = list(map(str, node.paths)), node.scan_type[0]
    if not all(map(os.path.isfile, paths)):  # the plan lacks what a remote file needs
        return False
    if kind == "csv":
        options = json.loads(node.scan_type[1])
        query = polars.scan_csv(
            paths,
            glob=False,
            separator=chr(options["parse_options"]["separator"]),
            has_header=options["has_header"],
            skip_rows=options["skip_rows"],
        )
        as_read = [name for name in scan.schema if name != counter]
        if options["parse_options"]["null_values"] or query.collect_schema().names() != as_read:
            return False
    elif kind in ("parquet", "ipc", "ndjson"):
        query = getattr(polars, f"scan_{kind}")(paths)
    else:
        return False
    return _chosen(query.cast({name: scan.schema[name] for name in names.values()}), names)
