"""The passes over a table. Each is a generator, which pauses where the driver may step in."""

import uuid
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task

from rebk_dask.errors import InputError
from rebk_dask.execution.triangles import TriangleTree
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.parts import BadRow, Ends
from rebk_dask.solving.tables import tasks
from rebk_dask.solving.tables.reader import PartReader
from rebk_dask.solving.tables.stage import TableStage
from rebk_dask.solving.tables.table import Table

_PAUSES = 50  # in each pass, at most


class Reads:
    """They yield the share of a pass that is left."""

    def __init__(self, table: Table, reader: PartReader, stage: TableStage) -> None:
        self.table, self.reader, self.stage = table, reader, stage
        self.pieces, self.form = table.pieces(stage.cut), table.form(reader.budget)
        self._stride = -(-len(self.pieces) // _PAUSES)

    @property
    def rows(self) -> int:
        """An estimate, until the first read is complete."""
        seen, complete = sum(self.stage.heights), len(self.stage.heights) == len(self.pieces)
        return seen if complete else max(seen, self.table.stream.shape[0])

    @property
    def next_step(self) -> float:
        """The passes that the first read takes up to its next pause."""
        count = len(self.pieces)
        return min(self._stride, count - len(self.stage.heights)) / count

    @property
    def cost(self) -> float:
        """The passes that another read takes."""
        return sum(piece.batches is None for piece in self.pieces) / len(self.pieces)

    def first(self, room: int, added: Callable[[], None]) -> Iterator[float]:
        """Keeps the rows if they fit in ``room`` bytes. Calls ``added`` after each part."""
        stage, form, done = self.stage, self.form, len(self.stage.heights)
        room *= self.table.stream.shape[0] * form.width * form.dtype.itemsize <= room
        # No part may take much more than its share, in case the size was underestimated.
        sizes = [piece.part.rows or 1 for piece in self.pieces]
        shares = [int(1.2 * room * size / total) for total in [sum(sizes)] for size in sizes]

        def add(k: int, summary: tasks.Summary) -> None:
            stage.tally = self.pieces[k].part.review(stage.tally, summary.tally)
            stage.tree.add(summary.R)
            stage.heights.append(summary.rows)
            stage.dropped += summary.dropped
            stage.weightless += summary.weightless
            stage.distortion = max(stage.distortion, summary.distortion)
            self.pieces[k] = replace(self.pieces[k], batches=summary.batches or None)
            added()

        try:
            yield from self._pass(tasks.reduce, [(share,) for share in shares], add, done)
        except BadRow as error:
            (row, problem), source = error.args, self.pieces[len(stage.heights)].part.source
            earlier = zip(self.pieces, stage.heights, strict=False)
            row += sum(rows for piece, rows in earlier if piece.part.source == source)
            raise InputError(f"{source}, row {row + 1}: {problem}.") from None

    def again(
        self, x: Array, basis: Array | None, z: Array | None
    ) -> Generator[float, None, tuple[Array, float]]:
        """The triangle of [A·basis, b − Ax] and its distortion. Fills in ``z``, if given."""
        tree, distortions, ends = TriangleTree(), [], np.cumsum([0, *self.stage.heights])

        def add(k: int, summary: tasks.Summary) -> None:
            if summary.rows != self.stage.heights[k]:
                raise tasks.changed(self.pieces[k].part)
            tree.add(summary.R)
            distortions.append(summary.distortion)
            if z is not None and summary.z:
                np.concatenate(summary.z, out=z[ends[k] : ends[k + 1]])

        yield from self._pass(tasks.revisit, [(x, basis, z is not None)] * len(self.pieces), add)
        return tree.merged(self.form.width), max(distortions)

    def _pass(
        self,
        task: Callable[..., tasks.Summary],
        arguments: list[Any],
        add: Callable[[int, tasks.Summary], None],
        start: int = 0,
    ) -> Iterator[float]:
        count, runner = len(self.pieces), self.reader.runner
        given = [
            (piece, self.form, *own) for piece, own in zip(self.pieces, arguments, strict=True)
        ]
        reads = [[piece.part] * (piece.batches is None) for piece in self.pieces]
        before = runner.fetched
        with closing(self.reader.each(task, given[start:], reads[start:])) as summaries:
            for k, summary in enumerate(summaries, start):
                runner.fetched += len(reads[k]) * runner.pass_bytes / count
                add(k, summary)
                if runner.fetched > before and k + 1 < count and not (k + 1 - start) % self._stride:
                    yield 1 - (k + 1) / count

    def lazy_z(self, x: Array) -> da.Array:
        name, graph, heights = f"z-0{uuid.uuid4().hex}", {}, self.stage.heights
        ends = {file.address: Ends(file).fingerprint() for file in self.table.files}
        for k, piece in enumerate(self.pieces):
            given = piece, self.form, x, heights[k], ends[piece.part.source.address]
            nodes = (DataNode(None, value) for value in given)
            graph[name, k, 0] = Task((name, k, 0), tasks.z_chunk, *nodes)
        return da.Array(graph, name, (tuple(heights), (x.shape[1],)), self.form.dtype)
