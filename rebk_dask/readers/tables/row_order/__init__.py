"""Whether a Polars query gives its rows in the same order each time that it is evaluated."""

from typing import Any

from rebk_dask.errors import InputError
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.tables.arrow_objects import is_a
from rebk_dask.readers.tables.row_order.plan import as_written
from rebk_dask.readers.tables.row_order.steps import UNKNOWN, Disorder, disorder_of
from rebk_dask.readers.tables.row_order.together import evaluated_together, joint_query

_COLLECT = "collect() the query once, and take everything from that frame"


def require_row_order(source: Any, name: str) -> None:
    if disorder := _disorder(source, name):
        raise _refusal(name, disorder, _COLLECT)


def in_one_order(sides: dict[str, Any]) -> dict[str, Any]:
    """A and its vectors. Those cut from one query without an order are evaluated as one."""
    given = {name: side for name, side in sides.items() if side is not None}
    for name, side in given.items():
        if disorder := _disorder(side, name):
            lazy = all(is_a(other, "polars", "LazyFrame") for other in given.values())
            if lazy and (query := joint_query(given)) is not None:
                return sides | evaluated_together(query)
            remedy = f"name columns of A with target= and weights=, or {_COLLECT}"
            raise _refusal(name, disorder, remedy)
    return sides


def _disorder(source: Any, name: str) -> Disorder | None:
    if not is_a(source, "polars", "LazyFrame"):
        return None
    with reading(name, "table"):
        source.collect_schema()  # so that a faulty query is reported as such
    try:
        return disorder_of(as_written(source))
    except Exception:  # the form of a plan is private to Polars
        return UNKNOWN


def _refusal(name: str, disorder: Disorder, remedy: str) -> InputError:
    return InputError(
        f"{name} is a Polars query whose rows come in no fixed order, so they cannot be paired "
        f"with others. It has {disorder.step}. {disorder.remedy}, or {remedy}."
    )
