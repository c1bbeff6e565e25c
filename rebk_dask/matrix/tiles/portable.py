"""Taking a matrix to another process, with only what one task will read of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from dask.task_spec import Task

from rebk_dask.matrix.tiles.composite import Composite, Place
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.tiles.tiled import TiledMatrix, filled

Carry = Callable[[TileSource, list[Place]], Any]


def portable(
    matrix: TiledMatrix, rows: Sequence[int], columns: Sequence[int], carry: Carry
) -> Task:
    """A task that gives the matrix in another process, for these rows and columns of tiles.

    ``carry(source, places)`` gives the argument that stands for a source there.
    """
    source, long, places = matrix.source, matrix.long, matrix.stored_tiles(rows, columns)
    strips = sorted({i for i, _ in places})
    if long is not None and long.scans:
        places = [(i, j) for i in strips for j in range(len(source.grid[1]))]
    needs = {} if long is None else long.needs([source.grid[0].span(i) for i in strips])
    rows, columns = (columns, rows) if matrix.transposed else (rows, columns)
    penalty, first = matrix.penalty, len(matrix.body[0])
    if penalty is not None:
        penalty = {int(i - first): penalty[i - first] for i in rows if i >= first}
    below = _portable_below(matrix, rows, columns, carry)
    long = long and long.with_tiles(lambda _: None)
    hollow = replace(matrix, source=None, long=long, penalty=penalty, below=None)  # type: ignore[arg-type]
    carried = [_carried(*need, carry) for need in ((source, places), *needs.values())]
    return Task(None, filled, hollow, below, list(needs), *carried)


def _carried(source: TileSource, places: list[Place], carry: Carry) -> Any:
    if not isinstance(source, Composite) or source.travels_whole:
        return carry(source, places)
    wanted: list[set[Place]] = [set() for _ in source.members]
    for number, own in (source.reads(*place) for place in places):
        wanted[number].update(own)
    pairs = zip(source.members, map(sorted, wanted), strict=True)
    members = (_carried(member, own, carry) if own else None for member, own in pairs)
    return Task(None, source.with_members().with_members, *members)


def _portable_below(
    matrix: TiledMatrix, rows: Sequence[int], columns: Sequence[int], carry: Carry
) -> Task | None:
    if (below := matrix.below) is None:
        return None
    own = matrix.body[1]
    strips = [i for i in map(matrix.strip_below, rows) if i is not None]
    across = {k for j in columns if j < len(own) for k in below.grid[1].touched(own.span(j))}
    return portable(below, strips, sorted(across), carry)
