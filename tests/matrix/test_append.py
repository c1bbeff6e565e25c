"""Appending rows to a store."""

import errno
import itertools
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import rebk_dask as rk
from rebk_dask.matrix.store import layout
from tests.helpers import assert_solves, make_system
from tests.storage.places import S3, place_of

A, b = make_system(50, 7)
FRAME = pd.DataFrame(A).add_prefix("a").assign(y=b)


def entries(store):
    store.verify()
    values = store.to_dask().compute(scheduler="sync")
    return values.toarray() if sparse.issparse(values) else values


def files(folder):
    return {str(f.relative_to(folder)): f.read_bytes() for f in folder.rglob("*") if f.is_file()}


@pytest.fixture(params=[0, 300, 2**20], ids=["in strips", "outgrowing a chunk", "whole"])
def arrays_beside(request, monkeypatch):
    monkeypatch.setattr("rebk_dask.matrix.store.strips.WHOLE_BYTES", request.param)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_appends_give_the_store_of_the_whole(seed, arrays_beside, tmp_path):
    rng = np.random.default_rng(seed)
    form = sparse.csr_array if seed % 3 == 0 else np.asarray
    keywords = {"block_size": (int(rng.integers(1, 9)), 3), "compress": seed % 2 == 0}
    parts = np.split(A, np.sort(rng.choice(np.arange(8, 50), 3, replace=False)))
    store = rk.prepare(form(parts[0]), tmp_path / "grown", append=True, **keywords)
    for part in parts[1:]:
        store = rk.prepare(
            rng.choice([sparse.coo_array, np.asarray])(part), store.path, append=True
        )
    whole = rk.prepare(form(A), tmp_path / "whole", **keywords)
    assert store.description["format_version"] == whole.description["format_version"] < 3
    ours, theirs = files(tmp_path / "grown"), files(tmp_path / "whole")
    assert ours.keys() == theirs.keys()
    assert all(ours[key] == theirs[key] for key in ours if key.startswith(("A", "checksums")))
    np.testing.assert_allclose(store.array("column_norms"), np.linalg.norm(A, axis=0))
    np.testing.assert_allclose(store.array("row_norms"), np.linalg.norm(A, axis=1))
    assert_solves(rk.solve(store, b), A, b)


def test_b_follows_and_columns_are_matched_by_name(arrays_beside, tmp_path, rebk):
    rk.prepare(FRAME[:21], "A.zarr", target="y", block_size=4)
    FRAME[21:40].iloc[:, ::-1].to_csv("more.csv", index=False)
    assert rebk("prepare", "more.csv", "A.zarr", "--append", "--target", "y")[0] == 0
    rk.prepare(FRAME[40:].iloc[:, ::-1], "last.zarr", target="y", block_size=3)
    store = rk.prepare("last.zarr", "A.zarr", append=True)
    np.testing.assert_allclose(entries(store), A, rtol=1e-15)
    np.testing.assert_allclose(zarr.open_group("A.zarr")["b"][:], b, rtol=1e-15)


def test_only_the_last_partial_tiles_are_written_again(tmp_path):
    rk.prepare(A[:42], path := tmp_path / "A.zarr", block_size=4)
    zarr.open_group(path).attrs["owner"] = zarr.open_group(path)["A"].attrs["unit"] = "ours"
    before = {file: file.stat().st_ino for file in (path / "A/c").rglob("*") if file.is_file()}
    rk.prepare(A[42:], path, append=True)
    assert {f.parent.name for f, inode in before.items() if f.stat().st_ino != inode} == {"10"}
    group = zarr.open_group(path)
    assert group.attrs["owner"] == group["A"].attrs["unit"] == "ours"


