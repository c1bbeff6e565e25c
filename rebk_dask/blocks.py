"""The row and column blocks: the user's, else the chunks, else chosen."""

from rebk_dask.matrix.partition import Grid, Partition, regular_grid
from rebk_dask.matrix.tile_shape import dense_tile_shape
from rebk_dask.methods.paper_steps import METHODS
from rebk_dask.options import Options

PAPER_BLOCK_SIZE = 10  # the paper's τ, for an array without chunks


def choose_blocks(
    shape: tuple[int, int], chunks: Grid | None, options: Options, memory_limit: int
) -> Grid:
    if options.partition is not None:
        row_sets, column_sets = options.partition
        return Partition.of_sets(row_sets, shape[0], "row"), Partition.of_sets(
            column_sets, shape[1], "column"
        )
    paper = METHODS.get(options.method)
    if paper and paper.single:
        return regular_grid(shape, (1, 1))
    if options.block_size is not None:
        return regular_grid(shape, options.block_size)
    if chunks is not None:
        return chunks
    return regular_grid(
        shape, (PAPER_BLOCK_SIZE,) * 2 if paper else dense_tile_shape(shape, 8, memory_limit)
    )
