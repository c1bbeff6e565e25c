"""A list of stores, paths and arrays, as one matrix whose blocks of rows they are."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from math import prod
from typing import Any

from dask.base import is_dask_collection

from rebk_dask.errors import InputError, operator_error
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.matrix.tiles.stacked import stacked, stacked_vectors
from rebk_dask.numeric import common_dtype
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import as_stream
from rebk_dask.readers.matching import Heading, feed_below
from rebk_dask.readers.operators import is_at_hand
from rebk_dask.readers.staging import stage
from rebk_dask.storage.location import Location

Opener = Callable[[Any, Context], Opened]
Blocks = dict[str, Any]  # open, by the names that messages give them


def open_stack(items: Sequence[Any], context: Context, opener: Opener, local: bool) -> Opened:
    """Those that can be read where they lie stay there. The others are staged."""
    blocks = _opened(items, context, opener)
    heading = _heading(blocks)
    try:
        blocks = {name: heading.fitted(block, name) for name, block in blocks.items()}
    except InputError as error:
        raise operator_error(str(error)) from None
    streams = [block for block in blocks.values() if isinstance(block, Stream)]
    if context.cache is None or len(streams) == len(blocks):
        return _concatenated({name: as_stream(block) for name, block in blocks.items()}, heading)
    found, total = Blocks(), sum(stream.nbytes for stream in streams)
    for is_stream, run in groupby(blocks.items(), lambda pair: isinstance(pair[1], Stream)):
        if is_stream:
            stream = _concatenated(named := dict(run), heading)
            share = min(1.0, stream.nbytes / total)
            found[next(iter(named))] = stage(stream, replace(context, share=share), local)
        else:
            found.update(run)
    b, no_b = _stacked_b(found)
    remarks = (
        f"Block {number}: {remark}"
        for number, name in enumerate(blocks)
        for remark in (found[name].remarks if name in found else ())
    )
    tiles, passes = (
        stacked([it.tiles for it in found.values()]),
        max(it.passes for it in found.values()),
    )
    names = heading.column_names, no_b, heading.target_names
    return Found(tiles, tiles.grid, b, *names, tuple(remarks), passes)


def _name(number: int, item: Any, context: Context) -> str:
    path = item.path if isinstance(item, PreparedMatrix) else item
    where = f" ({Location.of(path)})" if isinstance(path, str | os.PathLike) and path else ""
    return f"block {number} of {'the penalty' if context.names else 'A'}{where}"


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if type(error) is not InputError:  # others are for our own code to tell apart
            raise
        raise operator_error(f"In {name}: {error}") from error.__cause__


def _opened(items: Sequence[Any], context: Context, opener: Opener) -> Blocks:
    """``target`` and the like go to the blocks that have a use for them, if any has."""
    selection = replace(context.selection, intercept=False)
    share = 1 / max(1, sum(map(is_dask_collection, items)))
    opened, needless, rows = {}, list[str](), context.stacked_rows
    # An array is cut across the long side of the whole, which the others have to show first.
    for number, item in sorted(enumerate(items), key=lambda pair: is_at_hand(pair[1])):
        own = replace(context, selection=selection, vectors={}, share=share, stacked_rows=rows)
        with _naming(_name(number, item, context)):
            while number not in opened:
                try:
                    opened[number] = opener(item, own)
                except InputError as error:
                    name = error._needless
                    if name is None or needless.count(name) == len(items) - 1:
                        raise
                    needless.append(name)
                    without: dict[str, Any] = {name: None}
                    own = replace(own, selection=replace(own.selection, **without))
        rows += _shape(opened[number])[0]
    return {_name(number, item, context): opened[number] for number, item in enumerate(items)}


def _shape(block: Opened) -> tuple[int, int]:
    return (block if isinstance(block, Stream) else block.tiles).shape


def _heading(blocks: Blocks) -> Heading:
    """That of the first block with names."""
    whose = next((name for name, it in blocks.items() if it.column_names), next(iter(blocks)))
    targets = next((block.target_names for block in blocks.values() if block.target_names), None)
    return Heading(whose, _shape(blocks[whose])[1], blocks[whose].column_names, targets)


def _stacked_b(blocks: Blocks) -> tuple[Any, str]:
    """Or else None, and what to tell a user who expected one."""
    holders = {name: block.b for name, block in blocks.items() if block.b is not None}
    for name, block in blocks.items():
        if block.b is None:
            return None, f" Other blocks hold one, but not {name}." if holders else block.no_b
    first = next(iter(holders))
    for name, b in holders.items():
        if b.shape[1:] != holders[first].shape[1:]:
            shapes = f"{b.shape} in {name}, and {holders[first].shape} in {first}"
            return None, f" Those of the blocks do not stack: their shape is {shapes}."
    return stacked_vectors(list(holders.values())), ""


def _concatenated(streams: dict[str, Stream], heading: Heading) -> Stream:
    parts = list(streams.values())
    shape = sum(part.shape[0] for part in parts), heading.width
    entries = sum(prod(part.shape) if part.nonzeros is None else part.nonzeros for part in parts)
    dense = not any(part.sparse for part in parts) or (
        2 * entries >= prod(shape) and not all(part.sparse for part in parts)
    )

    def feed(sink: Sink, budget: int) -> None:
        rows = 0
        for name, part in streams.items():
            with _naming(name):
                feed_below(part, sink, budget, rows, dense)
            rows += part.shape[0]
        whole.shape, (whole.b, whole.no_b) = (rows, heading.width), _stacked_b(streams)

    whole = Stream(
        shape,
        common_dtype([part.stored for part in parts]),
        feed,
        None if dense else entries,
        estimated=any(part.estimated for part in parts),
        doubt=max(part.doubt for part in parts),
        column_names=heading.column_names,
        target_names=heading.target_names,
    )
    return whole
