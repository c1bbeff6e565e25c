"""A store never gives a wrong answer silently, and is never lost."""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.matrix.store import layout
from rebk_dask.storage.location import Location
from tests.helpers import ROOT, assert_solves, make_system, posix_only

pytestmark = pytest.mark.slow

A, b = make_system(1200, 128)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "missing": os.remove,
    "truncated": lambda path: os.truncate(path, 100),
    "altered": flip_a_bit,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("kind", ["mapped", "buffered", "compressed", "sparse", "cluster"])
def test_a_damaged_tile_is_named(kind, damage, tmp_path, rebk, request):
    source = sparse.csr_array(A) if kind == "sparse" else A
    store = rk.prepare(source, "A.zarr", block_size=(300, 64), compress=kind == "compressed")
    assert rebk("info", "A.zarr", "--verify")[0] == 0
    DAMAGE[damage](tmp_path / "A.zarr/A" / ("2_1/data/c/0" if kind == "sparse" else "c/2/1"))
    client = request.getfixturevalue("client") if kind == "cluster" else None
    with pytest.raises(rk.StoreError, match=r"Tile \(2, 1\)"):
        rk.solve(store, b, memory_limit="700kB" if kind == "buffered" else None, client=client)
    with pytest.raises(rk.StoreError, match=r"Tile \(2, 1\)"):
        store.to_dask().compute()
    status, _, err = rebk("info", "A.zarr", "--verify")
    assert status == 2
    assert "Tile (2, 1)" in err


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "key", ["row_norms/c/0", "column_norms/c/0", "checksums/c/0/0", "zarr.json"]
)
def test_damage_beside_the_tiles(key, damage, tmp_path):
    rk.prepare(A, tmp_path / "A.zarr", block_size=32)
    DAMAGE[damage](tmp_path / "A.zarr" / key)
    with pytest.raises(rk.StoreError):
        rk.solve(tmp_path / "A.zarr", b)


def test_each_tile_is_verified_once_in_a_solve(tmp_path, monkeypatch):
    store, sizes, checksum = (
        rk.prepare(A, tmp_path / "A.zarr", block_size=(100, 64)),
        Counter(),
        layout.checksum,
    )
    monkeypatch.setattr(
        layout, "checksum", lambda part: sizes.update([len(part)]) or checksum(part)
    )
    assert rk.solve(store, b, method="accelerated", memory_limit="600kB").passes > 5
    assert sizes[100 * 64 * 8] == 24


def test_a_newer_format_is_refused_by_name(tmp_path):
    rk.prepare(A, tmp_path / "A.zarr")
    metadata = json.loads((tmp_path / "A.zarr/zarr.json").read_text())
    metadata["attributes"]["rebk_dask"]["format_version"] = 7
    (tmp_path / "A.zarr/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(rk.StoreError, match="version 7"):
        rk.open_matrix(tmp_path / "A.zarr")


KILLED_PREPARE = """
import os, sys, numpy as np, rebk_dask as rk
from rebk_dask.matrix.store.writer import StoreWriter
StoreWriter.finish = lambda *arguments: os.kill(os.getpid(), 9)
rk.prepare(np.ones((50, 5)), sys.argv[1], overwrite=True)
"""


@posix_only
def test_a_killed_prepare_is_never_taken_for_complete(tmp_path, scratch):
    path = tmp_path / "stores/A.zarr"

    def killed():
        environment = os.environ | {"TMPDIR": str(scratch)}
        assert (
            subprocess.run([sys.executable, "-c", KILLED_PREPARE, path], env=environment).returncode
            == -9
        )

    killed()
    with pytest.raises(rk.InputError, match="does not exist"):
        rk.open_matrix(path)
    with pytest.raises(rk.StoreError, match="incomplete"):
        rk.open_matrix(f"{path}.rebk-partial")
    rk.prepare(A, path)
    assert os.listdir(path.parent) == ["A.zarr"]
    killed()
    assert_solves(rk.solve(path, b), A, b)


@pytest.mark.parametrize("fault", ["full disk", "rename"])
def test_a_failed_overwrite_leaves_the_old_store_whole(fault, tmp_path, monkeypatch):
    rk.prepare(A, tmp_path / "A.zarr")
    owner, name, key = (
        (Location, "write", "c/1/1") if fault == "full disk" else (os, "rename", "partial")
    )
    original = getattr(owner, name)

    def failing(where, what):
        if key in str(where):
            raise OSError(28, "No space left on device")
        original(where, what)

    monkeypatch.setattr(owner, name, failing)
    with pytest.raises(rk.StoreError, match="No space"):
        rk.prepare(2 * A, tmp_path / "A.zarr", block_size=64, overwrite=True)
    assert os.listdir(tmp_path) == ["A.zarr"]
    np.testing.assert_array_equal(rk.open_matrix(tmp_path / "A.zarr").to_dask(), A)


@pytest.mark.parametrize("name", ["dense", "sparse_compressed"])
def test_stores_of_version_1_open(name, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/fixtures/store_v1_{name}.tar.gz", tmp_path, filter="data")
    store = rk.open_matrix(tmp_path)
    store.verify()
    assert (store.column_names, store.sparse) == (("intercept", "1", "2"), name != "dense")
    np.testing.assert_allclose(rk.solve(store).x, [1, 2, 3])


def test_a_replaced_store_is_not_called_damaged(tmp_path):
    old = rk.prepare(A, tmp_path / "A.zarr")
    rk.prepare(2 * A, tmp_path / "A.zarr", overwrite=True)
    with pytest.raises(rk.StoreError, match="replaced since it was opened"):
        rk.solve(old, b)