@pytest.mark.parametrize(
    ("source", "keywords", "words"),
    [
        (FRAME.drop(columns="a2"), {"target": "y"}, "the source .* lacks 'a2'"),
        (FRAME.rename(columns={"y": "w"}), {"target": "w"}, "targets .* lacks 'y'"),
        (A, {}, "holds a b, and the source has none"),
        (A[:, :3], {}, "has 3 and the store"),
        (FRAME.assign(a1=np.nan), {"target": "y"}, "a1|NaN"),
        (FRAME * 1j, {"target": "y"}, "complex"),
        (FRAME, {"target": "y", "dtype": "float32"}, "dtype=float64"),
        (FRAME, {"target": "y", "block_size": 2}, "block_size"),
        (FRAME, {"target": "y", "compress": True}, "compress"),
        (FRAME, {"target": "y", "overwrite": True}, "not both"),
    ],
)
def test_a_refused_append_leaves_the_store_as_it_was(source, keywords, words, tmp_path):
    rk.prepare(FRAME, tmp_path / "A.zarr", target="y", block_size=4)
    before = files(tmp_path)
    with pytest.raises(rk.InputError, match=words):
        rk.prepare(source, tmp_path / "A.zarr", append=True, **keywords)
    assert files(tmp_path) == before and not list(tmp_path.glob("*/next-*"))


def test_a_gap_in_b_does_not_get_in(tmp_path):
    rk.prepare(FRAME, tmp_path / "A.zarr", target="y")
    gappy = rk.prepare(FRAME.assign(y=FRAME.y.shift()), tmp_path / "B", target="y", missing="drop")
    with pytest.raises(rk.InputError, match="b holds NaN at row 0 of the source"):
        rk.prepare(gappy, tmp_path / "A.zarr", append=True)
    assert rk.open_matrix(tmp_path / "A.zarr").shape == A.shape


def test_a_store_whose_tiles_are_on_another_disk(tmp_path, monkeypatch):
    def within_a_disk(source, target, replace=os.replace):
        if "next-" in str(source) and os.path.isfile(target) and "zarr.json" not in str(target):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        replace(source, target)

    rk.prepare(A[:30], tmp_path / "A.zarr", block_size=4)
    monkeypatch.setattr(os, "replace", within_a_disk)
    np.testing.assert_array_equal(entries(rk.prepare(A[30:], tmp_path / "A.zarr", append=True)), A)


def test_a_narrow_store_refuses_other_values_and_a_folder_is_no_store(tmp_path):
    rk.prepare(np.eye(3), tmp_path / "A.zarr", dtype="int8")
    with pytest.raises(rk.InputError, match="0.5, which int8"):
        rk.prepare(np.eye(3) / 2, tmp_path / "A.zarr", append=True)
    with pytest.raises(rk.InputError, match="not a prepared store"):
        rk.prepare(np.eye(3), tmp_path, append=True)


def test_gaps_are_dropped_in_later_rows_too(tmp_path):
    frame = FRAME.copy()
    frame.iloc[[3, 33], 2] = np.nan
    rk.prepare(frame[:21], tmp_path / "A.zarr", target="y", missing="drop", block_size=4)
    store = rk.prepare(frame[21:], tmp_path / "A.zarr", target="y", append=True)
    assert_solves(rk.solve(store), np.delete(A, [3, 33], 0), np.delete(b, [3, 33]))


