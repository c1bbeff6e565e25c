from contextlib import ExitStack

from scipy import sparse

from rebk_dask.matrix.store.ingest import collect
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.regions import as_stream
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.sources import open_source


def read(path, memory_limit=10**8, **selection):
    """The matrix in a file, dense, and its stream, which holds any b and names."""
    with ExitStack() as cleanup:
        stream = as_stream(
            open_source(path, Context(memory_limit, cleanup, None, Selection(**selection)))
        )
        matrix = collect(stream, memory_limit)
    return matrix.toarray() if sparse.issparse(matrix) else matrix, stream
