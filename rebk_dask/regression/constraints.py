"""Linear constraints on the coefficients, from text such as ``"age = 0, a + b = 1"``."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from rebk_dask.errors import InputError, suggestion
from rebk_dask.numeric import Array
from rebk_dask.regression.expressions import Parser, Syntax
from rebk_dask.regression.levels import NUMBER

_PLACE = "The test"


def _marked(text: str, names: Sequence[str]) -> str:
    """With each name as its number between backticks, since it may hold any mark."""
    spellings = [
        r"\s*".join(map(re.escape, re.sub(r"\s", "", name))) if "(" in name else re.escape(name)
        for name in names
    ]
    order = sorted(range(len(names)), key=lambda k: -len(names[k]))
    choices = "|".join(f"(?P<n{k}>{spellings[k]})" for k in order)

    def mark(found: re.Match[str]) -> str:
        bare_number = re.match(NUMBER, found[0])  # such a name needs its backticks
        return found[0] if bare_number else f"`{str(found.lastgroup)[1:]}`"

    return re.sub(rf"`?(?<![\w.])(?:{choices})(?![\w.\[:(])`?", mark, text) if names else text


def _linear(tree: Any, width: int) -> Array | None:
    """The factor of each coefficient, and then a constant. None if it is not linear."""
    operation, *given = tree
    if operation == "column":
        return np.eye(1, width + 1, given[0])[0]
    if operation == "value":
        return None if isinstance(given[0], str) else given[0] * np.eye(1, width + 1, width)[0]
    match operation, *(_linear(part, width) for part in given):
        case "negative", np.ndarray() as a:
            return -a
        case "add" | "subtract", np.ndarray() as a, np.ndarray() as b:
            return a + b if operation == "add" else a - b
        case "multiply", np.ndarray() as a, np.ndarray() as b if not (
            a[:-1].any() and b[:-1].any()
        ):
            return a * b[-1] if a[:-1].any() else a[-1] * b
        case "divide", np.ndarray() as a, np.ndarray() as b if b[-1] and not b[:-1].any():
            return a / b[-1]
    return None


def _side(text: str, whole: str, names: Sequence[str]) -> Array:
    def unknown(name: str) -> InputError:
        return InputError(f"The fit has no coefficient {name!r}. {suggestion(name, names)}")

    def coefficient(name: str) -> Any:
        if not (name.isdecimal() and int(name) < len(names)):
            raise unknown(name)
        return "column", int(name)

    if stray := re.search(r"(?<![\d.])[^\W\d]\w*(?:[\[(][^\])]*[\])]|[\w.:])*", text):
        raise unknown(re.sub(r"`(\d+)`", lambda found: names[int(found[1])], stray[0]))
    try:
        syntax = Syntax(text, _PLACE)
        row = _linear(Parser(syntax, coefficient)(syntax.root), len(names))
    except InputError:
        row = None
    if row is None or not np.isfinite(row).all():
        raise InputError(f"{whole!r} is no list of linear constraints, such as 'a = 0, b + c = 1'.")
    return row


def constraints_of(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Independent rows R, and the values that R·coefficients should have. A bare name means 0."""
    texts = [given] if isinstance(given, str) else given
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(it, str) for it in texts)):
        raise InputError(f"constraints must be text such as 'a = 0, b = c', not {given!r}.")
    rows = []
    for text in texts:
        for constraint in re.split(r",(?![^\[]*\])", _marked(text, names)):
            sides = [_side(side, text, names) for side in re.split(r"==?(?![^\[]*\])", constraint)]
            rows += [side - sides[-1] for side in sides[:-1]] or sides
    table = np.array(rows)
    largest = np.abs(table[:, :-1]).max(axis=1, initial=0, keepdims=True)
    table /= np.where(largest > 0, largest, 1)
    rank = np.linalg.matrix_rank(table[:, :-1]) if table[:, :-1].any() else 0
    kept = np.sort(linalg.qr(table.T[:-1], pivoting=True)[2][:rank]) if rank else np.arange(0)
    R, values = table[kept, :-1], -table[kept, -1]
    if not rank or not np.allclose(table[:, :-1] @ linalg.lstsq(R, values)[0], -table[:, -1]):
        raise InputError(f"The constraints {given!r} contradict each other, or constrain nothing.")
    return R, values
