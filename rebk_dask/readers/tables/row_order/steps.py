"""The steps of a Polars query that are known to keep a fixed order. All others are taken not to."""

import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from rebk_dask.readers.tables.row_order import expressions
from rebk_dask.readers.tables.row_order.plan import Step
from rebk_dask.readers.tables.row_order.ties import has_no_ties


@dataclass(frozen=True)
class Disorder:
    step: str
    remedy: str
    same_rows: bool = True  # if so, a later sort can settle their order


_KEEP = "Give it maintain_order=True"
_SORT = "Sort afterwards by a column without ties"
_REMOVE = "Do without it"
UNKNOWN = Disorder("a step that is not known to keep the order", _REMOVE, same_rows=False)

_ROW_BY_ROW = (
    *("Select", "HStack", "SimpleProjection", "Filter", "Cache", "Reduce"),
    *("rename", "explode", "unnest", "rechunk", "hint"),
)
_BY_POSITION = "Slice", "HConcat", "Gather", "row_index"


def disorder_of(last: Step, shared: Collection[Any] = ()) -> Disorder | None:
    """The caches in ``shared`` count as sources, since they are evaluated once."""
    found: dict[Step, Disorder | None] = {}
    waiting = [last]
    while waiting:
        step = waiting[-1]
        if step.kind == "Cache" and step.node.id_ in shared:
            found[waiting.pop()] = None
        elif unseen := [source for source in step.inputs if source not in found]:
            waiting += unseen
        else:
            own = _after(step, [found[source] for source in step.inputs])
            # Only an optimized plan has shared parts, and there any step may hide a slice.
            found[waiting.pop()] = _other_rows(own) if shared else own
    return found[last]


def _other_rows(disorder: Disorder | None) -> Disorder | None:
    """Not only the order varies, but which rows there are, or their values."""
    return disorder and replace(disorder, same_rows=False)


def _after(step: Step, inputs: list[Disorder | None]) -> Disorder | None:
    if not inputs:
        return _of_source(step)
    if lost := next((found for found in inputs if found and not found.same_rows), None):
        return lost
    before, node = next(filter(None, inputs), None), step.node
    varying, by_position = expressions.review(step)
    if varying:
        return Disorder(f"the expression {varying}, whose result may vary", _REMOVE, False)
    kind = node.function[0] if step.kind == "MapFunction" else step.kind
    if before and (by_position or kind in _BY_POSITION):
        return _other_rows(before)
    match kind:
        case _ if kind in (*_ROW_BY_ROW, *_BY_POSITION):
            return before
        case "Sort":
            return _after_sort(step, before)
        case "Join":
            return _after_join(step, *inputs)
        case "Distinct":
            return _after_unique(step, before)
        case "GroupBy":
            if before and any(dtype.is_nested() for dtype in step.schema.values()):
                return _other_rows(before)  # lists are filled in the order of the rows
            return before if node.maintain_order else before or Disorder("a group_by", _KEEP)
        case "Union":  # where the plan does not tell, it may stand for concat or for union
            kept = getattr(node, "maintain_order", not hasattr(sys.modules["polars"], "union"))
            return before or (None if kept else Disorder("a union", "Use polars.concat"))
        case "MergeSorted":
            kept = getattr(node, "maintain_order", True)  # as it was before that option
            return before or (None if kept else Disorder("a merge_sorted", _KEEP))
        case "unpivot":
            return before or Disorder("an unpivot", _SORT)
    return _unknown(node.what if kind == "Hidden" else kind)


def _unknown(name: str) -> Disorder:
    name = "map_batches" if "python mapfunction" in name else name
    return replace(UNKNOWN, step=f"{UNKNOWN.step} ({name})")


def _of_source(step: Step) -> Disorder | None:
    match step.kind:
        case "DataFrameScan" | "Scan":
            return None
        case "PythonScan" if step.node.options[2] == "pyarrow":
            return None
        # Some versions do not show these scans of files.
        case "Hidden" if any(word in step.node.what for word in ("ipc", "hive", "BytesIO")):
            return None
    return _unknown(step.node.what if step.kind == "Hidden" else "a source written in Python")


def _after_sort(step: Step, before: Disorder | None) -> Disorder | None:
    stable, keys = step.node.sort_options[0], step.columns(step.node.by_column).values()
    if (stable and not before) or has_no_ties(step.inputs[0], keys):
        return None
    remedy = "Sort with maintain_order=True or by a column without ties"
    return before or Disorder("a sort, top_k or bottom_k whose keys may tie", remedy)


def _after_unique(step: Step, before: Disorder | None) -> Disorder | None:
    keep, subset, ordered = step.node.options[:3]
    own = before or (None if ordered else Disorder("a unique", _KEEP))
    whole_rows = subset is None or step.schema.keys() <= set(subset)
    settled = not own or whole_rows or keep == "none" or (keep != "any" and not before)
    return own if settled or has_no_ties(step.inputs[0], subset) else _other_rows(own)


def _after_join(step: Step, left: Disorder | None, right: Disorder | None) -> Disorder | None:
    node = step.node
    how, order = node.options[0], node.options[5]
    if how[0] == "AsOf":
        return _other_rows(right) or left
    if how in ("Semi", "Anti") and order.startswith("left"):
        return left
    if order in ("left_right", "right_left"):
        return left or right
    # The order of one side leaves open that of a row's several matches on the other.
    if order == "left" and how in ("Inner", "Left"):
        if has_no_ties(step.inputs[1], step.columns(node.right_on).values()):
            return left
    elif order == "right" and how in ("Inner", "Right"):  # noqa: SIM102
        if has_no_ties(step.inputs[0], step.columns(node.left_on).values()):
            return right
    return left or right or Disorder("a join", "Give it maintain_order='left_right'")
