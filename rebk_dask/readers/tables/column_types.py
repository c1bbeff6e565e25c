"""Which columns of a text table or a sheet hold numbers, where any of them may hold words."""

import re
from collections.abc import Collection, Iterable

from rebk_dask.readers.tables.cells import is_gap, is_number, is_void

#: A column with fewer cells than this among the first rows is judged by later ones too.
ENOUGH_CELLS = 10
#: Such as (1.5), 1.5- and 5%. They are better refused as numbers than taken for categories.
_QUANTITY = re.compile(r"\(\d+([.,]\d+)*\)|[-+−]?\d+([.,]\d+)*\s?[-−%]?")


class ColumnTypes:
    """How many numbers and words some columns have shown."""

    def __init__(self, columns: Iterable[int], gaps: Collection[str] = ()) -> None:
        self._gaps = gaps
        self._numbers = dict.fromkeys(columns, 0)
        self._words, self._placeholders = dict(self._numbers), dict(self._numbers)

    def add(self, column: int, cells: Iterable[str]) -> None:
        for cell in (cell for cell in cells if cell not in self._gaps):
            if is_number(cell) or _QUANTITY.fullmatch(cell):
                self._numbers[column] += 1
            elif not is_gap(cell):
                (self._placeholders if is_void(cell) else self._words)[column] += 1

    @property
    def undecided(self) -> list[int]:
        return [k for k, count in self._numbers.items() if count + self._words[k] < ENOUGH_CELLS]

    @property
    def numeric(self) -> list[int]:
        """A column of nothing but gaps is among them."""
        return [
            k
            for k, count in self._numbers.items()
            if count > self._words[k] or not (self._words[k] or self._placeholders[k])
        ]
