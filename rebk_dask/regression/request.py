"""The keywords of `regress` that say what to fit, checked, and the model that they make."""

import threading
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from rebk_dask.errors import InputError
from rebk_dask.formulation.options import Options
from rebk_dask.regression.expressions import Syntax
from rebk_dask.regression.formula import add_formula
from rebk_dask.regression.matrices import MatrixTable
from rebk_dask.regression.model import Drafter, Model

_CHOICES = {
    "errors": ("classical", "robust", None),
    "weight_type": ("analytic", "frequency"),
    "singletons": ("keep", "drop"),
}


def _holds_values(value: Any) -> bool:
    """As opposed to the names of columns."""
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    return bool(getattr(value, "ndim", 0) or hasattr(value, "to_arrow")) and kind not in "OSUT"


@dataclass(frozen=True)
class Request:
    """See `regress` for their meaning."""

    target: Any
    columns: Any
    categories: Any
    absorb: Any
    weights: Any
    cluster: Any
    where: str | None
    reference_levels: Mapping[str, Any] | None
    intercept: bool
    errors: str | None
    missing: str
    weight_type: str
    singletons: str

    def __post_init__(self) -> None:
        for name, (*others, last) in _CHOICES.items():
            if not any(
                getattr(self, name) is it or str(getattr(self, name)) == it
                for it in (*others, last)
            ):
                choices = f"{', '.join(map(repr, others))} or {last!r}"
                raise InputError(f"{name} must be {choices}, not {getattr(self, name)!r}.")
        if self.errors is None and self.cluster is not None:
            raise InputError("cluster asks for errors, so it does not go with errors=None.")
        if self.weight_type == "frequency" and self.weights is None:
            raise InputError("weight_type='frequency' needs weights.")
        if not isinstance(self.where, str | None):
            raise InputError(
                f"where must be text such as 'age >= 25', not {type(self.where).__name__}."
            )
        if not isinstance(self.reference_levels, Mapping | None):
            raise InputError("reference_levels must be a dict, such as {'sector': 'retail'}.")

    @property
    def holds_values(self) -> bool:
        return _holds_values(self.target)

    def for_a_matrix(
        self, X: Any, options: Options, cleanup: ExitStack, stop: threading.Event
    ) -> tuple[MatrixTable, "Request"]:
        """The matrix and its vectors as a table, and the same request by positions in that."""
        for name in ("columns", "categories", "where", "reference_levels"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} needs a table and the name of its target, not a matrix.")
        selection = replace(options.selection, intercept=False, missing="drop")
        table = MatrixTable(
            X,
            self.target,
            replace(options, weights=self.weights, selection=selection),
            cleanup,
            stop,
        )
        if not table.outcomes:
            raise InputError("The target is missing: give a vector after the matrix.")
        groups: dict[str, Any] = {
            name: table.groups(name, getattr(self, name)) or None for name in ("absorb", "cluster")
        }
        return table, replace(
            self, target=table.outcomes, columns=1, weights=table.weights, **groups
        )

    def model(self, table: Any) -> Model:
        if any(
            getattr(value, "ndim", 0) and _holds_values(value)
            for value in (self.weights, self.cluster)
        ):
            raise InputError("weights and cluster name columns. Put their values in the table.")
        drafter = Drafter(table)
        model, variables = drafter.model, drafter.model.variables
        model.intercept, variables.drops = self.intercept, self.missing == "drop"
        model.errors = self.errors
        model.effects, model.clusters = drafter.groups(self.absorb), drafter.groups(self.cluster)
        if self.weights is not None:
            variables.weights = drafter.one("weights", self.weights)
            variables.frequencies = self.weight_type == "frequency"
        categories = drafter.columns(self.categories)
        if isinstance(self.target, str) and "~" in self.target and not drafter.has(self.target):
            if self.columns is not None:
                raise InputError("A formula names the regressors, so it does not go with columns.")
            add_formula(self.target, drafter)
        else:
            drafter.by_keywords(self.target, self.columns, categories)
        if self.where is not None:
            syntax = Syntax(" ".join(self.where.splitlines()), "where")
            variables.where = drafter.expression(syntax, syntax.root)
        return drafter.finish(categories, self.reference_levels or {})
