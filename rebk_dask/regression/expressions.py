"""The arithmetic in a formula or a filter, as a tree. Python parses it, and never runs it.

A tree is ``("column", slot)``, ``("value", constant)``, or an operation and its arguments.
"""

import ast
import re
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

from rebk_dask.errors import InputError, suggestion

Expression = tuple[Any, ...]

#: With the number of their arguments. Each is NumPy's function of that name.
FUNCTIONS = {
    **dict.fromkeys(("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs"), 1),
    **dict.fromkeys(("sin", "cos", "tan", "tanh", "arcsinh", "floor", "ceil", "sign"), 1),
    **dict.fromkeys(("minimum", "maximum"), 2),
}
COMPARISONS = {
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
}
_WHOLE_COLUMN = re.compile(
    "scale|center|standardize|poly|bs|cr|cc|cs|ns|te|lag|lead|shift|diff|cumsum|rank|cut|qcut|"
    "mean|median|quantile|std|sd|var|min|max|sum"
)
_OTHER_WAYS = {
    "i": "Write C(a) or C(a):b, and choose the reference with reference_levels.",
    "Treatment": "Choose the reference with reference_levels.",
    **dict.fromkeys(("sw", "sw0", "csw", "csw0"), "Call regress once for each model."),
}
_LEXEMES = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`|(&&?|\|\|?|[~^])""")
#: As pandas reads them in a query, so that they bind less tightly than a comparison.
_OPERATORS = {"&": " and ", "|": " or ", "~": " not ", "^": "**"}
_QUOTED = "_rebk_quoted_"
_DEEPEST = 60


def is_no_double(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, int) and abs(value) >= 2**53)


def slots_of(expression: Expression) -> Iterator[int]:
    for part in parts_of(expression):
        if part[0] == "column":
            yield part[1]


def parts_of(expression: Expression) -> Iterator[Expression]:
    yield expression
    for argument in () if expression[0] in ("column", "value") else expression[1:]:
        yield from parts_of(argument)


class Syntax:
    """Python's own tree of some text, in which a name may stand between backticks."""

    def __init__(self, text: str, place: str) -> None:
        self.text, self._place, self._quoted = text, place, list[str]()
        try:
            self.root = ast.parse(_LEXEMES.sub(self._plain, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            alone = re.search("(?<![=!<>])=(?!=)", text)
            hint = "Compare with ==." if alone else "Put an unusual name between backticks."
            raise self.error(f"it is no complete expression. {hint}") from None

    def _plain(self, found: re.Match[str]) -> str:
        if found[2] is not None:
            self._quoted.append(found[2])
            return f" {_QUOTED}{len(self._quoted) - 1} "
        return found[1] or _OPERATORS[found[3][0]]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self._place} has {self.text[:200].strip()!r}, but {problem}")

    def name(self, node: ast.AST) -> str | None:
        """Of a column or a function, which may have dots in it."""
        if isinstance(node, ast.Attribute):
            return (start := self.name(node.value)) and f"{start}.{node.attr}"
        if not isinstance(node, ast.Name):
            return None
        number = node.id.removeprefix(_QUOTED)
        quoted = number != node.id and number.isdigit() and int(number) < len(self._quoted)
        return self._quoted[int(number)] if quoted else node.id

    def spelled(self, node: ast.AST) -> str:
        return self.name(node) or re.sub(
            rf"{_QUOTED}(\d+)", lambda found: f"`{self._quoted[int(found[1])]}`", ast.unparse(node)
        )


class Parser:
    """``column`` gives the tree of a name."""

    def __init__(self, syntax: Syntax, column: Callable[[str], Expression]) -> None:
        self._syntax, self._column, self._depth = syntax, column, 0

    def __call__(self, node: ast.AST) -> Expression:
        if self._depth > _DEEPEST:
            raise self._syntax.error("it is nested too deeply.")
        self._depth += 1
        tree = self._tree(node)
        self._depth -= 1
        return tree

    def _tree(self, node: ast.AST) -> Expression:
        if (name := self._syntax.name(node)) is not None:
            return self._column(name)
        match node:
            case ast.Constant(str() | bool() | float() as value):
                return "value", value
            case ast.Constant(int() as value) if abs(value) < 2**1023:
                return "value", value if abs(value) < 2**63 else float(value)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float()) as number):
                return "value", -self(number)[1]
            case ast.UnaryOp(ast.USub() | ast.Not() as sign, operand):
                return "not" if isinstance(sign, ast.Not) else "negative", self(operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self(operand)
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return _ARITHMETIC[type(operator)], self(left), self(right)
            case ast.BoolOp(operator, values):
                return "and" if isinstance(operator, ast.And) else "or", *map(self, values)
            case ast.Compare(first, operators, others):
                tests = map(self._comparison, [first, *others], operators, others)
                return reduce(lambda left, right: ("and", left, right), tests)
            case ast.Call():
                return self._call(node)
        raise self._syntax.error(f"{self._syntax.spelled(node)!r} is not allowed in it.")

    def _comparison(self, left: ast.AST, operator: ast.AST, right: ast.AST) -> Expression:
        if isinstance(right, ast.Constant) and right.value is None:
            test: Expression = "missing", self(left)
        elif isinstance(right, ast.List | ast.Tuple | ast.Set) and right.elts:
            subject = self(left)
            test = "or", *(("equal", subject, self(item)) for item in right.elts)
        elif type(operator) in COMPARISONS:
            return COMPARISONS[type(operator)], self(left), self(right)  # type: ignore[index]
        else:
            raise self._syntax.error("'in' takes a list of values, and 'is' takes None.")
        if isinstance(operator, ast.In | ast.Is | ast.Eq):
            return test
        if isinstance(operator, ast.NotIn | ast.IsNot | ast.NotEq):
            return "not", test
        raise self._syntax.error("a list, or None, is neither less nor more than a value.")

    def _call(self, node: ast.Call) -> Expression:
        syntax, given = self._syntax, node.args
        name = syntax.name(node.func) or syntax.spelled(node.func)
        name = re.sub(r"^(np|numpy|math)\.", "", name).replace("asinh", "arcsinh")
        method, count = name.rpartition(".")[2], -1 if node.keywords else len(given)
        if isinstance(node.func, ast.Attribute) and (method, count) == ("isin", 1):
            return self._comparison(node.func.value, ast.In(), given[0])
        if isinstance(node.func, ast.Attribute) and method in ("isna", "notna") and not count:
            is_or_not = ast.Is() if method == "isna" else ast.IsNot()
            return self._comparison(node.func.value, is_or_not, ast.Constant(None))
        if (name, count) == ("I", 1):
            return self(given[0])
        if (name, count) == ("Q", 1) and (quoted := self(given[0]))[0] == "value":
            return self._column(str(quoted[1]))
        if FUNCTIONS.get(name) == count:
            return name, *map(self, given)
        if name == "C":
            raise syntax.error(f"C takes one value, and stands alone. {_OTHER_WAYS['Treatment']}")
        if name in (*FUNCTIONS, "I"):
            raise syntax.error(
                f"{name} takes {('one value', 'two values')[FUNCTIONS.get(name, 1) - 1]}."
            )
        if _WHOLE_COLUMN.fullmatch(method):
            raise syntax.error(
                f"{method} needs the whole column at once, and the rows are read a few at a time. "
                "Make a column of its values, or write it out with I()."
            )
        advice = _OTHER_WAYS.get(name) or suggestion(name, ["C", "I", *FUNCTIONS])
        raise syntax.error(f"{name} is not among the functions that it may call. {advice}")
