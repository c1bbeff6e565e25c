"""Whether b is held or streamed, how many of its columns share a pass, and what is refused."""

from math import prod
from typing import Any

from rebk_dask.errors import too_little_memory
from rebk_dask.formulation.options import Options
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import double
from rebk_dask.planning.memory import (
    Limits,
    long_vector_bytes,
    short_vector_bytes,
    strip_vector_bytes,
)

_SHARE = 0.25  # of the limit for vectors, since temporaries take as much again
_FEWEST_HELD = 16  # right-hand sides in a batch, for holding them to beat streaming more
_SWEEP_VECTORS = 7
_HEADROOM, _TILE_ROOM = 1.5, 2**26  # in a quoted figure: for tiles, blocks and a metric


def can_stream(shape: tuple[int, int], options: Options) -> bool:
    own_blocks = options.block_size is not None or options.partition is not None
    return options.method == "auto" and shape[0] >= shape[1] and not own_blocks


def holds_z(shape: tuple[int, int], columns: int, itemsize: int, limits: Limits) -> bool:
    return long_vector_bytes(max(shape), columns, itemsize) <= limits.at_most


def batch(
    source: TileSource, columns: int, itemsize: int, limits: Limits, options: Options
) -> tuple[int, bool]:
    """The right-hand sides to solve at a time, and whether they are streamed."""
    (m, n), room = source.shape, _SHARE * limits.together
    room *= 2 if source.evaluation else 1  # the z of a streamed b would take one more
    if source.matrix_free:  # whose products are whole vectors anyway
        return columns, False
    if not can_stream((m, n), options) or long_vector_bytes(m, columns, itemsize) <= room:
        return columns, False
    held = int(room // (long_vector_bytes(m, 1, itemsize) + short_vector_bytes(n, 1, itemsize)))
    each = limits.threads * strip_vector_bytes(source, 1, itemsize) + short_vector_bytes(
        n, 1, itemsize
    )
    streamed = int(max(1, _SHARE * limits.each // each))
    in_one = any(given is not None for given in (options.checkpoint, options.reuse, options.atol))
    if in_one:  # these belong to a single solve
        return columns, streamed >= columns or not holds_z((m, n), columns, itemsize, limits)
    if held >= max(_FEWEST_HELD, streamed / 4):
        return min(held, columns), False
    return min(streamed, columns), True


def admit_input(shape: Any, dtype: Any, b: Any, limits: Limits, options: Options) -> None:
    """For a b that may not be evaluated yet."""
    trailing = getattr(b, "shape", ())[1:]
    columns = prod(trailing) if all(isinstance(length, int) for length in trailing) else 1
    admit(shape, columns, double(dtype).itemsize, limits, options)


def admit(
    shape: tuple[int, int], columns: int, itemsize: int, limits: Limits, options: Options
) -> None:
    """Refuse, before anything is read, a solve whose vectors cannot fit."""
    long, short = max(shape), min(shape)
    if can_stream(shape, options):
        needed, limit = short_vector_bytes(short, 1, itemsize), limits.each
        why, remedy = f"x and its search directions have {short} entries", ""
    else:
        needed, limit = long_vector_bytes(long, columns, itemsize), limits.own
        why, remedy = f"x has {long} entries", ""
        if shape[0] >= shape[1]:
            chosen = (
                f"method={options.method!r}"
                if options.method != "auto"
                else "a solve over your blocks"
            )
            why = f"{chosen} holds vectors of all {long} rows"
            remedy = ", or use method='auto' without block_size or partition, which streams them"
    sweeps = _SWEEP_VECTORS * (long + short) * (columns + 1) * itemsize
    if needed > limit:
        if not can_stream(shape, options):
            needed += short_vector_bytes(short, columns, itemsize)
            needed = max(needed, sweeps * (options.method != "auto" or bool(remedy)))
        raise too_little_memory(_HEADROOM * needed + _TILE_ROOM, limit, f"{why}, so it", remedy)
