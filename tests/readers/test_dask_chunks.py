"""What the chunks of a Dask array mean, on threads and on a cluster."""

from contextlib import ExitStack

import dask.array as da
import numpy as np
import pytest
import zarr

import rebk_dask as rk
from rebk_dask.matrix.store.ingest import collect
from rebk_dask.matrix.tiles.external import ZarrTiles
from rebk_dask.readers.arrays.lazy import evaluate
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.regions import as_stream
from rebk_dask.readers.sources import open_source
from tests.helpers import assert_solves, make_system

A, b = make_system(60, 4)


@pytest.fixture(params=["threads", "cluster"])
def where(request):
    return request.getfixturevalue("client") if request.param == "cluster" else None


def doubled(array, index):
    return 2 * array[index]


class Doubling(zarr.Array):
    def __getitem__(self, index):
        return 2 * super().__getitem__(index)


@pytest.mark.parametrize("inline", [False, True])
def test_only_a_plain_read_takes_the_shortcut_to_zarr(inline, tmp_path):
    stored = zarr.create_array(tmp_path / "A.zarr", data=A, chunks=(20, 4))
    opened = open_source(da.from_zarr(stored, inline_array=inline), Context(2**26, ExitStack()))
    assert isinstance(opened.tiles, ZarrTiles)
    doubling = Doubling(zarr.AsyncArray(stored.metadata, stored.store_path))
    for source, settings in (stored, {"getitem": doubled}), (doubling, {}):
        lazy = da.from_array(source, (20, 4), inline_array=inline, **settings)
        assert_solves(rk.solve(lazy, b), 2 * A, b)


@pytest.mark.parametrize("dtype", ["int16", "float32", "complex128"])
@pytest.mark.parametrize("declared", [False, True])
def test_masked_entries_become_nan(dtype, declared, where):
    def mask(chunk):
        return np.ma.masked_equal(chunk, 30) if (chunk == 30).any() else chunk

    values = np.arange(48).astype(dtype).reshape(12, 4)
    meta = (np.ma if declared else np).empty((0, 0), dtype)
    lazy = da.from_array(values, (5, 3)).map_blocks(mask, meta=meta)
    with ExitStack() as cleanup:
        stream = as_stream(open_source(lazy, Context(2**26, cleanup), lazy[:, 2], where))
        expected = np.where(values == 30, np.nan, values)
        np.testing.assert_array_equal(collect(stream, 2**26), expected)
        np.testing.assert_array_equal(stream.b, expected[:, 2])


def test_a_lazy_b_keeps_all_its_dimensions(where):
    cube = np.arange(360.0).reshape(60, 3, 2)
    lazy = da.from_array(cube, (25, 2, 1))
    np.testing.assert_array_equal(
        evaluate({"b": lazy}, where, Context(2**26, ExitStack()))["b"], cube
    )
    with ExitStack() as cleanup:
        stream = as_stream(open_source(da.from_array(A, 20), Context(2**26, cleanup), lazy, where))
        collect(stream, 2**26)
        np.testing.assert_array_equal(stream.b, cube)
