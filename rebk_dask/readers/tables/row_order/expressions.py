"""The expressions of Polars that are known to give the same values from the same rows."""

from collections.abc import Iterator
from typing import Any

from rebk_dask.readers.tables.row_order.plan import Hidden, Step

# Each table has names of kinds, of functions, and of families of functions.
_IN_ANY_ORDER = frozenset(
    """Column Literal BinaryExpr Cast Ternary Len Window.groups_to_rows
    BooleanFunction StringFunction TemporalFunction StructFunction ListFunction ArrayFunction
    BitwiseFunction BinaryFunction CategoricalFunction
    min max mean median sum count std var n_unique quantile skew kurtosis null_count entropy
    abs negate sign pow sqrt cbrt exp log log1p floor ceil round round_sig_figs truncate clip
    sin cos tan cot arcsin arccos arctan atan2 sinh cosh tanh arcsinh arccosh arctanh degrees
    radians fill_null coalesce replace replace_strict cut qcut hash to_physical reinterpret
    as_struct set_sorted fused rechunk sum_horizontal mean_horizontal min_horizontal
    max_horizontal""".split()  # noqa: SIM905
)
_BY_POSITION = frozenset(
    """Sort Gather Slice Filter Explode Rolling RollingFunction RollingFunctionBy EwmFunction
    Window.join BooleanFunction.IsFirstDistinct BooleanFunction.IsLastDistinct
    StringFunction.ConcatVertical RangeFunction range int_range linear_space repeat
    first last first_non_null last_non_null item implode arg_min arg_max reverse shift
    shift_and_fill diff pct_change cum_sum cum_prod cum_min cum_max cum_count ewm_mean ewm_std
    ewm_var interpolate interpolate_by fill_null_with_strategy forward_fill backward_fill
    drop_nulls drop_nans gather_every extend_constant append reshape rle rle_id peak_min peak_max
    search_sorted""".split()  # noqa: SIM905
)
_UNORDERED_IN_A_FAMILY = "Sample", "Unique", "SetOperation"
_OPERANDS = (
    *("input", "arguments", "expr", "left", "right", "predicate", "truthy", "falsy", "function"),
    *("partition_by", "order_by", "by", "idx", "offset", "length", "index_column"),
)


def review(step: Step) -> tuple[str | None, bool]:
    """The name of an expression that may vary between evaluations, if the step has one, and
    whether any depends on the order of the rows that it is given."""
    by_position = False
    for node in _nodes(step):
        name = _name(node)
        family, _, member = name.partition(".")
        if isinstance(node, Hidden) or member in _UNORDERED_IN_A_FAMILY:
            return name, True
        if {name, family} & _BY_POSITION or _is_pinned(node, name):
            by_position = True
        elif not {name, family} & _IN_ANY_ORDER:
            return name, True
    return None, by_position


def _nodes(step: Step) -> Iterator[Any]:
    waiting = [expression.node for expression in step.expressions]
    while waiting:
        yield (node := step.expression(waiting.pop()))
        for name in _OPERANDS:
            operands = getattr(node, name, None)
            operands = operands if isinstance(operands, list) else [operands]
            waiting += [number for number in operands if type(number) is int]


def _name(node: Any) -> str:
    match kind := type(node).__name__:
        case "Hidden":
            return "map_batches" if node.what == "anonymousfunction" else node.what
        case "Function":
            return str(node.function_data[0])
        case "Agg":
            return node.name
        case "Window":
            return f"Window.{node.options.kind}"
        case "SortBy":
            return "sort_by"
    return kind


def _is_pinned(node: Any, name: str) -> bool:
    """Whether its arguments make it depend on the order of the rows, and on nothing else."""
    match name:
        case "Literal":
            return type(node.value).__name__ == "PySeries"
        case "shuffle" | "sample":
            return type(node.function_data[-1]) is int  # the seed
        case "rank":
            return node.function_data[1] != "random" or node.function_data[-1] is not None
        case "unique":
            return node.function_data[1] is True  # maintain_order
        case "sort_by":
            return node.sort_options[0] is True  # maintain_order
    return False
