"""Which column of a table does what."""

from dataclasses import dataclass
from typing import Any

from rebk_dask.errors import InputError
from rebk_dask.readers.common.selection import positions_of
from rebk_dask.readers.tables.columns import Table


@dataclass(frozen=True)
class Roles:
    """Positions in the table."""

    names: list[str]  # of all its columns
    target: int
    columns: list[int]
    categories: list[int]
    absorb: list[int]
    weights: int | None
    cluster: int | None
    named: bool  # or else the names are positions

    @classmethod
    def of(cls, table: Table, **given: Any) -> "Roles":
        names = [str(name) for name in table.names or range(1, table.width + 1)]
        found = {
            role: list(dict.fromkeys(positions_of(value, table.names, table.width, table.source)))
            for role, value in given.items()
        }
        for role in ("target", "weights", "cluster"):
            if len(found[role]) != 1 and (given[role] is not None or role == "target"):
                raise InputError(f"{role} must name one column of {table.source}.")
        (target,), categories, absorb = found["target"], found["categories"], found["absorb"]
        for role in ("columns", "categories", "absorb"):
            if target in found[role]:
                raise InputError(f"{names[target]!r} is the target, so it cannot be in {role} too.")
        taken = {target, *absorb, *found["weights"], *found["cluster"]}
        taken |= {0} if names[0] == "" else set()  # the row labels, as pandas and R write them
        columns = found["columns"]
        if given["columns"] is None:
            columns = [k for k in range(table.width) if k not in taken]
        columns += [k for k in categories if k not in columns and k not in absorb]
        weights, cluster = (next(iter(found[role]), None) for role in ("weights", "cluster"))
        return cls(names, target, columns, categories, absorb, weights, cluster, bool(table.names))

    @property
    def grouping(self) -> list[int]:
        """The columns whose values only tell groups apart."""
        return [k for k in dict.fromkeys([*self.absorb, self.cluster]) if k is not None]

    @property
    def used(self) -> list[int]:
        every = self.target, *self.columns, *self.grouping, self.weights
        return [k for k in dict.fromkeys(every) if k is not None]

    @property
    def as_text(self) -> set[int]:
        """Those whose cells a text file should leave as they are."""
        numbers = {self.target, self.weights, *self.columns} - {*self.categories}
        return {*self.categories, *self.grouping} - numbers
