"""The size of tiles, where the user has not chosen it."""

from math import ceil, log2

TILE_BYTES = 4 * 2**20
_SMALL_TILE_BYTES = 2**18
_STRIP_BYTES = 2**27
_STRIPS = 16
_VIEW_BYTES, _VIEW_ROWS = 48 * 2**20, 2**13  # beyond either, a longer view saves nothing
_BLOCKS_ACROSS = 8
_FEWEST_COLUMNS = 2.5  # that memory must hold for a method that keeps long vectors


def _even(length: int, largest: float) -> int:
    """The size, at most about ``largest``, that splits ``length`` most evenly."""
    size = ceil(length / ceil(length / max(largest, 1)))
    return min(length, size if size < 32 else ceil(size / 8) * 8)


def _oriented(shape: tuple[int, int], along: int, across: int) -> tuple[int, int]:
    return (along, across) if shape[0] >= shape[1] else (across, along)


def dense_tile_shape(shape: tuple[int, int], itemsize: int, memory_limit: int) -> tuple[int, int]:
    """Tiles of a few MB, such that a row of them and a column of them each fit in memory."""
    long, short = max(shape), min(shape)
    fits = 0.55 * memory_limit / (long * itemsize)
    if fits < _FEWEST_COLUMNS:  # it is only ever read by strips, which narrow tiles slow down
        fits = short
    across = _even(short, max(16, min(max(short / _BLOCKS_ACROSS, 128), fits, 1024)))
    strip = min(_STRIP_BYTES, memory_limit / 7) / (short * itemsize)
    row_bytes = across * itemsize
    shared_out = max(long / _STRIPS, _SMALL_TILE_BYTES / row_bytes)
    along = _even(long, min(TILE_BYTES / row_bytes, strip, shared_out))
    if long >= 32 * along:  # files of a round size sit in huge pages, which map much faster
        along = 2 ** int(log2(along))
    return _oriented(shape, along, across)


def strip_shape(
    shape: tuple[int, int],
    nbytes: float,
    memory_limit: int,
    views: bool = False,
    stacked_rows: int = 0,
) -> tuple[int, int]:
    """Tiles that span the short side: for sparse matrices, and for arrays that lie in one piece.

    Which side that is depends on the ``stacked_rows`` above or below the matrix too.
    """
    tall = shape[0] + stacked_rows >= shape[1]
    long, short = shape if tall else shape[::-1]
    # Each strip yields vectors as long as the short side, which should be small beside it.
    wanted = max(TILE_BYTES, 64 * short, min(nbytes / _STRIPS, 4 * TILE_BYTES))
    if views:  # which cost nothing but the calls that handle them
        few_calls = min(2 * nbytes / _STRIPS, _VIEW_BYTES, _VIEW_ROWS * nbytes / max(long, 1))
        wanted = max(wanted, few_calls, min(nbytes / (2 * _STRIPS), _STRIP_BYTES))
    count = ceil(max(nbytes, 1) / min(wanted, memory_limit / 16))
    if count > 2:  # so that few threads get equal shares
        count = 4 * ceil(count / 4)
    along = _even(long, ceil(long / count))
    return (along, short) if tall else (short, along)


def sparse_bytes(nonzeros: float, shape: tuple[int, int], itemsize: int) -> int:
    return int(nonzeros * (itemsize + 4) + 4 * max(shape))
