"""A formula as pyfixest writes one: ``outcomes ~ regressors | effects | endogenous ~ instruments``.

formulaic expands each part into terms. What it would run as Python goes to `expressions.py`.
"""

import ast
import re
from itertools import pairwise
from typing import Any

from rebk_dask.errors import InputError, require
from rebk_dask.regression.expressions import Syntax
from rebk_dask.regression.model import Drafter, Factor, Term, joint

_SHAPE = (
    "Write 'y ~ regressors | effects | endogenous ~ instruments'; the last two may be left out."
)
_ENCLOSED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
_HIGHEST_POWER = 9


def _split(text: str, marks: str) -> list[str]:
    """At the marks that stand outside all brackets and quotes."""
    depth, cuts = 0, [-1]
    for place, letter in enumerate(_ENCLOSED.sub(lambda found: " " * len(found[0]), text)):
        depth += (letter in "([{") - (letter in ")]}")
        cuts += [place] * (letter in marks and not depth)
    return [text[start + 1 : stop] for start, stop in pairwise([*cuts, len(text)])]


class _Formula:
    def __init__(self, text: str, drafter: Drafter) -> None:
        self.text, self.drafter = text, drafter
        self._library = require("formulaic.parser", "tables", "A formula")

    def error(self, problem: str) -> InputError:
        return InputError(f"Cannot use the formula {self.text[:300]!r}: {problem}")

    def terms(self, part: str, with_intercept: bool = False) -> list[Term]:
        """In the order of their degrees. The intercept has no factors."""
        from formulaic.parser.algos.tokenize import tokenize

        if not part.strip():
            raise self.error(f"one of its parts is empty. {_SHAPE}")
        parser = self._library.DefaultFormulaParser(include_intercept=with_intercept)
        others = [self.drafter.headings[k] for k in self.drafter.others()]
        try:
            self._refuse_powers(list(tokenize(part)))
            found = parser.get_terms(part, context={"__formulaic_variables_available__": others})
            expanded = [list(term.factors) for term in getattr(found, "root", found)]
        except InputError:
            raise
        except Exception as error:  # its parser has faults of many classes
            reason = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
            raise self.error(f"{part.strip()!r} is malformed. {reason}.") from None
        terms = [tuple(dict.fromkeys(filter(None, map(self._factor, it)))) for it in expanded]
        return sorted(dict.fromkeys(terms), key=len)

    def _refuse_powers(self, tokens: list[Any]) -> None:
        """Of a single column, a power crosses it with itself and so does nothing."""
        for base, sign, power in zip(tokens, tokens[1:], tokens[2:], strict=False):
            if sign.token in ("**", "^") and sign.kind.name == "OPERATOR":
                if base.kind.name != "CONTEXT":
                    meant = f"I({base.token}**{power.token})"
                    raise self.error(f"write a power as {meant}, and a product with a colon.")
                if not power.token.isdigit() or int(power.token) > _HIGHEST_POWER:
                    raise self.error(f"terms can be crossed up to {_HIGHEST_POWER} times.")

    def _factor(self, factor: Any) -> Factor | None:
        kind, text = factor.eval_method.name, factor.expr
        if kind == "LITERAL" and text != "1":
            raise self.error(f"the number {text} belongs within I().")
        if kind != "PYTHON":
            return None if kind == "LITERAL" else Factor(self.drafter.column(text))
        if self.drafter.has(text):  # such as x[1]
            return Factor(self.drafter.column(text))
        syntax = Syntax(text, "The formula")
        match syntax.root:
            case ast.Call(ast.Name("C"), [inner], []):
                return Factor(self.drafter.expression(syntax, inner, syntax.spelled(inner)), True)
        return Factor(self.drafter.expression(syntax, syntax.root, text))

    def singles(self, part: str, what: str) -> list[Factor]:
        terms = self.terms(part)
        if not terms or any(len(term) != 1 for term in terms):
            raise self.error(f"{part.strip()!r} cannot be {what}.")
        return [term[0] for term in terms]

    def effects(self, part: str) -> list[Any]:
        effects = []
        for effect in () if part.strip() == "0" else _split(part, "+"):
            if re.search(r"\w\[", _ENCLOSED.sub("", effect)) and not self.drafter.has(effect):
                raise self.error("varying slopes cannot be absorbed. Write x:C(a) as a regressor.")
            members = [self.singles(member, "an effect") for member in _split(effect, "^:")]
            if any(own[1:] for own in members):
                raise self.error(f"{effect.strip()!r} cannot be an effect. Write a + b, or a^b.")
            effects.append(joint([own[0].variable for own in members]))
        return effects


def add_formula(text: str, drafter: Drafter) -> None:
    formula, model = _Formula(text, drafter), drafter.model
    first, *others = (_split(part, "~") for part in _split(text, "|"))
    sides = [len(part) for part in others]
    if len(first) != 2 or sides not in ([], [1], [2], [1, 2]):
        raise formula.error(f"its brackets or its parts are amiss. {_SHAPE}")
    outcomes = formula.singles(first[0], "an outcome")
    if any(outcome.category for outcome in outcomes):
        raise formula.error("an outcome must hold numbers, so it cannot be within C().")
    model.variables.outcomes = [outcome.variable for outcome in outcomes]
    if sides[:1] == [1]:
        model.effects = list(dict.fromkeys([*formula.effects(others[0][0]), *model.effects]))
    if sides[-1:] == [2]:
        model.endogenous, model.instruments = (
            list(filter(None, formula.terms(it))) for it in others[-1]
        )
    terms = formula.terms(first[1], with_intercept=True)
    model.intercept &= () in terms
    model.regressors = list(filter(None, terms))
    if "." in map(str.strip, _split(first[1], "+-")):  # which means those with no other role
        taken = {*model.endogenous, *model.instruments}
        model.regressors = [term for term in model.regressors if term not in taken]
    for term in set(model.endogenous) & {*model.regressors, *model.instruments}:
        name = ":".join(model.name(factor.variable) for factor in term)
        raise formula.error(f"{name} is endogenous, so it can stand nowhere else.")
    model.instruments = [term for term in model.instruments if term not in model.regressors]
    model.variables.ordered = [factor.variable for factor in model.factors]
