"""LIBSVM files, parsed by scikit-learn a run of lines at a time. The labels are b."""

import io
import re
from typing import Any

from rebk_dask.errors import InputError, require
from rebk_dask.matrix.gathering import Gatherer
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.lines import TextFile, run_bytes
from rebk_dask.readers.common.spool import Spool
from rebk_dask.storage.location import Location

LINE = re.compile(
    rb"^[ \t]*[-+.\deE]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\deE]+([ \t]+\d+:\S+)*[ \t]*(#.*)?$", re.M
)


def open_libsvm(location: Location, context: Context) -> Stream:
    context.selection.allow_only(location)
    datasets = require("sklearn.datasets", "libsvm", f"Reading {location.name}")

    def parse(lines: bytes) -> Any:
        return datasets.load_svmlight_file(io.BytesIO(lines), zero_based=True)

    text, spool = TextFile(location, context), Spool(context)
    labels = Gatherer(1, float, context.memory_limit, context.scratch)
    rows, width, nonzeros, base = 0, 0, 0, 1
    for first_line, run in text.runs(run_bytes(context.memory_limit // 2)):
        try:
            piece, values = parse(run)
        except (ValueError, OverflowError):
            for number, line in enumerate(run.split(b"\n"), first_line):
                try:
                    parse(line)
                except (ValueError, OverflowError) as error:
                    raise text.error(
                        f"expected 'label index:value ...' ({error})", number
                    ) from None
            raise
        if piece.nnz:
            # The format counts columns from 1, but some writers count from 0.
            width, base = max(width, piece.shape[1]), min(base, piece.indices.min())
            spool.add(rows, piece)
        labels.add(rows, 0, values[:, None])
        rows, nonzeros = rows + len(values), nonzeros + piece.nnz
    if not nonzeros:
        raise InputError(f"{location} holds no entries.")

    def feed(sink: Sink, budget: int) -> None:
        for row, piece in spool.drain():
            sink(row, 0, piece[:, base:])

    return Stream((rows, width - base), float, feed, nonzeros, b=labels.finish((rows,)))
