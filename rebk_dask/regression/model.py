"""What is to be fitted: which variable does what, whether keywords or a formula have said so."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rebk_dask.errors import InputError, suggestion
from rebk_dask.readers.common.selection import listed, named, positions_of
from rebk_dask.regression.expressions import (
    COMPARISONS,
    Expression,
    Parser,
    Syntax,
    is_no_double,
    parts_of,
    slots_of,
)

JOINT = "joint"  # the operation that pairs the levels of several variables


class Factor(NamedTuple):
    variable: Expression
    category: bool = False  # even if it holds numbers


Term = tuple[Factor, ...]  # their product


@dataclass
class Variables:
    """What is made of each row. It is small, and goes to whoever reads a part."""

    columns: list[str] = field(default_factory=list)  # by slot
    names: dict[Expression, str] = field(default_factory=dict)
    numbers: list[Expression] = field(default_factory=list)
    levels: list[Expression] = field(default_factory=list)
    either: list[Expression] = field(default_factory=list)  # as their cells turn out
    outcomes: list[Expression] = field(default_factory=list)
    #: Those whose levels go in the order that a categorical column declares.
    ordered: list[Expression] = field(default_factory=list)
    weights: Expression | None = None
    frequencies: bool = False  # the weights count rows
    where: Expression | None = None
    drops: bool = True

    @property
    def all(self) -> list[Expression]:
        return list(dict.fromkeys([*self.numbers, *self.either, *self.levels]))

    @property
    def as_text(self) -> set[int]:
        """The slots whose cells a text file should leave as they are."""
        levels = {variable[1] for variable in self.levels if variable[0] == "column"}
        numbers = {it[1] for it in (*self.numbers, *self.either) if it[0] == "column"}
        compared, computed = set[int](), set[int]()
        trees = (part for it in (*self.all, self.where) if it for part in parts_of(it))
        for operation, *given in (tree for tree in trees if tree[0] not in ("column", "value")):
            exact = any(tree[0] == "value" and is_no_double(tree[1]) for tree in given)
            slots = {tree[1] for tree in given if tree[0] == "column"}
            (compared if exact and operation in COMPARISONS.values() else computed).update(slots)
        return (levels | (compared - computed)) - numbers


@dataclass
class Model:
    variables: Variables = field(default_factory=Variables)
    positions: list[int] = field(default_factory=list)  # in the table, of each slot
    regressors: list[Term] = field(default_factory=list)
    endogenous: list[Term] = field(default_factory=list)
    instruments: list[Term] = field(default_factory=list)
    effects: list[Expression] = field(default_factory=list)
    clusters: list[Expression] = field(default_factory=list)
    intercept: bool = True
    errors: str | None = "classical"
    references: dict[Expression, Any] = field(default_factory=dict)
    named: bool = True  # or else the names are positions

    @property
    def factors(self) -> list[Factor]:
        terms = *self.regressors, *self.endogenous, *self.instruments
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def joints(self) -> list[Expression]:
        return [it for it in dict.fromkeys([*self.effects, *self.clusters]) if it[0] == JOINT]

    def name(self, variable: Expression) -> str:
        if variable[0] == JOINT:
            return "^".join(map(self.name, variable[1:]))
        return self.variables.names[variable]


class Drafter:
    """Makes a model of what the user has named in a table."""

    def __init__(self, table: Any) -> None:
        self.table, self.model = table, Model(named=bool(table.names))
        self.headings = [str(name) for name in table.names or range(1, table.width + 1)]
        self._all = [*self.headings, *table.index]

    def at(self, position: int) -> Expression:
        positions, variables = self.model.positions, self.model.variables
        if position not in positions:
            positions.append(position)
            variables.columns.append(self._all[position])
        variable = "column", positions.index(position)
        variables.names[variable] = self._all[position]
        return variable

    def has(self, name: Any) -> bool:
        return isinstance(name, str) and bool(named(name, [it or "" for it in self._all]))

    def column(self, name: str) -> Expression:
        """By its name alone."""
        if not self.has(name):
            choices = suggestion(name, filter(None, self._all))
            raise InputError(f"{self.table.source} has no column named {name!r}. {choices}")
        if not self.table.names:
            return self.at(self._all.index(name.strip()))
        return self.columns(name)[0]

    def columns(self, items: Any) -> list[Expression]:
        """By names, positions, ranges and lists."""
        table, found = self.table, list[int]()
        for item in listed(items):
            own = table.names and named(str(item), table.names)
            if not own and (in_index := named(str(item), [it or "\0" for it in table.index])):
                found.append(table.width + in_index[0])
            elif not own and table.index and isinstance(item, str) and "," in item:
                found += (self.model.positions[it[1]] for it in self.columns(item.split(",")))
            else:
                found += positions_of(item, table.names, table.width, table.source)
        return list(map(self.at, dict.fromkeys(found)))

    def one(self, role: str, item: Any) -> Expression:
        if len(found := self.columns(item)) != 1:
            raise InputError(f"{role} must name one column of {self.table.source}.")
        return found[0]

    def groups(self, items: Any) -> list[Expression]:
        """Columns that only tell groups apart. ``a^b`` stands for their pairs."""
        found: list[Expression] = []
        for item in listed(items):
            if not isinstance(item, str) or self.has(item) or not re.search(r"[+^]", item):
                found += self.columns(item)
                continue
            for part in re.split("[+,]", item):
                found.append(joint([self.one(repr(item), it.strip()) for it in part.split("^")]))
        return list(dict.fromkeys(found))

    def expression(self, syntax: Syntax, node: Any, name: str | None = None) -> Expression:
        variable = Parser(syntax, self.column)(node)
        if name is not None and not any(True for _ in slots_of(variable)):
            raise syntax.error("it uses no column.")
        if name is not None and variable[0] != "column":
            self.model.variables.names.setdefault(variable, name)
        return variable

    def by_keywords(self, target: Any, columns: Any, categories: list[Expression]) -> None:
        """After the effects, the clusters and the weights."""
        model, variables = self.model, self.model.variables
        variables.outcomes = self.columns(target)
        if not variables.outcomes:
            raise InputError(f"target must name a column of {self.table.source}.")
        chosen = self.columns(columns) if columns is not None else map(self.at, self.others())
        chosen = [*chosen, *(it for it in categories if it not in model.effects)]
        model.regressors = [(Factor(variable),) for variable in dict.fromkeys(chosen)]

    def others(self) -> list[int]:
        """The positions of the columns that have no role so far."""
        model, variables = self.model, self.model.variables
        roles = *variables.outcomes, *model.effects, *model.clusters, variables.weights
        taken = {model.positions[slot] for role in roles if role for slot in slots_of(role)}
        taken |= {0} if self.headings[:1] == [""] else set()  # row labels, as pandas and R write
        return [k for k in range(self.table.width) if k not in taken]

    def finish(self, categories: list[Expression], references: Mapping[Any, Any]) -> Model:
        model, variables = self.model, self.model.variables
        for terms in (model.regressors, model.endogenous, model.instruments):
            terms[:] = dict.fromkeys(
                tuple(Factor(it.variable, it.category or it.variable in categories) for it in term)
                for term in terms
            )
        alone = [term[0].variable for term in model.regressors + model.endogenous if not term[1:]]
        for role, given in (("columns", alone), ("absorb", model.effects)):
            for outcome in set(variables.outcomes) & set(given):
                raise InputError(
                    f"{model.name(outcome)!r} is the target, so it cannot be in {role} too."
                )
        groups = (own for it in model.effects + model.clusters for own in members(it))
        variables.numbers = [*variables.outcomes, *filter(None, [variables.weights])]
        variables.levels = [it.variable for it in model.factors if it.category]
        variables.levels = list(dict.fromkeys([*variables.levels, *groups]))
        for variable in (it.variable for it in model.factors if not it.category):
            (variables.either if variable[0] == "column" else variables.numbers).append(variable)
        by_name = {model.name(it.variable): it.variable for it in model.factors}
        for name, level in references.items():
            if not (matches := named(str(name), list(by_name))):
                problem = f"reference_levels names {name!r}, which is no regressor"
                raise InputError(f"{problem}. {suggestion(name, by_name)}")
            model.references[list(by_name.values())[matches[0]]] = level
        return model


def joint(variables: list[Expression]) -> Expression:
    own = list(dict.fromkeys(variables))
    return (JOINT, *own) if own[1:] else own[0]


def members(group: Expression) -> Iterable[Expression]:
    return group[1:] if group[0] == JOINT else [group]