@pytest.mark.slow
def test_a_kill_at_any_point_leaves_the_old_store_or_the_new(arrays_beside, tmp_path, monkeypatch):
    """A copy of the folder before each change to it is what a kill would leave."""
    path, copies = tmp_path / "A.zarr", []
    rk.prepare(FRAME[:30], path, target="y", block_size=(12, 7))

    def copying(change):
        def wrapped(*arguments, **keywords):
            copies.append(shutil.copytree(path, tmp_path / f"copy{len(copies)}"))
            return change(*arguments, **keywords)

        return wrapped

    with monkeypatch.context() as patch:
        patch.setattr("rebk_dask.matrix.store.commit.concurrently", lambda f, keys: [*map(f, keys)])
        for name in ("replace", "remove", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        rk.prepare(FRAME[30:40], path, target="y", append=True)
    heights = []
    for number, copy in enumerate(copies):
        heights.append(rows := (store := rk.open_matrix(copy)).shape[0])
        np.testing.assert_array_equal(entries(store), A[:rows])
        np.testing.assert_array_equal(store.b, b[:rows])
        rest = (FRAME, {"overwrite": True}) if number % 3 == 2 else (FRAME[rows:], {"append": True})
        np.testing.assert_array_equal(entries(rk.prepare(rest[0], copy, target="y", **rest[1])), A)
        assert not list(copy.glob("next-*"))
    assert heights == sorted(heights) and set(heights) == {30, 40}


@pytest.mark.parametrize("kind", ["disk", "simulated", S3])
@pytest.mark.parametrize("form", ["table", "sparse", "compressed"])
def test_a_solve_in_progress_goes_on_with_its_version(kind, form, request, monkeypatch):
    monkeypatch.setattr("rebk_dask.matrix.store.strips.WHOLE_BYTES", 0)
    monkeypatch.setattr(
        "rebk_dask.storage.downloads.Downloads.read", lambda _, part, keep: part.file.fetch(None, 0)
    )
    monkeypatch.setattr("rebk_dask.matrix.tiles.cache._MOST_ENTRIES", 0)
    source = {"table": FRAME, "sparse": sparse.csr_array(A), "compressed": A}[form]
    with place_of(kind, request) as place:
        url, settings = f"{place.url}/A.zarr", {"storage_options": place.options}
        how = settings | ({"target": "y"} if form == "table" else {"compress": True})
        old, checks = rk.prepare(source[:30], url, block_size=(20, 4), **how), itertools.count()

        def append(_):
            if not next(checks):
                rk.prepare(source[30:], url, append=True, **how)

        result = rk.solve(url, None if form == "table" else b[:30], callback=append, **settings)
        assert_solves(result, A[:30], b[:30])
        assert rk.open_matrix(url, **settings).shape == A.shape
        with pytest.raises(rk.StoreError, match="gained rows .* Open it again"):
            rk.solve(old, b[:30])


def test_a_solve_on_a_cluster_goes_on_too(tmp_path, client):
    rk.prepare(A[:30], path := tmp_path / "A.zarr", block_size=(20, 4))

    def append(_):
        rk.prepare(A[30:], path, append=True)

    assert_solves(rk.solve(path, b[:30], callback=append, client=client), A[:30], b[:30])


def test_a_tile_that_changes_beside_an_append_is_an_error(tmp_path):
    rk.prepare(A[:30], path := tmp_path / "A.zarr", block_size=(20, 4))

    def change(_):
        rk.prepare(A[30:], path, append=True)
        shutil.copy(path / "A/c/0/1", path / "A/c/0/0")

    with pytest.raises(rk.StoreError, match="A.c.0.0"):
        rk.solve(path, b[:30], callback=change)


def test_an_old_checkpoint_is_refused(tmp_path):
    rk.prepare(FRAME[:30], path := tmp_path / "A.zarr", target="y")
    with pytest.warns(rk.ConvergenceWarning):
        rk.solve(path, checkpoint=tmp_path / "run", callback=lambda _: True)
    rk.prepare(FRAME[30:], path, target="y", append=True)
    with pytest.raises(rk.InputError, match="checkpoint"):
        rk.solve(path, checkpoint=tmp_path / "run")


def test_a_description_cannot_point_outside_the_store(tmp_path):
    rk.prepare(A, path := tmp_path / "A.zarr")
    group = json.loads((path / "zarr.json").read_text())
    own = group["attributes"]["rebk_dask"] | {"appending": {"folder": "..", "first_strips": {}}}
    group["attributes"]["rebk_dask"] = own | {"checksum": layout.description_checksum(own)}
    (path / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(rk.StoreError, match="altered"):
        rk.prepare(A, path, append=True)
